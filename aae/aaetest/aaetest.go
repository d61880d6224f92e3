// Package aaetest checks implementations of [aae.State] and [aae.Ledger]. Call
// [TestState] and [TestLedger] from the implementation's tests.
package aaetest

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/molt-go/molt/aae"
)

// TestState returns the first way in which state breaks the contract of
// [aae.State], or nil. It uses random keys and a clock that runs from the
// present to three hours ahead, so give it a state that nothing else relies on.
func TestState(ctx context.Context, state aae.State) error {
	now, salt := time.Now().Truncate(time.Second), rand.Text()
	name := func(s string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(salt+s))) }
	claim := func(key, member string, limit int, expires time.Duration) aae.Claim {
		c := aae.Claim{Key: name(key), Limit: limit, Expires: now.Add(expires)}
		if member != "" {
			c.Member = name(member)
		}
		return c
	}
	const hour = time.Hour
	rate, once := claim("rate", "", 2, hour), claim("once", "", 1, hour)
	if err := race(ctx, state, now, claim("a", "", 7, hour), claim("b", "", 50, hour)); err != nil {
		return err
	}
	forever := claim("forever", "", 1, 0)
	forever.Expires = time.Date(9999, 12, 31, 0, 0, 0, 0, time.UTC)

	type list = []aae.Claim
	for _, step := range []struct {
		rule   string
		call   func(context.Context, time.Time, []aae.Claim) ([]int, error)
		at     time.Duration
		claims list
		want   []int
	}{
		{"no claims give no counts", state.Take, 0, nil, nil},
		{"a new key is empty", state.Count, 0, list{rate, once}, []int{0, 0}},
		{"Count records nothing", state.Take, 0, list{rate, once, forever}, []int{0, 0, 0}},
		{"Take records every claim", state.Take, 0, list{rate, once}, []int{1, 1}},
		{"a refused Take records nothing", state.Take, 0, list{rate}, []int{1}},
		{"equal claims add up", state.Take, 0, list{once, rate}, []int{1, 2}},
		{"a limit of 0 has no place", state.Take, 0, list{claim("none", "", 0, hour)}, []int{0}},
		{"a limit of 0 has no place", state.Count, 0, list{claim("none", "", 0, hour)}, []int{0}},
		{"a member takes a place", state.Take, 0, list{claim("seats", "x", 1, hour)}, []int{0}},
		{"a member does not compete with itself", state.Take, 0, list{claim("seats", "x", 1, 3*hour)}, []int{0}},
		{"a member does not compete with itself", state.Take, 0, list{claim("seats", "x", 1, hour)}, []int{0}},
		{"a member holds one place", state.Take, 0, list{claim("seats", "y", 1, hour)}, []int{1}},
		{"a place lasts until it expires", state.Count, hour - time.Millisecond, list{rate}, []int{2}},
		{"a place is free when it expires", state.Take, hour, list{claim("rate", "", 2, 2*hour)}, []int{0}},
		{"a freed place can be taken", state.Count, hour, list{rate}, []int{1}},
		{"a member keeps its later expiry", state.Count, 2 * hour, list{claim("seats", "y", 1, 3*hour)}, []int{1}},
		{"a member's place expires", state.Count, 3 * hour, list{claim("seats", "y", 1, 4*hour)}, []int{0}},
		{"a distant expiry is kept", state.Count, 3 * hour, list{forever}, []int{1}},
	} {
		got, err := step.call(ctx, now.Add(step.at), step.claims)
		if err != nil {
			return fmt.Errorf("aaetest: %s: %w", step.rule, err)
		}
		if !slices.Equal(got, step.want) {
			return fmt.Errorf("aaetest: %s: got counts %v, want %v", step.rule, got, step.want)
		}
	}
	return nil
}

// race makes 100 concurrent calls for both claims, in both orders.
func race(ctx context.Context, state aae.State, now time.Time, tight, loose aae.Claim) error {
	var (
		wg   sync.WaitGroup
		errs [100]error
		won  [100]bool
	)
	for i := range won {
		wg.Go(func() {
			claims := []aae.Claim{tight, loose}
			if i%2 == 1 {
				slices.Reverse(claims)
			}
			var counts []int
			counts, errs[i] = state.Take(ctx, now, claims)
			won[i] = len(counts) == 2 && counts[0] < claims[0].Limit && counts[1] < claims[1].Limit
		})
	}
	wg.Wait()
	counts, err := state.Count(ctx, now, []aae.Claim{tight, loose})
	if err := errors.Join(append(errs[:], err)...); err != nil {
		return fmt.Errorf("aaetest: concurrent calls: %w", err)
	}
	winners := len(slices.DeleteFunc(won[:], func(w bool) bool { return !w }))
	if winners != tight.Limit || !slices.Equal(counts, []int{tight.Limit, tight.Limit}) {
		return fmt.Errorf("aaetest: Take is atomic: %d concurrent calls won %d places and left counts %v", winners, tight.Limit, counts)
	}
	return nil
}
