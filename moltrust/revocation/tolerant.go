package revocation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// recheckDeadline is §2.11.4's limit for asking again.
	recheckDeadline = 60 * time.Second
	recheckEvery    = 15 * time.Second
	recheckTimeout  = 20 * time.Second
	// recheckFor keeps an endpoint that is gone for good from using up maxPending.
	recheckFor = 24 * time.Hour
	// One issuer gets at most half of each of these: see hasRoom.
	maxPending    = 2048
	maxRemembered = 100_000
)

// TolerantConfig configures a [Tolerant].
type TolerantConfig struct {
	// Source is the source whose outages are tolerated. It is required.
	Source Source
	// Logger records each tolerated credential and what became of it. It is
	// required, because §2.11.4 allows tolerance only with a log.
	Logger *slog.Logger
	// OnRevoked, if set, is told when a credential that was let through turns
	// out to be revoked, so that you can undo what it did. Calls may overlap.
	OnRevoked func(Ref, Status)
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// Tolerant is a [Source] that lets credentials pass while another source is
// down: a network error, a timeout or a 5xx. Whoever can cause such an outage
// can then use a revoked credential. The end of the caller's own context is no
// outage, so give it longer than the 10 s after which a [Client] stops waiting.
//
// It logs each case, and [Tolerant.Run] asks again for up to a day. It
// fails closed for a credential or issuer that it has seen revoked, while one in
// doubt has gone 60 s without a check, and beyond 2,048 credentials in doubt. One
// issuer can take half of those places at most, so it cannot shut out the others.
type Tolerant struct {
	config TolerantConfig

	mu      sync.Mutex
	pending map[Ref]doubt
	revoked map[credential]Status
	// revokedOf counts the entries of revoked by issuer.
	revokedOf map[string]int
}

// hasRoom lets an issuer hold as many places as remain free.
func hasRoom(held, used, most int) bool { return held < most-used }

// canRemember never turns true again once it is false for an issuer, so an
// issuer with a revocation that was not remembered is never tolerated.
func (t *Tolerant) canRemember(issuer string) bool {
	return hasRoom(t.revokedOf[issuer], len(t.revoked), maxRemembered)
}

// doubt says when a credential was last let through, and last asked about.
type doubt struct{ tolerated, asked time.Time }

type credential struct{ id, issuer string }

// NewTolerant returns a tolerant source. Start its Run method.
func NewTolerant(c TolerantConfig) (*Tolerant, error) {
	if c.Source == nil || c.Logger == nil {
		return nil, errors.New("revocation: a tolerant source needs a Source and a Logger")
	}
	if c.Clock == nil {
		c.Clock = time.Now
	}
	return &Tolerant{config: c, pending: map[Ref]doubt{}, revoked: map[credential]Status{}, revokedOf: map[string]int{}}, nil
}

var errNoTolerant = errors.New("the source was not made with revocation.NewTolerant")

// Status implements [Source].
func (t *Tolerant) Status(ctx context.Context, ref Ref) (Status, error) {
	if t == nil || t.pending == nil {
		return Status{}, errNoTolerant
	}
	status, err := ask(ctx, t.config.Source, ref)
	if err == nil {
		t.settle(ctx, ref, status)
		return status, nil
	}
	// A presenter can end the context by hanging up, which is no outage.
	if !isOutage(err) || ctx.Err() != nil {
		return Status{}, err
	}
	status, refusal := t.tolerate(ref)
	if refusal != "" {
		return Status{}, fmt.Errorf("%w (not tolerated: %s)", err, refusal)
	}
	if status.State == Tolerated {
		t.config.Logger.WarnContext(ctx, "accepted a credential whose revocation status is unreachable", "id", ref.ID, "issuer", ref.Issuer, "error", err)
	}
	return status, nil
}

func (t *Tolerant) tolerate(ref Ref) (status Status, refusal string) {
	now := t.config.Clock()
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, id := range [...]string{ref.ID, ""} { // the credential, or its issuer's DID
		if status, ok := t.revoked[credential{id, ref.Issuer}]; ok {
			return status, ""
		}
	}
	held := 0
	for other, d := range t.pending {
		if other.Issuer == ref.Issuer {
			held++
		}
		if now.Sub(d.asked) > recheckDeadline {
			return Status{}, "a check is overdue; is Run running?"
		}
	}
	_, known := t.pending[ref]
	if !known && !hasRoom(held, len(t.pending), maxPending) || !t.canRemember(ref.Issuer) {
		return Status{}, "too many credentials to keep track of"
	}
	t.pending[ref] = doubt{now, now}
	return Status{State: Tolerated}, ""
}

// settle records an answer.
func (t *Tolerant) settle(ctx context.Context, ref Ref, status Status) {
	t.mu.Lock()
	_, wasPending := t.pending[ref]
	delete(t.pending, ref)
	key := credential{ref.ID, ref.Issuer}
	if _, known := t.revoked[key]; !known && status.State == Revoked && t.canRemember(ref.Issuer) {
		t.revoked[key] = status
		t.revokedOf[ref.Issuer]++
	}
	t.mu.Unlock()
	switch {
	case !wasPending:
	case status.State != Revoked:
		t.config.Logger.InfoContext(ctx, "a tolerated credential is not revoked", "id", ref.ID, "issuer", ref.Issuer)
	default:
		t.config.Logger.ErrorContext(ctx, "a tolerated credential is revoked", "id", ref.ID, "issuer", ref.Issuer, "reason", string(status.Reason))
		if t.config.OnRevoked != nil {
			t.config.OnRevoked(ref, status)
		}
	}
}

// Run asks again about every tolerated credential each 15 s, until ctx ends. It
// returns the context's error.
func (t *Tolerant) Run(ctx context.Context) error {
	if t == nil || t.pending == nil {
		return errNoTolerant
	}
	ticker := time.NewTicker(recheckEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-ticker.C:
			t.recheck(ctx)
		}
	}
}

// recheck asks about all at once, for a bounded time. In turn, a source that
// hangs would keep most of them waiting past the deadline.
func (t *Tolerant) recheck(ctx context.Context) {
	t.mu.Lock()
	refs := slices.Collect(maps.Keys(t.pending))
	t.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, recheckTimeout)
	defer cancel()
	var wg sync.WaitGroup
	for _, ref := range refs {
		wg.Go(func() { t.recheckOne(ctx, ref) })
	}
	wg.Wait()
}

func (t *Tolerant) recheckOne(ctx context.Context, ref Ref) {
	status, err := ask(ctx, t.config.Source, ref)
	if err == nil {
		t.settle(ctx, ref, status)
		return
	}
	now := t.config.Clock()
	t.mu.Lock()
	d, still := t.pending[ref]
	giveUp := still && now.Sub(d.tolerated) > recheckFor
	if giveUp {
		delete(t.pending, ref)
	} else if still {
		t.pending[ref] = doubt{d.tolerated, now}
	}
	t.mu.Unlock()
	if giveUp {
		t.config.Logger.ErrorContext(ctx, "gave up on a tolerated credential's revocation status", "id", ref.ID, "issuer", ref.Issuer, "error", err)
	}
}
