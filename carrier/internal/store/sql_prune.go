package store

import (
	"context"
	"time"

	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/noncetable"
	"github.com/molt-go/molt/internal/sqldb"
)

// pruneChunk keeps each commit small, so that requests get their turn.
const pruneChunk = 512

// Prune implements [Store]. It looks for rows outside any transaction, and deletes them by key.
func (s *SQL) Prune(ctx context.Context, now, cutoff time.Time) error {
	if err := s.pruneNonces(ctx, now); err != nil {
		return err
	}
	// A task that was made since the cutoff has changed since, so the key bounds the search.
	err := s.prune(ctx, "molt_carrier_tasks", "id", `id < ? AND updated < ? AND NOT `+isLeased, ids.Before(cutoff), millis(cutoff))
	if err != nil {
		return err
	}
	if err := s.prune(ctx, "molt_carrier_grants", "token", `expires < ?`, millis(cutoff)); err != nil {
		return err
	}
	return s.prune(ctx, "molt_carrier_pieces", "id", `stored < ? AND NOT EXISTS (SELECT 1 FROM molt_carrier_tasks t
		WHERE t.id = substr(molt_carrier_pieces.id, 1, length(molt_carrier_pieces.id) - `+positionLength+`) AND (`+isLeased+` OR updated >= ?))`,
		millis(now.Add(-piecesLinger)), millis(now.Add(-piecesLinger)))
}

// prune deletes the rows that meet a condition. It checks the condition again as
// it deletes, since a row may have changed meanwhile.
func (s *SQL) prune(ctx context.Context, table, key, where string, args ...any) error {
	after := ""
	for {
		keys, err := s.texts(ctx, `SELECT `+key+` FROM `+table+` WHERE `+key+` > ? AND `+where+` ORDER BY `+key+` LIMIT ?`,
			append(append([]any{after}, args...), pruneChunk)...)
		if err != nil || len(keys) == 0 {
			return err
		}
		list := padded(keys)
		_, err = s.db.Exec(ctx, `DELETE FROM `+table+` WHERE `+key+` IN `+sqldb.Placeholders(1, len(list))+` AND `+where, append(list, args...)...)
		if err != nil || len(keys) < pruneChunk {
			return err
		}
		after = keys[len(keys)-1]
	}
}

func (s *SQL) pruneNonces(ctx context.Context, now time.Time) error {
	for {
		var deleted int64
		err := s.db.Tx(ctx, func(tx *sqldb.Tx) (err error) {
			deleted, err = noncetable.Prune(ctx, tx, millis(now), pruneChunk)
			return err
		})
		if err != nil || deleted < pruneChunk {
			return err
		}
	}
}
