// Package sqlreplay is a replay guard in SQLite or PostgreSQL, for a webhook
// that runs as several replicas or must refuse replays across a restart.
//
// Begin with [New], and give the result to whatever takes a
// [moltprotocol.ReplayGuard]. The database may be shared with a carrier.
//
// An entry is kept for five minutes past its time, so the guard also holds when a
// clock is set back by that much. It covers no larger step.
package sqlreplay

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/noncetable"
	"github.com/molt-go/molt/internal/sqldb"
	"github.com/molt-go/molt/moltprotocol"
)

// A Guard is a [moltprotocol.ReplayGuard] that accepts a key only once it is on
// disk. It clears expired entries as it goes, and so needs no background work.
type Guard struct {
	db    *sqldb.DB
	batch sqldb.Batcher[*noncetable.Nonce]
	added int // since the last pruning; batches run one at a time
}

const pruneEvery = 256

// New makes or migrates the guard's table. The caller imports the driver, and
// closes db when the guard is no longer used.
func New(ctx context.Context, db *sql.DB) (*Guard, error) {
	opened, err := sqldb.Open(ctx, db)
	if err == nil {
		err = noncetable.Migrate(ctx, opened)
	}
	if err != nil {
		return nil, fmt.Errorf("sqlreplay: %w", err)
	}
	g := &Guard{db: opened, added: pruneEvery}
	g.batch.Run = g.commit
	return g, nil
}

// Remember implements [moltprotocol.ReplayGuard].
func (g *Guard) Remember(ctx context.Context, key string, now, until time.Time) error {
	if g == nil || g.db == nil {
		return errors.New("sqlreplay: the guard was not made by New")
	}
	n := &noncetable.Nonce{Key: ids.Key(key), Now: now.UnixMilli(), Until: until.Unix()*1000 + 999}
	if err := g.batch.Do(ctx, n); err != nil {
		return fmt.Errorf("sqlreplay: %w", err)
	}
	if !n.Fresh {
		return moltprotocol.ErrReplayed
	}
	return nil
}

func (g *Guard) commit(ctx context.Context, nonces []*noncetable.Nonce) error {
	return g.db.Tx(ctx, func(tx *sqldb.Tx) error {
		if err := noncetable.Spend(ctx, tx, nonces); err != nil {
			return err
		}
		g.added += len(nonces)
		if g.added < pruneEvery {
			return nil
		}
		g.added = 0
		_, err := noncetable.Prune(ctx, tx, nonces[0].Now, 4*pruneEvery)
		return err
	})
}
