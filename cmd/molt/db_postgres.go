package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"
)

func isPostgres(address string) bool {
	scheme, _, _ := strings.Cut(address, ":")
	return scheme == "postgres" || scheme == "postgresql"
}

func openPostgres(address string) (*sql.DB, error) {
	config, err := pgx.ParseConfig(address)
	if err != nil {
		return nil, usagef("--db is not a valid PostgreSQL URL")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 10 * time.Second
	}
	// Of several hosts pgx would take the first that answers, which after a failover is a standby.
	elsewhere := func(f *pgconn.FallbackConfig) bool { return f.Host != config.Host || f.Port != config.Port }
	if config.ValidateConnect == nil && slices.ContainsFunc(config.Fallbacks, elsewhere) {
		config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	pooler := &poolerFinder{modeGiven: strings.Contains(address, "default_query_exec_mode")}
	db := pooled(stdlib.OpenDB(*config, stdlib.OptionBeforeConnect(pooler.adjust)), 16)
	// A name that has moved to another server is looked up again only by a new connection.
	db.SetConnMaxLifetime(30 * time.Minute)
	return db, nil
}

// A poolerFinder adapts connections to a pooler such as PgBouncer, once it has met one.
type poolerFinder struct {
	modeGiven bool // the URL says how statements are to be run
	found     atomic.Bool
}

func (p *poolerFinder) adjust(_ context.Context, config *pgx.ConnConfig) error {
	if !p.found.Load() {
		config.AfterConnect = p.look
		return nil
	}
	// The next transaction may get another session, which lacks a named statement.
	// Elsewhere those stay on, since they spare the server from planning each time.
	if !p.modeGiven {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	// pgx dials again to cancel an abandoned query. The pooler drops that query anyway,
	// and some versions exit if the process ends in the middle of such a request.
	var connected atomic.Bool
	dial := config.DialFunc
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		if connected.Load() {
			return nil, errors.New("no query is canceled through a pooler")
		}
		return dial(ctx, network, address)
	}
	config.AfterConnect = func(context.Context, *pgconn.PgConn) error {
		connected.Store(true)
		return nil
	}
	return nil
}

func (p *poolerFinder) look(ctx context.Context, conn *pgconn.PgConn) error {
	pooled, err := isPooler(ctx, conn)
	if err != nil || !pooled {
		return err
	}
	p.found.Store(true)
	return driver.ErrBadConn // database/sql connects again
}

// isPooler knows a pooler by the process id in its greeting, which is not the server's.
func isPooler(ctx context.Context, conn *pgconn.PgConn) (bool, error) {
	results, err := conn.Exec(ctx, fmt.Sprintf("SELECT 1 WHERE pg_backend_pid() <> %d", conn.PID())).ReadAll()
	return err == nil && len(results[0].Rows) > 0, err
}

// schemaToDump refuses a pooler. pg_dump clears its session's search path, and the
// running servers would then get that session and not find their tables.
func schemaToDump(ctx context.Context, config *pgx.ConnConfig) (schema string, err error) {
	conn, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	if pooled, err := isPooler(ctx, conn.PgConn()); err != nil {
		return "", err
	} else if pooled {
		return "", errors.New("pg_dump must not go through a pooler: give --db with PostgreSQL's own address")
	}
	err = conn.QueryRow(ctx, `SELECT current_schema()`).Scan(&schema)
	return schema, err
}

// dumpPostgres runs pg_dump on the tables of the schema that the server uses. A dump is of one instant, and holds up no writer.
func dumpPostgres(ctx context.Context, address, path string) error {
	config, errConfig := pgx.ParseConfig(address)
	target, errURL := url.Parse(address)
	if errConfig != nil || errURL != nil {
		return usagef("--db is not a URL that pg_dump can be given")
	}
	// Other users can read a command's arguments, so the password goes in the
	// environment. pg_dump refuses the parameters that only pgx knows.
	if target.User != nil {
		target.User = url.User(target.User.Username())
	}
	query := target.Query()
	if query.Has("sslpassword") {
		return usagef("pg_dump would show sslpassword in its arguments; put it in a connection service file, and give --db with service=NAME")
	}
	for _, name := range []string{"password", "default_query_exec_mode", "statement_cache_capacity", "description_cache_capacity"} {
		query.Del(name)
	}
	for name := range config.RuntimeParams {
		query.Del(name)
	}
	target.RawQuery = strings.ReplaceAll(query.Encode(), "+", "%20")

	schema, err := schemaToDump(ctx, config)
	if err != nil {
		return err
	}
	// With --schema the dump would create "public", which an empty database has already.
	args := []string{"--format=custom", "--no-password", "--table=" + pgx.Identifier{schema}.Sanitize() + ".*", "--file=" + path, "--dbname=" + target.String()}
	dump := exec.CommandContext(ctx, "pg_dump", args...)
	dump.Env = append(dump.Environ(), "PGPASSWORD="+config.Password)
	output, err := dump.CombinedOutput()
	if errors.Is(err, exec.ErrNotFound) {
		return errors.New("PostgreSQL is copied with pg_dump, which is not on the PATH")
	} else if err != nil {
		return fmt.Errorf("pg_dump: %w: %s", err, strings.TrimSpace(string(output)))
	}
	return nil
}
