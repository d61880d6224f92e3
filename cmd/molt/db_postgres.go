package main

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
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
	var options []stdlib.OptionOpenDB
	if !strings.Contains(address, "default_query_exec_mode") {
		pooler := new(poolerFinder)
		options = append(options, stdlib.OptionBeforeConnect(pooler.adjust), stdlib.OptionAfterConnect(pooler.look))
	}
	db := pooled(stdlib.OpenDB(*config, options...), 16)
	// A name that has moved to another server is looked up again only by a new connection.
	db.SetConnMaxLifetime(30 * time.Minute)
	return db, nil
}

// A poolerFinder switches named prepared statements off behind a pooler such as
// PgBouncer, where the next transaction may get another session. Everywhere else
// they stay on, since they spare the server from planning each statement again.
type poolerFinder struct{ found atomic.Bool }

func (p *poolerFinder) adjust(_ context.Context, config *pgx.ConnConfig) error {
	if p.found.Load() {
		config.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	return nil
}

// look knows a pooler by the process id in its greeting, which is not the server's.
func (p *poolerFinder) look(ctx context.Context, conn *pgx.Conn) error {
	if conn.Config().DefaultQueryExecMode != pgx.QueryExecModeCacheStatement {
		return nil
	}
	var pid uint32
	err := conn.QueryRow(ctx, "SELECT pg_backend_pid()", pgx.QueryExecModeSimpleProtocol).Scan(&pid)
	if err == nil && pid == conn.PgConn().PID() {
		return nil
	}
	_ = conn.Close(ctx)
	if err != nil {
		return err
	}
	p.found.Store(true)
	return driver.ErrBadConn // database/sql connects again
}

// dumpPostgres runs pg_dump on the schema that the server uses. A dump is of one instant, and holds up no writer.
func dumpPostgres(ctx context.Context, db *sql.DB, address, path string) error {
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
	for _, name := range []string{"password", "default_query_exec_mode", "statement_cache_capacity", "description_cache_capacity"} {
		query.Del(name)
	}
	for name := range config.RuntimeParams {
		query.Del(name)
	}
	target.RawQuery = strings.ReplaceAll(query.Encode(), "+", "%20")

	var schema string
	if err := db.QueryRowContext(ctx, `SELECT current_schema()`).Scan(&schema); err != nil {
		return err
	}
	args := []string{"--format=custom", "--no-password", "--schema=" + pgx.Identifier{schema}.Sanitize(), "--file=" + path, "--dbname=" + target.String()}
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
