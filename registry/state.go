package registry

import (
	"context"
	"database/sql"
	"fmt"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/registry/internal/aaestate"
)

// stateShare is what an agent gets of a default [aae.MemoryState].
const stateShare = 500_000

// NewState returns an [aae.State] in a SQLite or PostgreSQL database, which is also
// an [aae.Ledger]. Gates that share the database share their budgets, reservations,
// hourly counts, single uses and sub-agent counts, and keep them across restarts. It
// makes its own tables, and needs no [Registry].
//
// An agent holds about 500,000 live entries at most, with those of its sub-agents,
// and each of those less. Past that its calls fail with [aae.ErrStateFull].
func NewState(ctx context.Context, db *sql.DB) (aae.State, error) {
	ledger, err := aaestate.Open(ctx, db, stateShare)
	if err != nil {
		return nil, fmt.Errorf("registry: %w", err)
	}
	return ledger, nil
}
