package carrier

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"iter"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/sqldb"
)

// A Store keeps a carrier's agents, tasks and nonces. One store serves one
// carrier and its replicas.
type Store struct{ impl store.Store }

// NewMemoryStore returns a store that is lost with the process, spent nonces
// included. It keeps the latest 100,000 finished tasks, up to 256 MiB of them.
func NewMemoryStore() *Store { return &Store{store.NewMemory()} }

// NewSQLStore makes or migrates the carrier's tables in SQLite or PostgreSQL,
// and refuses tables of a later release. The caller imports the driver, and
// closes db after the carrier has stopped. Commits are flushed to disk whatever
// db's settings are, and SQLite is put in WAL mode.
//
// The tables' names begin with molt_. Raise db's SetMaxIdleConns, which is 2 by default.
// Leave PostgreSQL's autovacuum on, because a connection that planned a query while the
// tables were tiny scans them until they are next analysed.
func NewSQLStore(ctx context.Context, db *sql.DB) (*Store, error) {
	s, err := store.NewSQL(ctx, db)
	if err != nil {
		return nil, fmt.Errorf("carrier: %w", err)
	}
	return &Store{s}, nil
}

// Backup writes a SQLite database, as it is at one instant, to a new file that only
// its owner can read. The carrier may go on serving, and the tables are not migrated.
// For PostgreSQL, which pg_dump copies, the error matches errors.ErrUnsupported.
func Backup(ctx context.Context, db *sql.DB, path string) error {
	opened, err := sqldb.Open(ctx, db)
	if err == nil {
		err = opened.Backup(ctx, path)
	}
	if err != nil {
		return fmt.Errorf("carrier: making a backup: %w", err)
	}
	return nil
}

// ImportAgents copies the agents that s has never had from another store, as on
// a move from SQLite to PostgreSQL, and returns how many. A number that either
// store has retired is retired in s, and an agent that has left either is not in s.
// Tasks and nonces are not copied.
func (s *Store) ImportAgents(ctx context.Context, from *Store) (copied int, err error) {
	if s == nil || s.impl == nil || from == nil || from.impl == nil {
		return 0, fmt.Errorf("%w store: it was not made by NewSQLStore or NewMemoryStore", ErrMalformed)
	}
	for number, err := range store.All(ctx, from.impl.ListRetired, func(number string) string { return number }) {
		if err == nil {
			err = s.impl.RetireAgent(ctx, number)
		}
		if err != nil && !errors.Is(err, store.ErrNotFound) {
			return 0, err
		}
	}
	if err := s.importDepartures(ctx, from); err != nil {
		return 0, err
	}
	for a, err := range allAgents(ctx, from.impl) {
		if err == nil {
			a.Version = 1
			err = s.impl.PutAgent(ctx, a)
		}
		if err == nil {
			copied++
		} else if !errors.Is(err, store.ErrConflict) && !errors.Is(err, store.ErrRetired) {
			return copied, err
		}
	}
	return copied, nil
}

func allAgents(ctx context.Context, s store.Store) iter.Seq2[*agent.Agent, error] {
	return store.All(ctx, s.ListAgents, func(a *agent.Agent) string { return a.Number.String() })
}
