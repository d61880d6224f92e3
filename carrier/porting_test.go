package carrier_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
)

// proofFor is the agent's proof for a carrier.
func (p *peer) proofFor(s *site, nation string) carrier.KeyProof {
	proof, err := carrier.IssueKeyProof(p.PrivateKey, s.Route().Carrier, nation, s.now())
	require.NoError(s.t, err)
	return proof
}

// join enrols the agent's key and number at a carrier.
func (p *peer) join(s *site) *peer {
	sim, err := s.EnrollKey(s.t.Context(), p.proofFor(s, p.Number.Nation()), signedOnly)
	require.NoError(s.t, err)
	sim.PrivateKey = p.PrivateKey
	return s.adopt(sim)
}

func TestAnAgentLeavesWithItsNumber(t *testing.T) {
	withRegistry(t, func(t *testing.T, reg *numberRegistry) {
		alpha, beta := reg.net.start(t, reg.config("alpha.example")), reg.net.start(t, reg.config("beta.example"))
		alice, old := alpha.poller(signedOnly), alpha.poller(signedOnly)
		waiting := alice.send(old, text("1")).is(480).task()
		reg.binds(t, 2*time.Second, alice, old)

		// The new carrier binds the number before the old one has let go of it.
		bob := old.join(beta)
		reg.binds(t, 2*time.Second, alice, bob)
		require.NoError(t, alpha.PortOut(t.Context(), old.Number))
		assert.ErrorIs(t, alpha.PortOut(t.Context(), old.Number), carrier.ErrNotFound)
		reg.skipped.Add(int64(24 * time.Hour))
		reg.binds(t, time.Minute, alice, bob)
		assert.Empty(t, alpha.Warnings())
		assert.Equal(t, "failed", alice.get(alice, "/tasks/"+waiting).text("status"))

		relayed := alice.send(bob, text("2")).is(480).task()
		assert.Equal(t, []string{relayed}, bob.inbox().each("id"))
		old.get(old, "/tasks").is(404)
		bob.send(alice, text("3")).is(480)
		assert.Equal(t, []string{"A"}, alice.inbox().each("attestation"))

		// The old carrier does not vouch for a key that the new one has withdrawn.
		require.NoError(t, beta.Retire(t.Context(), bob.Number))
		reg.binds(t, time.Minute, alice)
		old.send(alice, text("4")).is(403)
		alice.send(old, text("4")).is(404)
	})
}

func TestRetiringANumberThatLeftEndsItsStreams(t *testing.T) {
	withRegistry(t, func(t *testing.T, reg *numberRegistry) {
		alpha, beta := reg.net.start(t, reg.config("alpha.example")), reg.net.start(t, reg.config("beta.example"))
		alice, bob := alpha.poller(signedOnly), alpha.poller(signedOnly)
		require.NoError(t, alpha.PortOut(t.Context(), bob.Number))
		reg.binds(t, 2*time.Second, alice, bob.join(beta))
		stream := later(func() result { return bob.subscribe(alice, text("1")) })
		require.NoError(t, alpha.Retire(t.Context(), bob.Number))
		alice.reply("1", "").is(200)
		assert.NotContains(t, stream().raw, `"reply"`)
	})
}

func TestLeavingEndsWaitingRequests(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		claim := later(func() result { return alice.post(alice, "/tasks/claim", `{"wait":50}`) })
		stream := later(func() result { return alice.subscribe(bob, text("1")) })
		require.NoError(t, s.PortOut(t.Context(), alice.Number))
		claim().is(410)
		bob.reply("1", "").is(200)
		assert.NotContains(t, stream().raw, `"reply"`)
	})
}

func TestAnAgentReturnsOnlyWithANewProof(t *testing.T) {
	withRegistry(t, func(t *testing.T, reg *numberRegistry) {
		s := reg.net.start(t, reg.config("alpha.example"))
		bob := s.poller(none)
		require.NoError(t, s.PortOut(t.Context(), bob.Number))
		used := bob.proofFor(s, "SOLR")
		bob = bob.join(s)
		reg.binds(t, 2*time.Second, bob)
		require.NoError(t, s.PortOut(t.Context(), bob.Number))
		reg.binds(t, 2*time.Second)

		_, err := s.EnrollKey(t.Context(), used, none)
		assert.ErrorIs(t, err, carrier.ErrBadProof)
		bob.join(s).heartbeat()
	})
}

func TestAWithdrawnKeyNeverComesBack(t *testing.T) {
	withRegistry(t, func(t *testing.T, reg *numberRegistry) {
		cfg := reg.config("alpha.example")
		cfg.UnlistedNationsOpen = true
		alpha, beta := reg.net.start(t, cfg), reg.net.start(t, reg.config("beta.example"))
		for _, nation := range []string{"AAAA", "SOLQ", "ZZZZ"} {
			sim, err := alpha.Enroll(t.Context(), nation, none)
			require.NoError(t, err)
			require.NoError(t, alpha.Retire(t.Context(), sim.Number))
		}
		alice, retired, reissued, left := alpha.poller(none), alpha.poller(none), alpha.poller(none), alpha.poller(none)
		require.NoError(t, alpha.Retire(t.Context(), retired.Number))
		_, err := alpha.Reissue(t.Context(), reissued.Number)
		require.NoError(t, err)
		require.NoError(t, alpha.PortOut(t.Context(), left.Number))
		require.NoError(t, alpha.Retire(t.Context(), left.Number))

		for _, stolen := range []*peer{retired, reissued, left} {
			assert.ErrorIs(t, alpha.PortOut(t.Context(), stolen.Number), carrier.ErrRetired)
			for _, nation := range []string{"SOLR", "LUNA"} {
				_, err := alpha.EnrollKey(t.Context(), stolen.proofFor(alpha, nation), none)
				assert.ErrorIs(t, err, carrier.ErrRetired)
			}
			thief := stolen.join(beta)
			pass(2 * time.Second)
			thief.send(alice, text("1")).is(401)
			alice.send(thief, text("1")).is(410)
		}
		alice.join(beta) // a key in good standing is not caught by the others' retirement
	})
}
