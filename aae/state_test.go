package aae_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/aaetest"
)

func TestMemoryState(t *testing.T) {
	assert.NoError(t, aaetest.TestState(t.Context(), new(aae.MemoryState)))
	assert.NoError(t, aaetest.TestLedger(t.Context(), new(aae.MemoryState)))
}

func TestAFullStateRefusesAndForgetsNothing(t *testing.T) {
	state := &aae.MemoryState{MaxEntries: 2}
	take := func(at time.Duration, key, member string) ([]int, error) {
		return state.Take(t.Context(), noon.Add(at), []aae.Claim{{Key: key, Member: member, Limit: 1, Expires: noon.Add(at + time.Hour)}})
	}
	_, err1 := take(0, "a", "")
	_, err2 := take(0, "b", "member")
	require.NoError(t, err1)
	require.NoError(t, err2)
	_, err := take(0, "c", "")
	assert.ErrorIs(t, err, aae.ErrStateFull)
	counts, err := take(0, "a", "")
	assert.NoError(t, err)
	assert.Equal(t, []int{1}, counts)
	_, err = take(0, "b", "member")
	assert.NoError(t, err, "a member that has a place needs no room")
	_, err = take(time.Hour, "c", "")
	assert.NoError(t, err)
}

func TestNobodyFillsTheStateForTheOthers(t *testing.T) {
	w := newWorld(t)
	v := w.verifier(func(c *aae.Config) { c.State = &aae.MemoryState{MaxEntries: 60} })
	gate := w.gate(func(c *aae.GateConfig) { c.Verifier = v })
	fill := func(call func() error) {
		for range 61 {
			if err := call(); err != nil {
				require.ErrorIs(t, err, aae.ErrStateFull)
				return
			}
		}
		t.Fatal("the state never refused")
	}
	many := func(c *aae.Terms) { c.Mandate.Delegation.MaxSubAgents = 1000 }
	rogue, honest := w.grant(w.top(), many), w.grant(w.top(), many)

	fill(func() error { return w.grant(rogue, singleUse(true)).book(v, "") }) // a new key each time
	denied(t, serve(gate, "POST", "/book", "", w.headers(rogue, hotelURL, hotelURL+"/book", "")), 503, aae.Unavailable)

	helper := w.grant(honest)
	fill(func() error {
		_, err := helper.call(v, aae.Call{Reserve: true})
		return err
	})
	for _, h := range []*holder{honest, w.grant(honest), w.grant(w.top())} {
		assert.Equal(t, 200, serve(gate, "POST", "/book", "", w.headers(h, hotelURL, hotelURL+"/book", "")).Code)
	}
}

func TestOnePrincipalOfTwoCannotFillTheState(t *testing.T) {
	w := newWorld(t)
	other := w.top()
	other.Signer = w.signer()
	v := w.verifier(func(c *aae.Config) {
		c.State, c.Principals = &aae.MemoryState{MaxEntries: 20}, append(c.Principals, other.DID())
	})
	for range 20 {
		_ = w.grant(other, singleUse(true)).book(v, "")
	}
	expect(t, aae.Unavailable, w.grant(other, singleUse(true)).book(v, ""))
	expect(t, aae.Allowed, w.grant(w.top(), singleUse(true)).book(v, ""))
}
