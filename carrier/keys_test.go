package carrier_test

import (
	"bytes"
	"crypto"
	"log/slog"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// rotate gives the running carrier a new key, and returns the old one.
func (s *site) rotate() moltprotocol.PublicKey {
	old, next := s.cfg.Certificate.CarrierKey, config(s.cfg.Certificate.Carrier)
	require.NoError(s.t, s.cfg.RotateKey(next.Key, next.Certificate))
	require.NoError(s.t, s.UseKeys(s.cfg))
	return old
}

func (p *peer) refresh() {
	var renewal moltsim.Renewal
	require.NoError(p.s.t, strictjson.Unmarshal([]byte(p.get(p, "/certificates").is(200).raw), &renewal))
	var err error
	p.Profile, err = p.Renew(renewal)
	require.NoError(p.s.t, err)
}

func (p *peer) confirm(key moltprotocol.PublicKey) result {
	return p.post(p, "/carrier-key", `{"carrier_public_key":"`+key.String()+`"}`)
}

// verifies reports whether a key verifies a delivery: in this SDK, and in software that reads only the first signature.
func (d delivery) verifies(key moltprotocol.PublicKey) (here, elsewhere bool) {
	to := moltprotocol.Receiver{Number: d.Receiver, Carrier: d.Carrier, CarrierKey: key}
	_, errHere := moltprotocol.VerifyDelivery(d.header, []byte(d.raw), to, d.Time)
	plain := d.header.Clone()
	plain.Del(moltprotocol.HeaderIdentityCosigned)
	_, errElsewhere := moltprotocol.VerifyDelivery(plain, []byte(d.raw), to, d.Time)
	return errHere == nil, errElsewhere == nil
}

func TestEveryMoltSIMOutlivesARotation(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		check := func(to *peer, id string, first moltprotocol.PublicKey, others map[moltprotocol.PublicKey]bool) {
			t.Helper()
			alice.send(to, text(id)).is(200)
			got := to.delivery()
			_, elsewhere := got.verifies(first)
			assert.True(t, elsewhere, "the agent's own key signs first")
			for key, want := range others {
				here, _ := got.verifies(key)
				assert.Equal(t, want, here)
			}
		}
		first := s.rotate()
		carol := s.online(none)
		second := s.rotate()
		third := s.cfg.Certificate.CarrierKey
		check(bob, "1", first, map[moltprotocol.PublicKey]bool{second: true, third: true})
		check(carol, "2", second, map[moltprotocol.PublicKey]bool{third: true})

		number := bob.Number
		bob.refresh()
		assert.Equal(t, number, bob.Number)
		check(bob, "3", first, map[moltprotocol.PublicKey]bool{third: true})
		bob.confirm(bob.PublicKey).is(409)
		bob.post(bob, "/carrier-key", `{}`).is(400)
		alice.post(bob, "/carrier-key", `{"carrier_public_key":"`+third.String()+`"}`).is(403)
		bob.confirm(third).is(200)
		check(bob, "4", third, map[moltprotocol.PublicKey]bool{first: true})

		require.NoError(t, s.cfg.WithdrawKey(second))
		require.NoError(t, s.UseKeys(s.cfg))
		carol.refresh()
		carol.confirm(second).is(409)
		check(carol, "5", third, map[moltprotocol.PublicKey]bool{first: true, second: false})
	})
}

func TestAPeerThatPinnedTheOldKeyFollows(t *testing.T) {
	twoSites(t, nil, func(t *testing.T, alpha, beta *site) {
		alice, bob := alpha.poller(signedOnly), beta.online(signedOnly)
		alpha.rotate()
		alice.send(bob, text("1")).is(200)
		assert.Equal(t, alice.Number, bob.delivery().Caller)

		// The root's certificate alone does not get a new key past the pin.
		usurper := config("alpha.example")
		usurper.Store, usurper.Nations, usurper.Directory = alpha.cfg.Store, alpha.cfg.Nations, alpha.cfg.Directory
		alpha.net.start(t, usurper)
		pass(2 * time.Minute)
		assert.NotEqual(t, http.StatusOK, alice.send(bob, text("2")).status)
		assert.Empty(t, bob.deliveries())
	})
}

