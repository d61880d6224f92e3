package aae_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
)

func TestPeekChainAgreesWithTheVerifier(t *testing.T) {
	w := newWorld(t)
	may := func(actions ...string) artifact.Authorization {
		return artifact.Authorization{Actions: actions, Vertical: "moltrust/travel"}
	}
	agent, embedded := w.grant(w.top()), w.embed(w.top(), may("transact", "delegate"))
	edited := func(old, replacement string) []json.RawMessage {
		return []json.RawMessage{bytes.Replace(agent.chain[0], []byte(old), []byte(replacement), 1)}
	}
	for name, c := range map[string]struct {
		chain []json.RawMessage
		want  aae.Reason
	}{
		"one":         {agent.chain, aae.Allowed},
		"two":         {w.grant(agent).chain, aae.Allowed},
		"embedded":    {w.embed(embedded, may("transact")).chain, aae.Allowed},
		"none":        {nil, aae.CredentialMissing},
		"too long":    {slices.Repeat(agent.chain, 9), aae.DelegationInvalid},
		"no object":   {[]json.RawMessage{[]byte("7")}, aae.Malformed},
		"other type":  {edited(`"AgentAuthorizationEnvelope"`, `"Draft"`), aae.Malformed},
		"two ends":    {edited(`{`, `{"validUntil":"2099-01-01T00:00:00Z",`), aae.Malformed},
		"no start":    {edited(`"issuanceDate"`, `"issued"`), aae.Malformed},
		"wider":       {w.grant(agent, func(t *aae.Terms) { t.Mandate.AllowedActions = []string{"**"} }).chain, aae.DelegationInvalid},
		"mixed":       {w.grant(embedded).chain, aae.DelegationInvalid},
		"more action": {w.embed(embedded, may("endorse")).chain, aae.DelegationInvalid},
		"unrelated":   {slices.Concat(agent.chain, w.grant(w.top()).chain), aae.DelegationInvalid},
	} {
		t.Run(name, func(t *testing.T) {
			links, err := w.verifier().VerifyChain(t.Context(), c.chain)
			expect(t, c.want, err)
			peeked, err := aae.PeekChain(c.chain)
			expect(t, c.want, err)
			require.Len(t, peeked, len(links))
			for i, link := range links {
				assert.Equal(t, link.ID, peeked[i].ID)
				assert.Equal(t, link.Envelope.Terms(), peeked[i].Envelope.Terms())
				assert.Equal(t, link.Authorization != nil, peeked[i].Vertical == "moltrust/travel")
			}
		})
	}

	forged := bytes.Replace(agent.chain[0], []byte(`"book"`), []byte(`"steal"`), 1)
	peeked, err := aae.PeekChain([]json.RawMessage{forged})
	require.NoError(t, err, "no signature is checked")
	assert.Contains(t, peeked[0].Envelope.Terms().Mandate.AllowedActions, "steal")
}

func TestAPeekedCredentialKeepsItsOwnDates(t *testing.T) {
	w := newWorld(t)
	agent := w.embed(w.top(), artifact.Authorization{Actions: []string{"transact"}, Vertical: "moltrust/travel", IssuedAt: noon, ExpiresAt: noon.Add(time.Minute)})
	peeked, err := aae.PeekChain(agent.chain)
	require.NoError(t, err)
	for after, want := range map[time.Duration]aae.Reason{0: aae.Allowed, time.Minute: aae.CredentialExpired, -time.Minute: aae.NotYetValid} {
		r := aae.Request{Time: noon.Add(after), Holder: agent.DID(), Action: "book"}
		assert.Equal(t, want, peeked[0].EvaluateAsIfGenuine(r).Reason, after)
		assert.True(t, peeked[0].Envelope.Evaluate(r).Allowed(), after)
	}
	assert.Equal(t, aae.Malformed, aae.Unverified{}.EvaluateAsIfGenuine(aae.Request{}).Reason)

	ending := bytes.Replace(agent.chain[0], []byte(`"proof":{`), []byte(`"proof":{"expires":"`+noon.Format(time.RFC3339)+`",`), 1)
	peeked, err = aae.PeekChain([]json.RawMessage{ending})
	require.NoError(t, err)
	assert.Equal(t, "proof.expires", peeked[0].EvaluateAsIfGenuine(aae.Request{Time: noon, Holder: agent.DID(), Action: "book"}).Rule)
}

func TestAPeekedCredentialDeniesWhatItsVerifierDenies(t *testing.T) {
	w := newWorld(t)
	may := func(constraints string, actions ...string) artifact.Authorization {
		return artifact.Authorization{Actions: actions, Vertical: "moltrust/travel", Constraints: json.RawMessage(constraints)}
	}
	const rule = `{"seats":2}`
	for name, c := range map[string]struct {
		agent *holder
		want  aae.Reason
	}{
		"transact":          {w.embed(w.top(), may("", "transact")), aae.Allowed},
		"all":               {w.embed(w.top(), may("{ }", artifact.ActionAll)), aae.Allowed},
		"another action":    {w.embed(w.top(), may("", "endorse")), aae.ActionNotPermitted},
		"a narrower child":  {w.embed(w.embed(w.top(), may("", "transact", "delegate", "endorse")), may("", "endorse")), aae.ActionNotPermitted},
		"constraints":       {w.embed(w.top(), may(rule, "transact")), aae.ActionNotPermitted},
		"constraints above": {w.embed(w.embed(w.top(), may(rule, "transact", "delegate")), may("", "transact")), aae.ActionNotPermitted},
	} {
		t.Run(name, func(t *testing.T) {
			refusal := c.agent.book(w.verifier(func(c *aae.Config) { c.Vertical = "moltrust/travel" }), "")
			expect(t, c.want, refusal)
			peeked, err := aae.PeekChain(c.agent.chain)
			require.NoError(t, err)
			got := peeked[len(peeked)-1].EvaluateAsIfGenuine(aae.Request{Time: noon, Holder: c.agent.DID(), Action: "book"})
			assert.Equal(t, c.want, got.Reason)
			if denial := (*aae.Denial)(nil); errors.As(refusal, &denial) {
				assert.Equal(t, denial.Decision, got)
			}
		})
	}

	// Without a vertical, it would pass for an envelope that stands alone.
	blank := bytes.Replace(w.embed(w.top(), may("", "transact")).chain[0], []byte(`"moltrust/travel"`), []byte(`""`), 1)
	_, err := aae.PeekChain([]json.RawMessage{blank})
	expect(t, aae.Malformed, err)
}

func FuzzPeekChain(f *testing.F) {
	w := newWorld(f)
	f.Add([]byte(w.grant(w.top()).chain[0]))
	f.Add([]byte(w.embed(w.top(), artifact.Authorization{Actions: []string{"transact"}, Vertical: "moltrust/travel"}).chain[0]))
	f.Fuzz(func(t *testing.T, data []byte) {
		peeked, err := aae.PeekChain([]json.RawMessage{data})
		if err != nil {
			require.ErrorAs(t, err, new(*aae.Denial))
			return
		}
		require.False(t, peeked[0].Envelope.End().IsZero())
	})
}
