package moltua_test

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

// A rekeying is a fake carrier that changes its key.
type rekeying struct {
	*fake
	sim     *moltsim.Profile
	keys    []moltprotocol.PrivateKey
	renewal atomic.Pointer[moltsim.Renewal]
	sent    int
}

func newRekeying() *rekeying {
	c := &rekeying{keys: []moltprotocol.PrivateKey{moltprotocol.GenerateKey()}}
	c.sim = must(moltsim.Issue(moltsim.Profile{Carrier: "carrier.example", CallBase: "https://carrier.example"}, "SOLR", c.keys[0], time.Now()))
	c.fake = newFake(func(w http.ResponseWriter, r *http.Request, _ string) {
		if strings.HasSuffix(r.URL.Path, "/certificates") {
			respond(w, "200 "+string(must(json.Marshal(c.renewal.Load()))))
		} else {
			respond(w, page())
		}
	})
	c.publish(c.keys[0], nil)
	return c
}

func (c *rekeying) publish(key moltprotocol.PrivateKey, successions []certchain.Succession, inForce ...moltprotocol.PublicKey) {
	c.renewal.Store(&moltsim.Renewal{
		Registration: must(certchain.IssueRegistration(*c.sim.Registration, key)),
		Certificate: must(certchain.IssueCarrier(certchain.CarrierCertificate{
			Carrier: c.sim.Carrier, CarrierKey: key.PublicKey(), Issuer: "root.example", IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
		}, key)),
		Successions: successions, FormerKeys: inForce,
	})
}

// rotate takes a new key, and keeps only the given ones in force beside it.
func (c *rekeying) rotate(inForce ...moltprotocol.PublicKey) {
	old, next := c.keys[len(c.keys)-1], moltprotocol.GenerateKey()
	succession := must(certchain.IssueSuccession(certchain.Succession{Carrier: c.sim.Carrier, To: next.PublicKey(), IssuedAt: time.Now()}, old))
	c.keys = append(c.keys, next)
	c.publish(next, append(c.renewal.Load().Successions, succession), inForce...)
}

// deliver returns the status with which the agent answers a delivery that only key has signed.
func (c *rekeying) deliver(t *testing.T, agent *moltua.Agent, key moltprotocol.PrivateKey) int {
	c.sent++
	body := fmt.Sprintf(`{"id":"%d","message":{"role":"user","parts":[{"type":"text","text":"hi"}]}}`, c.sent)
	r, w := httptest.NewRequest(http.MethodPost, "/", strings.NewReader(body)), httptest.NewRecorder()
	id := moltprotocol.Identity{Carrier: c.sim.Carrier, Attestation: moltprotocol.AttestationC, Receiver: c.sim.Number}
	require.NoError(t, moltprotocol.SignDelivery(r.Header, id, []byte(body), key))
	agent.ServeHTTP(w, r)
	return w.Code
}

func TestAnAgentFollowsItsCarriersKey(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newRekeying()
		agent := must(moltua.NewAgent(c.sim, func(context.Context, moltua.Delivery, moltprotocol.Task) (moltprotocol.Answer, error) {
			return moltprotocol.TextAnswer("ok"), nil
		}, c.transport()))
		go func() { assert.NoError(t, agent.Run(t.Context())) }()
		wait := func(d time.Duration) {
			time.Sleep(d)
			synctest.Wait()
		}
		wait(time.Second)

		c.rotate(c.keys[0].PublicKey())
		assert.Equal(t, 200, c.deliver(t, agent, c.keys[1]), "the first delivery under a new key")
		assert.Equal(t, 200, c.deliver(t, agent, c.keys[0]), "a replica that lags")

		c.rotate(c.keys[1].PublicKey())
		wait(5 * time.Minute)
		assert.Equal(t, 401, c.deliver(t, agent, c.keys[0]), "a withdrawn key")
		assert.Equal(t, 200, c.deliver(t, agent, c.keys[2]))

		// Neither a stranger's key nor the withdrawn one gets in by being published.
		for _, key := range []moltprotocol.PrivateKey{moltprotocol.GenerateKey(), c.keys[0]} {
			wait(time.Minute)
			c.publish(key, nil, key.PublicKey())
			before := len(c.requests("/certificates"))
			for range 20 {
				assert.Equal(t, 401, c.deliver(t, agent, key))
			}
			assert.Len(t, c.requests("/certificates"), before+1, "bad signatures share one request")
			assert.Equal(t, 200, c.deliver(t, agent, c.keys[2]))
		}
	})
}

func TestRefreshNeedsNoPrivateKey(t *testing.T) {
	c := newRekeying()
	c.rotate()
	keyless := *c.sim
	keyless.PrivateKey = moltprotocol.PrivateKey{}
	sim, err := moltua.Refresh(t.Context(), &keyless, c.transport())
	require.NoError(t, err)
	assert.Equal(t, c.keys[1].PublicKey(), sim.CarrierKey)

	for answer, want := range map[string]error{
		"404 <html>": moltua.ErrNotSupported,
		"200 <html>": moltua.ErrBadResponse,
		"200 {}":     moltsim.ErrMismatch,
	} {
		_, err := moltua.Refresh(t.Context(), c.sim, scripted(answer).transport())
		assert.ErrorIs(t, err, want, answer)
	}
	_, err = moltua.Refresh(t.Context(), nil)
	assert.ErrorIs(t, err, moltua.ErrNoProfile)
}

func TestRefreshSaysThatTheCarrierHasAnUnrelatedKey(t *testing.T) {
	c := newRekeying()
	c.publish(moltprotocol.GenerateKey(), nil)
	_, err := moltua.Refresh(t.Context(), c.sim, moltua.WithHTTPClient(&http.Client{Transport: c.fake}))
	require.ErrorIs(t, err, certchain.ErrUntrusted)
	assert.ErrorContains(t, err, "the carrier now has another key than the one in this MoltSIM")
}
