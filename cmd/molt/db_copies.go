package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/molt-go/molt/internal/textfile"
)

// A running server keeps its latest writes in SQLite's log, FILE-wal. A copy of FILE
// alone opens without complaint and lacks them, revocations included. To tell such a
// copy, a server puts a mark into FILE itself, and takes it out when it stops.
//
// A crash leaves the mark too, and any later reader may then merge the log and
// delete it. So the note FILE-served repeats the mark and the file's path, which
// tells the original from its copies. A server that stops takes the mark out of the
// note too, or a copy that is put back in the original's place would pass for it.
const (
	logSuffix  = "-wal"
	noteSuffix = "-served"

	createMarks = `CREATE TABLE IF NOT EXISTS molt_serving (mark TEXT NOT NULL)`
)

var errIncomplete = errors.New(`restore a copy made by "backup", or serve once with --accept-data-loss`)

func fileExists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func hasContent(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Size() > 0
}

// realPath follows links, as SQLite does for its log, so that a file has one name.
func realPath(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	return path
}

// openWholeSQLite opens the file at an absolute path, unless it is seen to have lost writes.
func openWholeSQLite(ctx context.Context, path string) (*sql.DB, error) {
	path = realPath(path)
	// The log is looked for last, since a server that is starting makes it last.
	traces := fileExists(path+noteSuffix) || hasContent(path+logSuffix)
	if traces && !hasContent(path) {
		return nil, fmt.Errorf("%s is missing or empty, although it has been in use: %w", path, errIncomplete)
	}
	hadLog := fileExists(path + logSuffix)
	db, err := openSQLite(path)
	if err != nil {
		return nil, err
	}
	if err := checkWhole(ctx, db, path, hadLog); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", path, err), db.Close())
	}
	return db, nil
}

func checkWhole(ctx context.Context, db *sql.DB, path string, hadLog bool) error {
	errNoLog := fmt.Errorf("it was copied from a running server without its %s file, and may lack the latest writes: %w", logSuffix, errIncomplete)
	var mode string
	var tables, marked int
	if err := db.QueryRowContext(ctx, `SELECT (SELECT journal_mode FROM pragma_journal_mode), count(*), count(*) FILTER (WHERE name = 'molt_serving')
		FROM sqlite_master`).Scan(&mode, &tables, &marked); err != nil {
		return err
	}
	switch {
	case tables == 0 && mode == "wal" && !hadLog:
		return errNoLog // the tables themselves were in the log
	case tables == 0:
		// A table made before the log keeps a new file from looking like such a copy.
		_, err := db.ExecContext(ctx, createMarks)
		return err
	case marked == 0:
		return nil
	}

	var mark string
	if err := db.QueryRowContext(ctx, `SELECT coalesce(max(mark), '') FROM molt_serving`).Scan(&mark); err != nil || mark == "" {
		return err
	}
	if noted(mark, path) {
		return nil
	}
	// It is a copy. One that SQLite made itself has no log and needs none.
	if mode == "wal" && !hadLog {
		return errNoLog
	}
	var verdict string
	if err := db.QueryRowContext(ctx, `PRAGMA quick_check(1)`).Scan(&verdict); err != nil || verdict != "ok" {
		return errors.Join(fmt.Errorf("it was copied from a running server, and is damaged: %w", errIncomplete), err)
	}
	return unmark(ctx, db, mark)
}

func noteFor(mark, path string) string { return mark + "\n" + path + "\n" }

func noted(mark, path string) bool {
	note, _ := os.ReadFile(path + noteSuffix)
	return string(note) == noteFor(mark, path)
}

// markServed marks the file as in use, until the function that it returns is called.
func markServed(ctx context.Context, db *sql.DB, path string) (release func() error, err error) {
	path = realPath(path)
	mark := rand.Text()
	// The old mark goes first, so that at no moment does a mark disagree with the note.
	if _, err := db.ExecContext(ctx, createMarks+`; DELETE FROM molt_serving`); err != nil {
		return nil, err
	}
	if err := textfile.Replace(path+noteSuffix, []byte(noteFor(mark, path))); err != nil {
		return nil, err
	}
	if _, err := db.ExecContext(ctx, `INSERT INTO molt_serving (mark) VALUES (?)`, mark); err != nil {
		return nil, err
	}
	if _, err := db.ExecContext(ctx, `PRAGMA wal_checkpoint(FULL)`); err != nil {
		return nil, err
	}
	return func() error {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 15*time.Second)
		defer cancel()
		if err := unmark(ctx, db, mark); err != nil {
			return err
		}
		if !noted(mark, path) {
			return nil // a later server has marked the file
		}
		return textfile.Replace(path+noteSuffix, []byte(noteFor("", path)))
	}, nil
}

func unmark(ctx context.Context, db *sql.DB, mark string) error {
	_, err := db.ExecContext(ctx, `DELETE FROM molt_serving WHERE mark = ?`, mark)
	return err
}
