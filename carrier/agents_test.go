package carrier_test

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

func delegate(cfg carrier.Config, nation string, key moltprotocol.PrivateKey, until time.Time) *certchain.Delegation {
	d, err := certchain.IssueDelegation(certchain.Delegation{
		Nation: nation, Carrier: cfg.Certificate.Carrier, CarrierKey: cfg.Certificate.CarrierKey, IssuedAt: time.Now(), ExpiresAt: until,
	}, key)
	if err != nil {
		panic(err)
	}
	return &d
}

func TestNewRefusesABadConfig(t *testing.T) {
	key := moltprotocol.GenerateKey()
	nation := func(n ...carrier.Nation) func(*carrier.Config) { return func(c *carrier.Config) { c.Nations = n } }
	for want, damage := range map[string]func(*carrier.Config){
		"the Key":          func(c *carrier.Config) { *c = carrier.Config{} },
		"another key":      func(c *carrier.Config) { c.Key = key },
		"did not sign":     func(c *carrier.Config) { c.Root.Key = key.PublicKey() },
		"held until":       func(c *carrier.Config) { c.Clock = func() time.Time { return time.Now().AddDate(1, 0, 0) } },
		"a Store":          func(c *carrier.Config) { c.Store = new(carrier.Store) },
		"negative":         func(c *carrier.Config) { c.Retention = -1 },
		"http or https":    func(c *carrier.Config) { c.CallBase = "alpha.example" },
		"query":            func(c *carrier.Config) { c.CallBase += "?" },
		"neither a":        func(c *carrier.Config) { c.BlockedCallers = []string{"SPAM"} },
		"is no CIDR range": func(c *carrier.Config) { c.BlockedNetworks = []netip.Prefix{{}} },
		"as plain IPv4": func(c *carrier.Config) {
			c.BlockedNetworks = []netip.Prefix{netip.MustParsePrefix("::ffff:192.0.2.0/120")}
		},
		"in capitals":        func(c *carrier.Config) { c.Directory = carrier.StaticDirectory{"luna": {}} },
		"entry LUNA must":    func(c *carrier.Config) { c.Directory = carrier.StaticDirectory{"LUNA": {}} },
		"has no domain":      func(c *carrier.Config) { c.Directory = carrier.StaticDirectory{"LUNA": {CallBase: "http://h"}} },
		"the directory must": func(c *carrier.Config) { c.Directory = carrier.HTTPDirectory{} },
		"four":               nation(carrier.Nation{Code: "solr"}),
		"twice":              nation(carrier.Nation{Code: "SOLR"}, carrier.Nation{Code: "SOLR"}),
		"want open":          nation(carrier.Nation{Code: "SOLR", Type: "Org"}),
		"its owner's key":    nation(carrier.Nation{Code: "SOLR", Type: moltprotocol.NationCarrier}),
		"has an owner":       nation(carrier.Nation{Code: "SOLR", Key: key.PublicKey()}),
		"for the carrier": nation(carrier.Nation{
			Code: "SOLR", Type: moltprotocol.NationOrg, Key: key.PublicKey(), Delegation: delegate(config("beta.example"), "SOLR", key, time.Time{}),
		}),
	} {
		cfg := config("alpha.example")
		damage(&cfg)
		_, err := carrier.New(cfg)
		require.ErrorIs(t, err, carrier.ErrMalformed, want)
		assert.ErrorContains(t, err, want)
	}
	_, err := carrier.NewSQLStore(t.Context(), nil)
	assert.ErrorContains(t, err, "no database")
}

func TestTheZeroCarrierRefuses(t *testing.T) {
	for _, c := range []*carrier.Carrier{nil, {}} {
		_, err := c.Enroll(t.Context(), "SOLR", none)
		assert.Error(t, err)
		_, err = c.EnrollKey(t.Context(), carrier.KeyProof{}, none)
		assert.Error(t, err)
		assert.Error(t, c.Retire(t.Context(), moltnumber.Number{}))
		assert.Error(t, c.Run(t.Context()))
		assert.Zero(t, c.Route())
		for _, err := range c.Agents(t.Context()) {
			assert.Error(t, err)
		}
		w := httptest.NewRecorder()
		c.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		assert.Equal(t, 500, w.Code)
	}
}

