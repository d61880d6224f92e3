package moltsim_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// A keyChange is a MoltSIM, and what its carrier answers after taking a new key.
type keyChange struct {
	oldKey, newKey moltprotocol.PrivateKey
	sim            *moltsim.Profile
	renewal        moltsim.Renewal
}

func changeKey(t testing.TB) keyChange {
	c := keyChange{oldKey: moltprotocol.GenerateKey(), newKey: moltprotocol.GenerateKey()}
	var err error
	c.sim, err = moltsim.Issue(moltsim.Profile{Carrier: "carrier.example", CallBase: "https://carrier.example"}, "SOLR", c.oldKey, time.Now())
	require.NoError(t, err)
	s, err := certchain.IssueSuccession(certchain.Succession{Carrier: c.sim.Carrier, To: c.newKey.PublicKey(), IssuedAt: time.Now()}, c.oldKey)
	require.NoError(t, err)
	c.renewal = renewalBy(t, c.sim, c.newKey, time.Now())
	c.renewal.Successions = []certchain.Succession{s}
	return c
}

func renewalBy(t testing.TB, sim *moltsim.Profile, key moltprotocol.PrivateKey, at time.Time) (r moltsim.Renewal) {
	var err error
	r.Registration, err = certchain.IssueRegistration(*sim.Registration, key)
	require.NoError(t, err)
	r.Certificate, err = certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: sim.Carrier, CarrierKey: key.PublicKey(), Issuer: "root.example", IssuedAt: at, ExpiresAt: at.Add(time.Hour),
	}, moltprotocol.GenerateKey())
	require.NoError(t, err)
	return r
}

func TestRenew(t *testing.T) {
	c := changeKey(t)
	next, err := c.sim.Renew(c.renewal)
	require.NoError(t, err)
	assert.Equal(t, c.newKey.PublicKey(), next.CarrierKey)
	assert.Equal(t, c.sim.Number, next.Number)
	assert.Equal(t, c.oldKey.PublicKey(), c.sim.CarrierKey)

	stale, err := next.Renew(renewalBy(t, next, c.newKey, time.Now().Add(-time.Minute)))
	require.NoError(t, err)
	assert.Equal(t, next.CarrierCertificate, stale.CarrierCertificate)
	_, err = next.Renew(renewalBy(t, next, c.oldKey, time.Now()))
	assert.ErrorIs(t, err, moltsim.ErrMismatch, "there is no way back to the old key")

	for name, spoil := range map[string]func(*moltsim.Renewal){
		"no succession":                func(r *moltsim.Renewal) { r.Successions = nil },
		"another carrier's succession": func(r *moltsim.Renewal) { r.Successions = changeKey(t).renewal.Successions },
		"the old registration":         func(r *moltsim.Renewal) { r.Registration = *c.sim.Registration },
		"another agent's registration": func(r *moltsim.Renewal) {
			r.Registration = renewalBy(t, changeKey(t).sim, c.newKey, time.Now()).Registration
		},
		"another domain": func(r *moltsim.Renewal) { r.Certificate.Carrier = "other.example" },
		"nothing":        func(r *moltsim.Renewal) { *r = moltsim.Renewal{} },
	} {
		r := c.renewal
		spoil(&r)
		_, err := c.sim.Renew(r)
		assert.ErrorIs(t, err, moltsim.ErrMismatch, name)
	}
}

func TestReplaceLosesNothing(t *testing.T) {
	c, dir := changeKey(t), t.TempDir()
	data, err := c.sim.Reveal()
	require.NoError(t, err)
	file, link := filepath.Join(dir, "agent.json"), filepath.Join(dir, "link.json")
	require.NoError(t, os.WriteFile(file, []byte("\ufeff"+`{"claim":"outer","moltsim":{"note":"inner",`+string(data[1:])+"}\r\n"), 0o600))
	if os.Symlink(file, link) != nil {
		link = file
	}
	held, err := moltsim.Load(link)
	require.NoError(t, err)
	next, err := held.Renew(c.renewal)
	require.NoError(t, err)

	keyless := *next
	keyless.PrivateKey = moltprotocol.PrivateKey{}
	assert.ErrorContains(t, keyless.Replace(link), "would be lost")
	assert.ErrorIs(t, changeKey(t).sim.Replace(link), moltsim.ErrMismatch)
	assert.ErrorIs(t, next.Replace(filepath.Join(dir, "absent.json")), os.ErrNotExist)
	require.NoError(t, next.Replace(link))

	saved, err := moltsim.Load(file)
	require.NoError(t, err)
	assert.Equal(t, c.newKey.PublicKey(), saved.CarrierKey)
	assert.Equal(t, c.sim.PrivateKey.Reveal(), saved.PrivateKey.Reveal())
	data, err = os.ReadFile(file)
	require.NoError(t, err)
	assert.Contains(t, string(data), `"claim": "outer"`)
	assert.Contains(t, string(data), `"note": "inner"`)
}

func FuzzRenewal(f *testing.F) {
	c := changeKey(f)
	seed, err := json.Marshal(c.renewal)
	require.NoError(f, err)
	f.Add(seed)
	f.Fuzz(func(t *testing.T, data []byte) {
		var r moltsim.Renewal
		if strictjson.Unmarshal(data, &r) != nil {
			return
		}
		if next, err := c.sim.Renew(r); err == nil {
			assert.Contains(t, []moltprotocol.PublicKey{c.oldKey.PublicKey(), c.newKey.PublicKey()}, next.CarrierKey)
		}
	})
}
