package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"slices"

	"github.com/molt-go/molt/internal/sqldb"
)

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
	w.Count(count)
	return nil
}

// insertRows adds rows to "table (columns)", and returns how many of them were
// new. PostgreSQL gets them in one round trip, and SQLite is faster row by row.
func (w *Writer) insertRows(ctx context.Context, into string, rows [][]any, onConflict string) (added int64, err error) {
	size := 1
	if w.db.Dialect == sqldb.Postgres {
		size = 256
	}
	for chunk := range slices.Chunk(rows, size) {
		query := "INSERT INTO " + into + " VALUES " + sqldb.Placeholders(len(chunk), len(chunk[0])) + " " + onConflict
		n, err := w.tx.Exec(ctx, query, slices.Concat(chunk...)...)
		if err != nil {
			return 0, err
		}
		added += n
	}
	return added, nil
}

// A key is the values that [lookup] finds rows by. Those that it does not use are empty.
type key [3]string

// lookup finds the rows of a table that match any of the keys, in one query that
// probes an index for each. The condition names a key's values k0, k1 and k2.
func lookup[T any, R row[T]](ctx context.Context, r Reader, columns, table, condition string, keys []key) ([]T, error) {
	const values = `(SELECT value ->> 0 AS k0, value ->> 1 AS k1, value ->> 2 AS k2 FROM `
	// CROSS JOIN and OFFSET 0 keep the planners from scanning the table instead.
	query := r.db.Pick(
		`SELECT `+columns+` FROM `+values+`json_each(?)) AS wanted CROSS JOIN `+table+` WHERE `+condition,
		`SELECT found.* FROM `+values+`json_array_elements(?::text::json)) AS wanted,
			LATERAL (SELECT `+columns+` FROM `+table+` WHERE `+condition+` OFFSET 0) AS found`)
	return all[T, R](ctx, r, query, asJSON(keys))
}

// keysOf returns the distinct keys of some items.
func keysOf[T any](items []T, of func(T) key) []key {
	keys := make([]key, len(items))
	for i, item := range items {
		keys[i] = of(item)
	}
	slices.SortFunc(keys, func(a, b key) int { return slices.Compare(a[:], b[:]) })
	return slices.Compact(keys)
}

func singleKeys(ids []string) []key { return keysOf(ids, func(id string) key { return key{id} }) }

// among completes a condition on a column of that SQL type. Its parameter is a list from [asJSON].
func (r Reader) among(sqlType string) string {
	return r.db.Pick(` IN (SELECT value FROM json_each(?))`,
		` = ANY (ARRAY(SELECT json_array_elements_text(?::text::json)::`+sqlType+`))`)
}

// asJSON passes a list as one parameter, so that a query's text is the same for any length.
func asJSON[T key | string | int64](list []T) string {
	if len(list) == 0 {
		return "[]"
	}
	data, _ := json.Marshal(list) // texts and numbers always marshal
	return string(data)
}