func TestEnrolmentNeedsADelegation(t *testing.T) {
	key := moltprotocol.GenerateKey()
	scene(t, func(cfg *carrier.Config) {
		cfg.Nations = append(cfg.Nations, carrier.Nation{Code: "TEST"},
			carrier.Nation{Code: "ACME", Type: moltprotocol.NationOrg, Key: key.PublicKey(), Delegation: delegate(*cfg, "ACME", key, time.Now().Add(time.Minute))},
			carrier.Nation{Code: "OURS", Type: moltprotocol.NationCarrier, Key: key.PublicKey(), Delegation: delegate(*cfg, "OURS", key, time.Time{})},
			carrier.Nation{Code: "ELSE", Type: moltprotocol.NationOrg, Key: key.PublicKey()})
	}, func(t *testing.T, s *site) {
		sim, err := s.Enroll(t.Context(), "ACME", carrier.Settings{Policy: moltprotocol.PolicyPublic, Webhook: "http://hidden.example", PushURL: "http://hidden.example"})
		require.NoError(t, err)
		got := s.do(s.request(http.MethodGet, "/"+sim.Number.String()+"/.well-known/agent-card.json", "")).is(200)
		assert.NotContains(t, got.raw, "hidden")
		card, err := moltprotocol.ParseCard([]byte(got.raw))
		require.NoError(t, err)
		document, err := certchain.Parse[certchain.CarrierDocument]([]byte(s.do(s.request(http.MethodGet, card.Molt.CarrierCertificateURL, "")).raw))
		require.NoError(t, err)
		chain, err := certchain.ChainFromCard(card, document.Certificate)
		require.NoError(t, err)
		assert.Equal(t, sim.Registration.Signature, chain.Registration.Signature)
		trust := certchain.Trust{Roots: []certchain.Root{s.cfg.Root}, Nations: []certchain.Nation{{Code: "ACME", Type: moltprotocol.NationOrg, Key: key.PublicKey()}}}
		_, err = trust.Verify(chain, time.Now())
		require.NoError(t, err)

		pass(61 * time.Second)
		for _, nation := range []string{"ACME", "ELSE", "TEST", "NONE", "solr", ""} {
			_, err := s.Enroll(t.Context(), nation, none)
			assert.ErrorIs(t, err, carrier.ErrNation, nation)
		}
		_, err = s.Reissue(t.Context(), sim.Number)
		assert.ErrorIs(t, err, certchain.ErrExpired)
		_, err = s.Enroll(t.Context(), "OURS", none)
		require.NoError(t, err)
		assert.Len(t, s.do(s.request(http.MethodGet, "http://alpha.example"+certchain.NationPath, "")).at("nations").v, 1)
	})
}

func TestSettingsAreChecked(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		for _, settings := range []carrier.Settings{
			{Policy: "Public"}, {DirectPolicy: "never"}, {ForwardWhen: "busy"}, {MaxCalls: -1}, {Allowed: []moltnumber.Number{{}}},
			{Skills: []moltprotocol.Skill{{}}}, {BlockedCallers: []string{"SOLR*-1"}}, {Description: strings.Repeat("x", 70_000)},
			{Webhook: "ftp://secret"}, {Webhook: "http://u:secret@h"}, {PushURL: "http://h/\nsecret"}, {PushURL: "http://h/" + strings.Repeat("secret", 400)},
		} {
			_, err := s.Enroll(t.Context(), "SOLR", settings)
			require.ErrorIs(t, err, carrier.ErrMalformed)
			assert.NotContains(t, err.Error(), "secret")
		}
		sim, err := s.Enroll(t.Context(), "SOLR", none)
		require.NoError(t, err)
		s.anonymous(s.adopt(sim), text("1")).is(403)
		assert.ErrorIs(t, s.Update(t.Context(), sim.Number, nil), carrier.ErrMalformed)
	})
}

func TestOwnKeys(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		key := moltprotocol.GenerateKey()
		prove := func(key moltprotocol.PrivateKey, domain, nation string, age time.Duration) carrier.KeyProof {
			proof, err := carrier.IssueKeyProof(key, domain, nation, time.Now().Add(-age))
			require.NoError(t, err)
			return proof
		}
		good := prove(key, "alpha.example", "SOLR", time.Hour)
		stolen := prove(moltprotocol.GenerateKey(), "alpha.example", "SOLR", time.Hour)
		stolen.Key, stolen.Number = good.Key, good.Number
		for _, proof := range []carrier.KeyProof{
			{}, stolen, prove(key, "beta.example", "SOLR", 0), prove(key, "alpha.example", "SOLR", 25*time.Hour), prove(key, "alpha.example", "SOLR", -time.Hour),
		} {
			_, err := s.EnrollKey(t.Context(), proof, none)
			assert.ErrorIs(t, err, carrier.ErrBadProof)
		}
		sim, err := s.EnrollKey(t.Context(), good, none)
		require.NoError(t, err)
		assert.True(t, sim.PrivateKey.IsZero())
		_, err = s.EnrollKey(t.Context(), good, none)
		assert.ErrorIs(t, err, carrier.ErrExists)

		other := s.poller(none)
		for _, number := range []moltnumber.Number{other.Number, sim.Number} {
			_, err = s.ReissueKey(t.Context(), number, good)
			assert.ErrorIs(t, err, carrier.ErrExists)
		}
		_, err = s.ReissueKey(t.Context(), other.Number, prove(key, "alpha.example", "LUNA", 0))
		assert.ErrorIs(t, err, carrier.ErrBadProof)
		require.NoError(t, s.Retire(t.Context(), sim.Number))
		_, err = s.ReissueKey(t.Context(), other.Number, good)
		assert.ErrorIs(t, err, carrier.ErrRetired)

		_, err = carrier.IssueKeyProof(nil, "alpha.example", "SOLR", time.Now())
		assert.Error(t, err)
	})
}

