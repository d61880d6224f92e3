package registry_test

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"encoding/json"
	"fmt"
	"net/http"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

const smallShare = 8 << 10

func withSmallShare(c *registry.Config) { c.DailyShare = smallShare }

// untilRefused repeats a write, and returns how often it was taken and why it then was not.
func untilRefused(t *testing.T, write func(i int) error) (taken int, err error) {
	t.Helper()
	for ; taken < 100; taken++ {
		if err := write(taken); err != nil {
			return taken, err
		}
	}
	require.Fail(t, "there is no limit")
	return taken, nil
}

func TestEveryWriteCountsAgainstTheDailyShare(t *testing.T) {
	w, ctx := newWorld(t, withSmallShare), t.Context()
	other, partner := w.replica(), w.agent()
	refs := map[string]string{}
	for name, write := range map[string]func(c *registry.Client, a agent) error{
		"endorsement": func(c *registry.Client, a agent) error {
			return c.SubmitEndorsement(ctx, w.endorsement(a.Signer, partner.DID()))
		},
		"proof": func(c *registry.Client, a agent) error {
			return c.SubmitProof(ctx, w.proof(a.Signer, partner.Signer, true))
		},
		"envelope": func(c *registry.Client, a agent) error { return errorOf(c.SubmitEnvelope(ctx, w.envelope(partner, a))) },
		"verdict": func(c *registry.Client, a agent) error {
			if refs[a.DID()] == "" {
				refs[a.DID()] = must(c.SubmitEnvelope(ctx, w.envelope(partner, a)))(t)
			}
			return errorOf(c.Evaluate(ctx, refs[a.DID()], a.DID(), book))
		},
		"edge": func(c *registry.Client, a agent) error {
			w.wait(time.Second)
			return c.Call(ctx, http.MethodPost, "/guard/api/graph/edge", w.edge(a, partner), nil)
		},
		"warning": func(c *registry.Client, a agent) error {
			check := func(kind string) error {
				request := object{"did": a.DID(), "session_id": "s", "proposed_action": object{"type": kind, "resource": "/data"}}
				return c.Call(ctx, http.MethodPost, "/guard/api/action/check", request, nil)
			}
			return cmp.Or(check("DELETE"), check("WRITE"))
		},
	} {
		a := w.agent()
		taken, err := untilRefused(t, func(int) error { return write(a.client, a) })
		refused(t, err, "429 rate_limited: 8192 bytes a day")
		assert.Positive(t, taken, name)
		assert.LessOrEqual(t, taken, smallShare/512+1, name)
		refused(t, write(other.anyone.WithAPIKey(a.apiKey), a), "429 rate_limited: "+a.DID())

		newcomer := w.agent()
		assert.NoError(t, write(newcomer.client, newcomer), "%s: nobody else's share is touched", name)
		w.wait(day / 2)
		assert.NoError(t, write(a.client, a), name)
	}
	w.endorse(partner, w.agent().DID())
}

func TestAUsedUpShare(t *testing.T) {
	w, ctx := newWorld(t, withSmallShare), t.Context()
	principal, a := w.agent(), w.agent()
	ref := must(a.client.SubmitEnvelope(ctx, w.envelope(principal, a, func(e *jws.Envelope) { e.SingleUse = true })))(t)
	first := w.endorse(a, principal.DID())
	for range 20 {
		w.refuses(w.anyone, "/skill/endorse", first, "409 duplicate")
	}
	taken, _ := untilRefused(t, func(i int) error {
		return w.anyone.SubmitEndorsement(ctx, w.endorsement(a.Signer, principal.DID(), inVertical(i)))
	})
	assert.Positive(t, taken, "those who repeat an endorsement spend nothing of its issuer's")

	header, status, _ := w.raw(http.MethodPost, "/skill/endorse", bytes.NewReader(w.endorsement(a.Signer, principal.DID())))
	require.Equal(t, http.StatusTooManyRequests, status)
	refused(t, errorOf(a.client.Evaluate(ctx, ref, a.DID(), book)), "429 rate_limited")
	assert.True(t, must(w.operator.Evaluate(ctx, ref, a.DID(), book))(t).Allowed(), "the refusal spent no single use, and the operator has no limit")
	require.NoError(t, w.anyone.Revoke(ctx, a.Signer, w.authorization(a.Signer, principal.DID()), ""))
	unlimited := w.replica(func(c *registry.Config) { c.DailyShare = -1 })
	unlimited.endorse(a, principal.DID())

	w.wait(time.Duration(must(strconv.Atoi(header.Get("Retry-After")))(t)) * time.Second)
	w.endorse(a, principal.DID())
}

