package registry

import (
	"context"
	"crypto/rand"
	"database/sql"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/sqldb"
)

const stateSchemaV1 = `
CREATE TABLE aae_places (
	counter {text} NOT NULL, member {text} NOT NULL, expires_at BIGINT NOT NULL,
	PRIMARY KEY (counter, member)) {compact};
CREATE INDEX aae_places_expiry ON aae_places (expires_at)`

// placeGrace keeps an expired place a little longer, for replicas whose clocks are behind.
const placeGrace = 10 * time.Minute

type sqlState struct{ db *sqldb.DB }

// NewState returns an [aae.State] in a SQLite or PostgreSQL database. Gates that
// share the database share their hourly counts, single uses and sub-agent seats,
// and keep them across restarts. It makes one table, and needs no [Registry].
func NewState(ctx context.Context, db *sql.DB) (aae.State, error) {
	opened, err := sqldb.Open(ctx, db)
	if err == nil {
		err = opened.Migrate(ctx, "aae", stateSchemaV1)
	}
	if err != nil {
		return nil, fmt.Errorf("registry: %w", err)
	}
	return sqlState{opened}, nil
}

func (s sqlState) Count(ctx context.Context, now time.Time, claims []aae.Claim) ([]int, error) {
	return countPlaces(ctx, s.db, now, claims)
}

func countPlaces(ctx context.Context, q sqldb.Querier, now time.Time, claims []aae.Claim) ([]int, error) {
	counts := make([]int, len(claims))
	for i, c := range claims {
		err := q.QueryRow(ctx, `SELECT COUNT(*) FROM aae_places WHERE counter = ? AND member <> ? AND expires_at > ?`,
			c.Key, c.Member, now.UnixMicro()).Scan(&counts[i])
		if err != nil {
			return nil, err
		}
	}
	return counts, nil
}

func (s sqlState) Take(ctx context.Context, now time.Time, claims []aae.Claim) (counts []int, err error) {
	if len(claims) == 0 {
		return nil, nil
	}
	err = s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		for _, c := range slices.SortedFunc(slices.Values(claims), func(a, b aae.Claim) int { return strings.Compare(a.Key, b.Key) }) {
			if err := tx.Lock(ctx, "aae:"+c.Key); err != nil {
				return err
			}
		}
		if counts, err = countPlaces(ctx, tx, now, claims); err != nil {
			return err
		}
		for i, c := range claims {
			if counts[i] >= c.Limit {
				return nil
			}
		}
		return s.record(ctx, tx, now, claims)
	})
	if err != nil {
		return nil, err
	}
	return counts, nil
}

func (s sqlState) record(ctx context.Context, tx *sqldb.Tx, now time.Time, claims []aae.Claim) error {
	for _, c := range claims {
		if c.Member == "" {
			c.Member = rand.Text()
		}
		if _, err := tx.Exec(ctx, `INSERT INTO aae_places (counter, member, expires_at) VALUES (?, ?, ?)
			ON CONFLICT (counter, member) DO UPDATE SET expires_at = excluded.expires_at WHERE aae_places.expires_at < excluded.expires_at`,
			c.Key, c.Member, c.Expires.Add(time.Microsecond-1).UnixMicro()); err != nil {
			return err
		}
	}
	// Each call clears more than it adds, so the table needs no background work.
	_, err := tx.Exec(ctx, `DELETE FROM aae_places WHERE (counter, member) IN
		(SELECT counter, member FROM aae_places WHERE expires_at < ? LIMIT ?`+s.db.Pick(")", " FOR UPDATE SKIP LOCKED)"),
		now.Add(-placeGrace).UnixMicro(), 4*len(claims))
	return err
}