func TestReissueAndRetire(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, old := s.poller(none), s.poller(carrier.Settings{Name: "Bob"})
		id := alice.send(old, text("1")).is(480).task()
		sim, err := s.Reissue(t.Context(), old.Number)
		require.NoError(t, err)
		bob := s.adopt(sim)
		alice.send(old, text("2")).is(410)
		old.send(alice, text("2")).is(401)
		assert.Equal(t, []string{id}, bob.inbox().each("id"))
		got, err := s.Agent(t.Context(), bob.Number)
		require.NoError(t, err)
		assert.Equal(t, []any{old.AgentID, "Bob", true}, []any{got.ID, got.Settings.Name, got.Online})

		require.NoError(t, s.Retire(t.Context(), bob.Number))
		assert.ErrorIs(t, s.Retire(t.Context(), bob.Number), carrier.ErrRetired)
		pass(0)
		assert.Equal(t, "agent_retired", alice.get(alice, "/tasks/"+id).text("lastError"))
		var left []moltnumber.Number
		for a, err := range s.Agents(t.Context()) {
			require.NoError(t, err)
			left = append(left, a.Number)
		}
		assert.Equal(t, []moltnumber.Number{alice.Number}, left)
	})
}

func TestImportAgents(t *testing.T) {
	scene(t, nil, func(t *testing.T, old *site) {
		alice, bob, gone := old.poller(none), old.poller(none), old.poller(none)
		require.NoError(t, old.Retire(t.Context(), gone.Number))
		cfg := old.cfg
		cfg.Store = carrier.NewMemoryStore()
		s := old.net.start(t, cfg)
		for _, want := range []int{2, 0} {
			copied, err := cfg.Store.ImportAgents(t.Context(), old.cfg.Store)
			require.NoError(t, err)
			assert.Equal(t, want, copied)
			_ = s.Retire(t.Context(), bob.Number)
		}
		alice.heartbeat()
		alice.send(bob, text("1")).is(410)
		alice.send(gone, text("1")).is(410)
		_, err := cfg.Store.ImportAgents(t.Context(), nil)
		assert.ErrorIs(t, err, carrier.ErrMalformed)
	})
}

func TestAnAgentPublishesSkillsUnderItsKey(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(carrier.Settings{Skills: []moltprotocol.Skill{{ID: "book", Name: "Owner's"}}})
		names := func(p *peer) []string { return alice.get(p, "/agent.json").is(200).at("skills").each("name") }
		const two = `{"skills":[{"id":"book","name":"Agent's"},{"id":"quote"}]}`
		alice.post(bob, "/skills", two).is(403)
		bob.post(bob, "/skills", two).is(200)
		long := func(n int) string { return `{"skills":[{"id":"x","description":"` + strings.Repeat("x", n) + `"}]}` }
		for _, bad := range []string{`{}`, `{"skills":[{"name":"no id"}]}`, `{"skills":"book"}`, long(33_000)} {
			bob.post(bob, "/skills", bad).is(400)
		}
		assert.Equal(t, []string{"Owner's", "quote"}, names(bob))
		bob.post(bob, "/skills", `{"skills":[]}`).is(200)
		assert.Equal(t, []string{"Owner's"}, names(bob))

		// The owner's settings keep all their room, and a change of them keeps the skills.
		bob.post(bob, "/skills", long(32_000)).is(200)
		bob.set(func(s *carrier.Settings) { s.Description = strings.Repeat("x", 60_000) })
		assert.Equal(t, []string{"Owner's", "x"}, names(bob))

		sim, err := s.Reissue(t.Context(), bob.Number)
		require.NoError(t, err)
		assert.Equal(t, []string{"Owner's"}, names(s.adopt(sim)))
	})
}