func TestWhatIsKeptForGoodHasALimitForLife(t *testing.T) {
	w, ctx := newWorld(t, withSmallShare), t.Context()
	principal := w.agent()
	for name, write := range map[string]func(a agent) error{
		"reserved id": func(a agent) error {
			_, _, err := a.client.Reserve(ctx, "aae")
			return err
		},
		"sub-agent": func(a agent) error {
			sub := newSigner(t)
			return errorOf(w.anyone.Register(ctx, sub, registry.Registration{Credentials: []json.RawMessage{w.authorization(a.Signer, sub.DID())}}))
		},
		"lasting envelope": func(a agent) error {
			return errorOf(a.client.SubmitEnvelope(ctx, w.envelope(principal, a, func(e *jws.Envelope) { e.NotAfter = w.now().Add(1000 * day) })))
		},
	} {
		a := w.agent()
		taken, err := untilRefused(t, func(int) error {
			w.wait(day)
			return write(a)
		})
		refused(t, err, "409 conflict: kept for good")
		assert.Positive(t, taken, name)
		assert.NoError(t, w.anyone.Revoke(ctx, a.Signer, w.authorization(a.Signer, principal.DID()), ""), name)
	}
}

func TestRevocationsOfUnseenCredentialsAreBounded(t *testing.T) {
	w, ctx := newWorld(t, withSmallShare), t.Context()
	key := newSigner(t)
	unregistered := must(did.NewSigner(key, must(did.FromKey(key.Public().(ed25519.PublicKey)))(t)))(t)
	a := w.agent()
	for signer, want := range map[*did.Signer]int{a.Signer: 64, unregistered: 2} {
		revoke := func(i int) error {
			return w.anyone.Revoke(ctx, signer, fmt.Appendf(nil, `{"id":"urn:x:%d","issuer":%q}`, i, signer.DID()), "")
		}
		taken, err := untilRefused(t, revoke)
		refused(t, err, "409 conflict: still in force")
		assert.Equal(t, want, taken)
		assert.NoError(t, revoke(0), "a repeat adds nothing")
	}
	reserved, _, err := a.client.Reserve(ctx, "aae")
	require.NoError(t, err)
	assert.NoError(t, w.anyone.RevokeID(ctx, a.Signer, reserved, ""))
	assert.NoError(t, w.anyone.Revoke(ctx, a.Signer, w.endorse(a, w.agent().DID()), ""))
}

func TestRetentionCountsFromAnEnvelopesOrEndorsementsEnd(t *testing.T) {
	w, ctx := newWorld(t, func(c *registry.Config) { c.Retention = 365 * day }), t.Context()
	principal, a := w.agent(), w.agent()
	ref := must(a.client.SubmitEnvelope(ctx, w.envelope(principal, a, func(e *jws.Envelope) { e.NotAfter = w.now().Add(90 * day) })))(t)
	superseded, alsoRevoked := w.endorse(principal, a.DID()), w.endorse(principal, a.DID())
	w.endorse(principal, a.DID())
	require.NoError(t, w.anyone.Revoke(ctx, principal.Signer, alsoRevoked, ""))

	w.wait((90 + 365) * day)
	require.NoError(t, w.RunOnce(ctx))
	w.get(a.client, "/vc/aae/envelope/"+ref)
	assert.True(t, w.revoked(idOf(t, superseded)))

	w.wait(time.Second)
	require.NoError(t, w.RunOnce(ctx))
	w.refuses(a.client, "/vc/aae/envelope/"+ref, nil, "404 not_found")
	assert.False(t, w.revoked(idOf(t, superseded)))
	assert.True(t, w.revoked(idOf(t, alsoRevoked)), "what an issuer revoked stays revoked")
}

func TestRevokingEndorsementsKeepsNoMoreThanTheShareForGood(t *testing.T) {
	const oneRevocation = 128
	w, ctx := newWorld(t, func(c *registry.Config) { c.Retention, c.DailyShare = 365*day, oneRevocation }), t.Context()
	a, subject := w.agent(), w.agent()
	var ids []string
	for range 2 {
		w.wait(30 * day)
		id := idOf(t, w.endorse(a, subject.DID()))
		require.NoError(t, w.anyone.RevokeID(ctx, a.Signer, id, ""))
		require.True(t, w.revoked(id))
		ids = append(ids, id)
	}
	w.wait((90+365)*day + time.Second)
	require.NoError(t, w.RunOnce(ctx))
	assert.True(t, w.revoked(ids[0]))
	assert.False(t, w.revoked(ids[1]), "it expired a year ago")
}
