// Package store keeps the registry's tables in SQLite or PostgreSQL. It holds no
// policy. Begin with [Open]; read through the [Store], and write in
// [Store.Write] or through a [Queue].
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
	lane   int          // of the log of changes and the counts
	writes atomic.Int64 // by this process, of those that touched a score
}

// A Reader has the queries that work both inside and outside a transaction.
type Reader struct {
	db *sqldb.DB
	q  sqldb.Querier
}

// Open migrates the registry's tables to the current version.
func Open(ctx context.Context, pool *sql.DB) (*Store, error) {
	db, err := sqldb.Open(ctx, pool)
	if err != nil {
		return nil, err
	}
	if err := db.Migrate(ctx, "registry", schemaV1, schemaShares(db), schemaNotices, schemaChain); err != nil {
		return nil, err
	}
	s := &Store{Reader: Reader{db, db}}
	return s, s.takeLane(ctx)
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
	*t = Time{}
	if micros != 0 {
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

// Setting returns a value that all replicas share, and makes it first if there is none.
func (w *Writer) Setting(ctx context.Context, name string, first []byte) (value []byte, err error) {
	if err := w.insert(ctx, "", "registry_settings (name, value)", name, first); err != nil && !errors.Is(err, ErrDuplicate) {
		return nil, err
	}
	err = w.scan(ctx, `SELECT value FROM registry_settings WHERE name = ?`, []any{name}, &value)
	return value, err
}
