// Package store keeps the registry's tables in SQLite or PostgreSQL. It holds no
// policy. Begin with [Open]; read through the [Store], and write in [Store.Write].
package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"math"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/internal/sqldb"
)

var (
	// ErrNotFound means that there is no such row.
	ErrNotFound = errors.New("not found")
	// ErrDuplicate means that a row with the same key is there already.
	ErrDuplicate = errors.New("duplicate")
)

// A Store is the registry's database.
type Store struct {
	Reader
	db     *sqldb.DB
	writes atomic.Int64 // by this process, of those that touched a score
}

// A Reader has the queries that work both inside and outside a transaction.
type Reader struct{ q sqldb.Querier }

// A Writer is one transaction.
type Writer struct {
	Reader
	tx      *sqldb.Tx
	touched bool
}

// Open migrates the registry's tables to the current version.
func Open(ctx context.Context, pool *sql.DB) (*Store, error) {
	db, err := sqldb.Open(ctx, pool)
	if err != nil {
		return nil, err
	}
	if err := db.Migrate(ctx, "registry", schemaV1); err != nil {
		return nil, err
	}
	return &Store{Reader: Reader{db}, db: db}, nil
}

// Write runs f in a transaction. It returns once the changes are durable, and
// show in every replica's scores.
//
// Writes take turns, across replicas too. So whatever f reads stays true until
// it commits, and sequence numbers become visible in order, which is what lets
// pages and [Reader.Changes] miss nothing.
func (s *Store) Write(ctx context.Context, f func(*Writer) error) error {
	var w *Writer
	err := s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		if err := tx.Lock(ctx, "registry"); err != nil {
			return err
		}
		w = &Writer{Reader: Reader{tx}, tx: tx}
		return f(w)
	})
	if err == nil && w.touched {
		s.announce()
	}
	return err
}

// Time is a time as the tables keep it.
type Time struct{ time.Time }

// Value implements [driver.Valuer].
func (t Time) Value() (driver.Value, error) {
	if t.IsZero() {
		return int64(0), nil
	}
	return t.UnixMicro(), nil
}

// Scan implements [sql.Scanner].
func (t *Time) Scan(value any) error {
	micros, ok := value.(int64)
	if !ok {
		return fmt.Errorf("a time is stored as %T", value)
	}
	if *t = (Time{}); micros != 0 {
		t.Time = time.UnixMicro(micros).UTC()
	}
	return nil
}

// A Page asks for up to Limit rows whose sequence number is above After.
type Page struct {
	After int64
	Limit int
}

// Everything is the page that holds a whole list.
var Everything = Page{Limit: math.MaxInt32}

// row is a pointer to a struct that lists its fields in its query's order.
type row[T any] interface {
	*T
	fields() []any
}

func one[T any, R row[T]](ctx context.Context, r Reader, query string, args ...any) (T, error) {
	var v T
	err := r.scan(ctx, query, args, R(&v).fields()...)
	return v, err
}

func all[T any, R row[T]](ctx context.Context, r Reader, query string, args ...any) (list []T, err error) {
	err = each[T, R](ctx, r, func(v T) error { list = append(list, v); return nil }, query, args...)
	return list, err
}

func each[T any, R row[T]](ctx context.Context, r Reader, f func(T) error, query string, args ...any) error {
	return sqldb.Each(ctx, r.q, func(rows *sql.Rows) error {
		var v T
		if err := rows.Scan(R(&v).fields()...); err != nil {
			return err
		}
		return f(v)
	}, query, args...)
}

func (r Reader) scan(ctx context.Context, query string, args []any, into ...any) error {
	err := r.q.QueryRow(ctx, query, args...).Scan(into...)
	if errors.Is(err, sql.ErrNoRows) {
		return ErrNotFound
	}
	return err
}

func (w *Writer) exec(ctx context.Context, query string, args ...any) error {
	_, err := w.tx.Exec(ctx, query, args...)
	return err
}

// change is exec for a statement that fails with none if it changes no row.
func (w *Writer) change(ctx context.Context, none error, query string, args ...any) error {
	n, err := w.tx.Exec(ctx, query, args...)
	if err == nil && n == 0 {
		return none
	}
	return err
}

// insert adds a row to "table (columns)", or fails with [ErrDuplicate]. It adds
// one to the named count, if there is one.
func (w *Writer) insert(ctx context.Context, count, into string, values ...any) error {
	err := w.change(ctx, ErrDuplicate, "INSERT INTO "+into+" VALUES "+sqldb.Placeholders(1, len(values))+" ON CONFLICT DO NOTHING", values...)
	if err != nil || count == "" {
		return err
	}
	return w.Count(ctx, count)
}

// Count adds one to a running total. Counting rows would slow with their number.
func (w *Writer) Count(ctx context.Context, name string) error {
	return w.exec(ctx, `INSERT INTO registry_counts (name, n) VALUES (?, 1)
		ON CONFLICT (name) DO UPDATE SET n = registry_counts.n + 1`, name)
}

// Counts returns the running totals.
func (r Reader) Counts(ctx context.Context) (map[string]int64, error) {
	counts := map[string]int64{}
	return counts, sqldb.Each(ctx, r.q, func(rows *sql.Rows) error {
		var name string
		var n int64
		err := rows.Scan(&name, &n)
		counts[name] = n
		return err
	}, `SELECT name, n FROM registry_counts`)
}

// Setting returns a value that all replicas share, and makes it first if there is none.
func (w *Writer) Setting(ctx context.Context, name string, first []byte) (value []byte, err error) {
	if err := w.insert(ctx, "", "registry_settings (name, value)", name, first); err != nil && !errors.Is(err, ErrDuplicate) {
		return nil, err
	}
	err = w.scan(ctx, `SELECT value FROM registry_settings WHERE name = ?`, []any{name}, &value)
	return value, err
}
