package artifact

import (
	"errors"
	"sync"

	"github.com/google/uuid"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

const defaultLedgerSize = 1_000_000

// ErrLedgerFull means that a [Ledger] can take no more proofs.
var ErrLedgerFull = errors.New("the ledger of interaction proofs is full")

// Ledger remembers, in memory, the ids of the interaction proofs that you have
// counted, so that none counts twice. It never forgets one: when it is full, it
// refuses. The zero value is ready, and it is safe for concurrent use.
type Ledger struct {
	// MaxEntries is a million if zero. Set it before the first use.
	MaxEntries int

	mu   sync.Mutex
	seen map[uuid.UUID]struct{}
}

// Record adds a proof. An id that it has seen is [moltrust.ErrDuplicate].
func (l *Ledger) Record(proof Verified[Interaction]) error {
	id, err := uuid.Parse(proof.claims.ID)
	if err != nil {
		return errNotVerified()
	}
	if l == nil {
		return ErrLedgerFull
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, seen := l.seen[id]; seen {
		return fault.New(moltrust.ErrDuplicate, "id", "proof %s has been recorded before", id)
	}
	if limit := l.MaxEntries; limit != 0 && len(l.seen) >= limit || limit == 0 && len(l.seen) >= defaultLedgerSize {
		return ErrLedgerFull
	}
	if l.seen == nil {
		l.seen = map[uuid.UUID]struct{}{}
	}
	l.seen[id] = struct{}{}
	return nil
}
