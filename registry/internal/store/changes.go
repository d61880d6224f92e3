package store

import (
	"context"
	"database/sql"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/sqldb"
)

// The log of changes says whose scores each commit has outdated. A reader must not
// miss a commit, so their numbers have to become visible in order, which takes a
// lock. Each replica therefore writes to a lane of its own, and so do the running
// totals, which would otherwise be a row that every writer waits for.
const (
	lanes = 8 // further replicas share them
	// keptChanges is how many commits a lane remembers at least.
	keptChanges = 256
	// headCount is the running total that numbers a lane's commits.
	headCount = "changes"
)

func (s *Store) takeLane(ctx context.Context) error {
	if s.db.Dialect != sqldb.Postgres {
		return nil
	}
	return s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		return tx.QueryRow(ctx, addToCount+` RETURNING n % ?`, "starts", 1, lanes).Scan(&s.lane)
	})
}

const (
	sumCounts  = `ON CONFLICT (name) DO UPDATE SET n = registry_counts.n + excluded.n`
	addToCount = `INSERT INTO registry_counts (name, n) VALUES (?, ?) ` + sumCounts
)

func countName(name string, lane int) string { return name + "/" + strconv.Itoa(lane) }

// Count adds one to a running total. Counting rows would slow with their number.
func (w *Writer) Count(name string) { w.counts[name]++ }

// touch notes that the agents' scores may have changed.
func (w *Writer) touch(dids ...string) { w.touched = append(w.touched, dids...) }

// saveLane writes the running totals and the entry in the log of changes.
func (w *Writer) saveLane(ctx context.Context, lane int) error {
	var rows [][]any
	for _, name := range slices.Sorted(maps.Keys(w.counts)) {
		if n := w.counts[name]; n != 0 {
			rows = append(rows, []any{countName(name, lane), n})
		}
	}
	if _, err := w.insertRows(ctx, "registry_counts (name, n)", rows, sumCounts); err != nil || len(w.touched) == 0 {
		return err
	}
	var head int64
	if err := w.scan(ctx, addToCount+` RETURNING n`, []any{countName(headCount, lane), 1}, &head); err != nil {
		return err
	}
	if head%keptChanges == 0 {
		if err := w.exec(ctx, `DELETE FROM registry_changes WHERE lane = ? AND n <= ?`, lane, head-keptChanges); err != nil {
			return err
		}
	}
	slices.Sort(w.touched)
	return w.exec(ctx, `INSERT INTO registry_changes (lane, n, dids) VALUES (?, ?, ?)`, lane, head, strings.Join(slices.Compact(w.touched), " "))
}

type count struct {
	name string
	n    int64
}

func (c *count) fields() []any { return []any{&c.name, &c.n} }

// Counts returns the running totals, summed over the lanes.
func (r Reader) Counts(ctx context.Context) (map[string]int64, error) {
	counts := map[string]int64{}
	return counts, each(ctx, r, func(c count) error {
		name, _, _ := strings.Cut(c.name, "/")
		counts[name] += c.n
		return nil
	}, `SELECT name, n FROM registry_counts`)
}

// A Position is the number of the last commit in each lane of the log of changes.
type Position [lanes]int64

// Position returns the end of the log of changes.
func (r Reader) Position(ctx context.Context) (p Position, err error) {
	err = each(ctx, r, func(c count) error {
		for lane := range p {
			if c.name == countName(headCount, lane) {
				p[lane] = c.n
			}
		}
		return nil
	}, `SELECT name, n FROM registry_counts WHERE name BETWEEN ? AND ?`, countName(headCount, 0), countName(headCount, lanes-1))
	return p, err
}

// LastChange returns a number that grows with every change.
func (r Reader) LastChange(ctx context.Context) (total int64, err error) {
	p, err := r.Position(ctx)
	for _, n := range p {
		total += n
	}
	return total, err
}

// Changes returns the agents whose evidence changed between two positions. If the
// log no longer reaches that far back, complete is false and anyone's may have.
func (r Reader) Changes(ctx context.Context, from, to Position) (dids []string, complete bool, err error) {
	for lane := range lanes {
		unread := to[lane] - from[lane]
		if unread == 0 {
			continue
		}
		err := sqldb.Each(ctx, r.q, func(rows *sql.Rows) error {
			var list string
			err := rows.Scan(&list)
			dids = append(dids, strings.Fields(list)...)
			unread--
			return err
		}, `SELECT dids FROM registry_changes WHERE lane = ? AND n > ? AND n <= ?`, lane, from[lane], to[lane])
		if err != nil || unread != 0 {
			return nil, false, err
		}
	}
	return dids, true, nil
}

const (
	sharedLease = 10 * time.Millisecond
	localLease  = 100 * time.Millisecond
)

// Lease is how long a cache may be believed after it last read the changes,
// while [Store.Writes] stays the same. On a database that replicas share, a write
// waits as long before it is acknowledged. So every replica's next answer shows
// it, and no clocks need to agree.
func (s *Store) Lease() time.Duration {
	if s.db.Dialect == sqldb.Postgres {
		return sharedLease
	}
	return localLease
}

// Writes counts this process's writes that made a change.
func (s *Store) Writes() int64 { return s.writes.Load() }

// announce returns once no replica can answer from before a write that has committed.
func (s *Store) announce() {
	s.writes.Add(1)
	if s.db.Dialect == sqldb.Postgres {
		time.Sleep(sharedLease)
	}
}

// touchEach runs a statement that returns DIDs, separated by spaces, and touches them.
func (w *Writer) touchEach(ctx context.Context, query string, args ...any) error {
	return sqldb.Each(ctx, w.tx, func(rows *sql.Rows) error {
		var dids string
		err := rows.Scan(&dids)
		w.touch(strings.Fields(dids)...)
		return err
	}, query, args...)
}
