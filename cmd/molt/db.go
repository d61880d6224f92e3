package main

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	_ "modernc.org/sqlite"

	"github.com/molt-go/molt/internal/sqldb"
)

// openDB opens the database that --db names. Its errors never
// repeat the URL, which may hold a password.
func openDB(address string) (*sql.DB, error) {
	path, isSQLite := sqlitePath(address)
	switch {
	case isSQLite:
		return openSQLite(path)
	case isPostgres(address):
		return openPostgres(address)
	}
	return nil, usagef("--db takes postgres://USER@HOST/NAME or sqlite:PATH")
}

func sqlitePath(address string) (path string, ok bool) {
	path, ok = strings.CutPrefix(address, "sqlite:")
	path = strings.TrimPrefix(path, "//")
	return path, ok && path != ""
}

func openSQLite(path string) (*sql.DB, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	// SQLite would make the file readable by all, and copies its mode to the log.
	// An existing file stays unopened: closing it would drop this process's locks.
	if f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err == nil {
		_ = f.Close()
	} else if !errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("creating the database: %w", err)
	}
	dsn := url.URL{
		Scheme:   "file",
		Path:     "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"),
		RawQuery: "_pragma=busy_timeout(10000)&_pragma=synchronous(FULL)&_pragma=foreign_keys(1)&_pragma=cache_size(-16384)",
	}
	db, err := sql.Open("sqlite", dsn.String())
	if err != nil {
		return nil, err
	}
	return pooled(db, 8), nil
}

// pooled keeps every connection, where database/sql would reopen all but two.
func pooled(db *sql.DB, conns int) *sql.DB {
	db.SetMaxOpenConns(conns)
	db.SetMaxIdleConns(conns)
	return db
}

// hasTables reports whether a server has ever made its tables in the database.
func hasTables(ctx context.Context, db *sql.DB) (bool, error) {
	opened, err := sqldb.Open(ctx, db)
	if err != nil {
		return false, err
	}
	return opened.Migrated(ctx)
}
