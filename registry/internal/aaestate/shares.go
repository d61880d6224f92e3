package aaestate

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/bits"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/sqldb"
)

const (
	// maxLevels is the most names in an [aae.Claim.Owner].
	maxLevels = 10
	// stripes spreads an owner's count over rows, so that its calls seldom wait for each other.
	stripes = 4
)

// A slot is the row of aae_shares in which an entry is counted. Entries that expire
// at about the same time have one slot, so that adding up a share reads few rows
// however much it holds, and nothing has to be done when an entry expires.
type slot struct {
	Owner   string `json:"owner"`
	Expires int64  `json:"expires"`
}

// newSlot counts an entry for up to an eighth longer than it lives, or 17 s.
func newSlot(owner string, now, expires time.Time) slot {
	end := micros(expires)
	life := max(end-now.UnixMicro(), 1<<27)
	step := int64(1) << (bits.Len64(uint64(life)) - 4)
	return slot{owner, (end/step+1)*step + rand.Int64N(stripes)} //nolint:gosec // the stripe is no secret
}

// levels returns "a" and "a/b" for the owner "a/b", and nothing for "".
func levels(owner string) (list []string) {
	if owner == "" {
		return nil
	}
	names := strings.Split(owner, "/")
	for i := range names {
		list = append(list, strings.Join(names[:i+1], "/"))
	}
	return list
}

// takeShares counts new entries against their owners. An owner's entries and those
// of each owner above it must together fit in one share, so a sub-agent that fills
// its own leaves room for its parent. Calls under way do not see each other's
// entries, so the bound is not exact.
func (l *Ledger) takeShares(ctx context.Context, tx *sqldb.Tx, now time.Time, added []slot) error {
	checked := map[string]bool{"": true}
	for _, s := range added {
		if checked[s.Owner] {
			continue
		}
		checked[s.Owner] = true
		args := []any{now.UnixMicro()}
		for _, level := range levels(s.Owner) {
			args = append(args, level)
		}
		var held int
		err := tx.QueryRow(ctx, `SELECT CAST(COALESCE(SUM(entries), 0) AS BIGINT) FROM aae_shares WHERE expires_at > ? AND owner IN `+
			sqldb.Placeholders(1, len(args)-1), args...).Scan(&held)
		if err != nil {
			return err
		}
		if held+len(added) > l.share {
			return fmt.Errorf("%w for this agent, which has used up its share", aae.ErrStateFull)
		}
	}
	return changeShares(ctx, tx, added, 1)
}

// changeShares adds change to each slot, at every level of its owner.
func changeShares(ctx context.Context, tx *sqldb.Tx, slots []slot, change int) error {
	changes := map[slot]int{}
	for _, s := range slots {
		for _, level := range levels(s.Owner) {
			changes[slot{level, s.Expires}] += change
		}
	}
	// Replicas lock the rows in one order.
	byKey := func(a, b slot) int {
		return cmp.Or(strings.Compare(a.Owner, b.Owner), cmp.Compare(a.Expires, b.Expires))
	}
	for rows := range slices.Chunk(slices.SortedFunc(maps.Keys(changes), byKey), maxLevels) {
		var args []any
		for _, s := range rows {
			args = append(args, s.Owner, s.Expires, changes[s])
		}
		if _, err := tx.Exec(ctx, `INSERT INTO aae_shares (owner, expires_at, entries) VALUES `+sqldb.Placeholders(len(rows), 3)+`
			ON CONFLICT (owner, expires_at) DO UPDATE SET entries = aae_shares.entries + excluded.entries`, args...); err != nil {
			return err
		}
	}
	return nil
}