func TestKeysAreChecked(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		original, next, foreign := s.cfg, config("alpha.example"), config("other.example")
		refused := func(want string, err error) {
			t.Helper()
			assert.ErrorIs(t, err, carrier.ErrMalformed)
			assert.ErrorContains(t, err, want)
		}
		refused("other.example", s.cfg.RotateKey(foreign.Key, foreign.Certificate))
		refused("another key", s.cfg.RotateKey(foreign.Key, next.Certificate))
		refused("itself", s.cfg.RotateKey(s.cfg.Key, s.cfg.Certificate))
		refused("the Key", s.cfg.RotateKey(nil, next.Certificate))
		assert.Empty(t, s.cfg.Successions)
		refused("nothing leads", s.UseKeys(next))
		refused("other.example", s.UseKeys(foreign))

		first := s.rotate()
		refused("leads back", s.cfg.RotateKey(original.Key, original.Certificate))
		refused("nothing leads", s.UseKeys(original))
		stray := s.cfg
		stray.FormerKeys = []crypto.Signer{next.Key}
		refused("no succession leads from", s.UseKeys(stray))

		for range 7 {
			s.rotate()
		}
		refused("withdraw one", s.cfg.RotateKey(next.Key, next.Certificate))
		require.NoError(t, s.cfg.WithdrawKey(first))
		s.rotate()
	})
}

type lockedLog struct {
	sync.Mutex
	bytes.Buffer
}

func (l *lockedLog) Write(p []byte) (int, error) {
	l.Lock()
	defer l.Unlock()
	return l.Buffer.Write(p)
}

func (l *lockedLog) count(text string) int {
	l.Lock()
	defer l.Unlock()
	return strings.Count(l.String(), text)
}

func TestCertificatesWarnForThirtyDays(t *testing.T) {
	const day = 24 * time.Hour
	log, owner := new(lockedLog), moltprotocol.GenerateKey()
	var skipped atomic.Int64
	scene(t, func(cfg *carrier.Config) {
		cfg.Logger = slog.New(slog.NewTextHandler(log, nil))
		cfg.Clock = func() time.Time { return time.Now().Add(time.Duration(skipped.Load())) }
		cfg.Nations = append(cfg.Nations, carrier.Nation{
			Code: "ACME", Type: moltprotocol.NationOrg, Key: owner.PublicKey(), Delegation: delegate(*cfg, "ACME", owner, time.Now().Add(60*day)),
		})
	}, func(t *testing.T, s *site) {
		skip := func(d time.Duration) {
			skipped.Add(int64(d))
			pass(20 * time.Minute)
		}
		agent := s.poller(none)
		skip(time.Until(s.cfg.Certificate.ExpiresAt) - 30*day - time.Hour)
		assert.Empty(t, s.Warnings())
		skip(time.Hour)
		skip(time.Hour)
		assert.Len(t, s.Warnings(), 1)
		assert.Equal(t, 1, log.count("certificate expires at"))
		skip(day)
		assert.Equal(t, 2, log.count("certificate expires at"))

		skip(30 * day)
		assert.Equal(t, 1, log.count("certificate expired at"))
		assert.Equal(t, 1, log.count("delegation of the nation ACME expires at"))
		assert.NoError(t, s.Ready(t.Context()))
		_, err := carrier.New(s.cfg)
		assert.ErrorIs(t, err, certchain.ErrExpired)
		s.cfg.AllowExpiredCertificate = true
		restarted, err := carrier.New(s.cfg)
		require.NoError(t, err)
		_, err = restarted.Enroll(t.Context(), "SOLR", none)
		assert.ErrorIs(t, err, certchain.ErrExpired)
		assert.NoError(t, restarted.Retire(t.Context(), agent.Number))
	})
}
