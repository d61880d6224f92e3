package sqldb

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

const (
	// silenceLimit is how long PostgreSQL keeps a transaction whose client has gone
	// quiet. It bounds how long a frozen or lost replica holds up the others.
	silenceLimit = 5 * time.Second
	// lockWait is how long one attempt waits for a lock. It is well below
	// silenceLimit, so that a frozen replica's other transactions leave the queue
	// before the lock is free. Otherwise each would get it and hold it in turn.
	lockWait = 2 * time.Second
	// lockPatience is how long a transaction goes on with such attempts.
	lockPatience = 30 * time.Second
	// maxFaults is how many deadlocks and stale connections end a transaction.
	maxFaults = 3
	// maxWriters is the limit on a pool that is large or has no bound.
	maxWriters = 16
)

// PostgreSQL's codes for the errors that get a treatment of their own.
const (
	stateReadOnly         = "25006"
	stateNoStatement      = "26000"
	stateDeadlock         = "40P01"
	stateNoPrivilege      = "42501"
	stateStatementExists  = "42P05"
	stateLockNotAvailable = "55P03"
)

var (
	errStale    = errors.New("the connection was lost before the transaction began")
	errRowsOpen = errors.New("a statement was run before the last query's rows were closed")
)

func sqlState(err error) string {
	var coded interface{ SQLState() string }
	if errors.As(err, &coded) {
		return coded.SQLState()
	}
	return ""
}

// connectionLost reports whether err is the network's, or a server's last word before it hangs up.
func connectionLost(err error) bool {
	if err == nil {
		return false
	}
	state := sqlState(err)
	return strings.HasPrefix(state, "08") || strings.HasPrefix(state, "57P") ||
		errors.Is(err, driver.ErrBadConn) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, new(net.Error))
}

// explain adds the remedy to the errors that a driver's prepared statements meet behind a pooler.
func explain(err error) error {
	if err == nil {
		return nil
	}
	if state := sqlState(err); state != stateNoStatement && state != stateStatementExists {
		return err
	}
	return fmt.Errorf("%w; behind a pooler in transaction mode, give pgx default_query_exec_mode=cache_describe", err)
}

func (db *DB) openPostgres(ctx context.Context) error {
	var server string
	err := db.pool.QueryRowContext(ctx, `SELECT current_setting('synchronous_commit') || ' ' || version()`).Scan(&server)
	if err != nil {
		return err
	}
	flush, build, _ := strings.Cut(server, " ")
	// The settings travel with BEGIN, and so cost no round trip. They are local to the
	// transaction, because the pool is somebody else's and a pooler may share the session.
	db.begin = fmt.Sprintf("begin isolation level read committed; set local idle_in_transaction_session_timeout = %d; set local lock_timeout = %d",
		silenceLimit.Milliseconds(), lockWait.Milliseconds())
	if strings.Contains(build, "linux") {
		// A client that stops in the middle of a long result is not idle, and only this ends it.
		db.begin += fmt.Sprintf("; set local tcp_user_timeout = %d", silenceLimit.Milliseconds())
	}
	db.flushes = flush != "off"
	if !db.flushes {
		db.begin += "; set local synchronous_commit = on"
	}

	// Writers get a third of the pool, since up to three components may share it.
	writers := maxWriters
	if size := db.pool.Stats().MaxOpenConnections; size > 0 {
		writers = min(max(size/3, 1), maxWriters)
	}
	db.Dialect, db.writers = Postgres, make(chan struct{}, writers)
	return nil
}

// transactPostgres tries again after the failures that are known to have committed nothing.
func (db *DB) transactPostgres(ctx context.Context, migration bool, f func(*Tx) error) error {
	start, faults := time.Now(), 0
	for {
		err := db.attempt(ctx, f)
		if err == nil || ctx.Err() != nil {
			return err
		}
		switch state := sqlState(err); {
		case state == stateLockNotAvailable:
			// Another replica's migration takes as long as it takes.
			if !migration && time.Since(start) > lockPatience {
				return err
			}
		case state == stateDeadlock:
			faults++
		case state == stateReadOnly || errors.Is(err, errStale):
			faults++
			db.dropIdle(ctx)
		default:
			return explain(err)
		}
		if faults == maxFaults {
			return err
		}
	}
}

// dropIdle closes the pool's idle connections. After a restart or a failover they
// all lead to the old server, which would also give readers old data.
func (db *DB) dropIdle(ctx context.Context) {
	for n := db.pool.Stats().Idle; n > 0 && db.pool.Stats().Idle > 0; n-- {
		conn, err := db.pool.Conn(ctx)
		if err != nil {
			return
		}
		discard(conn)
	}
}

// discard closes a connection instead of giving it back to the pool.
func discard(conn *sql.Conn) {
	_ = conn.Raw(func(any) error { return driver.ErrBadConn })
}

// attempt runs f once. It uses no sql.Tx, whose BEGIN could not carry the settings.
func (db *DB) attempt(ctx context.Context, f func(*Tx) error) (err error) {
	conn, err := db.pool.Conn(ctx)
	if err != nil {
		return err
	}
	s := &postgresSession{conn: conn}
	committed := false
	defer func() {
		s.closeLast()
		if !committed && (sqlState(err) == stateReadOnly || !s.rollback(ctx)) {
			discard(conn)
		}
		_ = conn.Close()
	}()

	if _, err := conn.ExecContext(ctx, db.begin); connectionLost(err) {
		return fmt.Errorf("%w: %w", errStale, err)
	} else if err != nil {
		return err
	}
	if err := f(&Tx{db, s}); err != nil {
		return err
	}
	s.closeLast()
	if s.cutShort {
		return errRowsOpen
	}
	// If f has overlooked an error, a bare COMMIT would roll back and report success. The SELECT fails.
	_, err = conn.ExecContext(ctx, "select; commit")
	committed = err == nil
	return err
}

// A postgresSession is a connection inside a transaction.
type postgresSession struct {
	conn *sql.Conn
	// The last query's result. A sql.Conn would wait for ever for one that stays open.
	rows *sql.Rows
	row  *sql.Row
	// cutShort means that rows were closed while their reader may have wanted more.
	cutShort bool
}

func (s *postgresSession) closeLast() {
	if s.row != nil {
		_ = s.row.Scan()
	}
	if s.rows != nil {
		_ = s.rows.Close()
	}
	s.row, s.rows = nil, nil
}

// next makes the connection ready for another statement.
func (s *postgresSession) next() {
	if s.rows != nil {
		_, errClosed := s.rows.Columns()
		s.cutShort = s.cutShort || errClosed == nil
	}
	s.closeLast()
}

// rollback reports whether the connection is fit for further use.
func (s *postgresSession) rollback(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lockWait)
	defer cancel()
	_, err := s.conn.ExecContext(ctx, "rollback")
	return err == nil
}

func (s *postgresSession) exec(ctx context.Context, query string, args []any) (sql.Result, error) {
	s.next()
	return s.conn.ExecContext(ctx, query, args...)
}

func (s *postgresSession) query(ctx context.Context, query string, args []any) (rows *sql.Rows, err error) {
	s.next()
	s.rows, err = s.conn.QueryContext(ctx, query, args...)
	return s.rows, err
}

func (s *postgresSession) queryRow(ctx context.Context, query string, args []any) *sql.Row {
	s.next()
	s.row = s.conn.QueryRowContext(ctx, query, args...)
	return s.row
}
