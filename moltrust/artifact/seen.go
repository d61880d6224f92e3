package artifact

import (
	"errors"
	"sync"

	"github.com/google/uuid"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

const defaultSeenProofs = 1_000_000

// ErrTooManyProofs means that [SeenProofs] can take no more proofs.
var ErrTooManyProofs = errors.New("too many interaction proofs to remember")

// SeenProofs remembers, in memory, the ids of the interaction proofs that you have
// counted, so that none counts twice. It never forgets one: when it is full, it
// refuses. The zero value is ready, and it is safe for concurrent use.
type SeenProofs struct {
	// MaxEntries is a million if zero. Set it before the first use.
	MaxEntries int

	mu   sync.Mutex
	seen map[uuid.UUID]struct{}
}

// Record adds a proof. An id that it has seen is [moltrust.ErrDuplicate].
func (s *SeenProofs) Record(proof Verified[Interaction]) error {
	id, err := uuid.Parse(proof.claims.ID)
	if err != nil {
		return errNotVerified()
	}
	if s == nil {
		return ErrTooManyProofs
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, seen := s.seen[id]; seen {
		return fault.New(moltrust.ErrDuplicate, "id", "proof %s has been recorded before", id)
	}
	if limit := s.MaxEntries; limit != 0 && len(s.seen) >= limit || limit == 0 && len(s.seen) >= defaultSeenProofs {
		return ErrTooManyProofs
	}
	if s.seen == nil {
		s.seen = map[uuid.UUID]struct{}{}
	}
	s.seen[id] = struct{}{}
	return nil
}
