package aae

import (
	"context"
	"errors"
	"time"
)

// A Claim asks for one of a limited number of places under a key: a
// transaction within a rolling hour, the only use of an envelope, or a seat
// among a parent's sub-agents.
type Claim struct {
	// Key names the counter, in 64 hex digits.
	Key string
	// Member is empty, or 64 hex digits that name who takes the place. A member
	// holds at most one place under a key, however often it is claimed.
	Member string
	// Limit is the number of places.
	Limit int
	// Expires is when the place is free again.
	Expires time.Time
	// Owner says whose share of the state the place takes up, so that a State can
	// keep one agent from filling it. It is empty, or a path of up to 10 short names
	// with an agent before its sub-agents: what "a/b" holds, "a" holds too.
	Owner string
}

// State remembers the places that have been taken. Verifiers that share one
// State share its limits. The claims of one call have distinct keys, in any
// order. [github.com/molt-go/molt/aae/aaetest.TestState] checks an implementation.
type State interface {
	// Count returns, for each claim, the number of places under its key that
	// expire after now, leaving out the one that its Member holds.
	Count(ctx context.Context, now time.Time, claims []Claim) ([]int, error)

	// Take returns what Count would. In the same atomic step it records every
	// claim if each count is below its Limit, and otherwise records none.
	// A member's place keeps the later of its two expiry times.
	Take(ctx context.Context, now time.Time, claims []Claim) ([]int, error)
}

// ErrStateFull means that a [State] has no room for another entry, in all or in
// the share of its owner.
var ErrStateFull = errors.New("aae: the state is full")
