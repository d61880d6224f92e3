package certchain_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/testvectors"
)

func Example() {
	rootKey, carrierKey, agentKey := moltprotocol.GenerateKey(), moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
	now := time.Now()
	var chain certchain.Chain
	chain.Carrier, _ = certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: "carrier.example", CarrierKey: carrierKey.PublicKey(), Issuer: "root.example", IssuedAt: now, ExpiresAt: now.AddDate(1, 0, 0),
	}, rootKey)
	chain.Registration, _ = certchain.IssueRegistration(certchain.Registration{
		Nation: "SOLR", AgentKey: agentKey.PublicKey(), Carrier: "carrier.example", IssuedAt: now,
	}, carrierKey)
	root := certchain.Root{Issuer: "root.example", Key: rootKey.PublicKey()}

	trust := certchain.Trust{
		Roots:   []certchain.Root{root},
		Nations: []certchain.Nation{{Code: "SOLR", Type: moltprotocol.NationOpen}},
	}
	agent, err := trust.Verify(chain, time.Now())
	fmt.Println(agent.Carrier, err)

	_, err = certchain.Trust{}.Verify(chain, time.Now())
	fmt.Println(err)
	// Output:
	// carrier.example <nil>
	// certchain: carrier link: untrusted: root.example is not a trusted root
}

var (
	now                                      = time.Unix(1790694113, 0).UTC()
	rootKey, nationKey, carrierKey, agentKey = moltprotocol.GenerateKey(), moltprotocol.GenerateKey(), moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func delegation(carrier string, key moltprotocol.PublicKey, expires time.Time) certchain.Delegation {
	return must(certchain.IssueDelegation(certchain.Delegation{Nation: "ACME", Carrier: carrier, CarrierKey: key, IssuedAt: now, ExpiresAt: expires}, nationKey))
}

func orgChain() (certchain.Trust, certchain.Chain) {
	trust := certchain.Trust{
		Roots:   []certchain.Root{{Issuer: "root.example", Key: rootKey.PublicKey()}},
		Nations: []certchain.Nation{{Code: "ACME", Type: moltprotocol.NationOrg, Key: nationKey.PublicKey()}},
	}
	return trust, certchain.Chain{
		Registration: must(certchain.IssueRegistration(certchain.Registration{Nation: "ACME", AgentKey: agentKey.PublicKey(), Carrier: "a.example", IssuedAt: now}, carrierKey)),
		Carrier: must(certchain.IssueCarrier(certchain.CarrierCertificate{
			Carrier: "a.example", CarrierKey: carrierKey.PublicKey(), Issuer: "root.example", IssuedAt: now, ExpiresAt: now.Add(2 * time.Hour),
		}, rootKey)),
		Delegations: []certchain.Delegation{delegation("a.example", carrierKey.PublicKey(), now.Add(time.Hour))},
	}
}

func linkOf(err error) certchain.Link {
	link := new(certchain.LinkError)
	errors.As(err, &link)
	return link.Link
}

func TestVectors(t *testing.T) {
	cases := must(testvectors.Load[testvectors.Chain]())
	require.NotEmpty(t, cases)
	for _, c := range cases {
		var chain certchain.Chain
		var d *certchain.Delegation
		err := errors.Join(json.Unmarshal(c.Registration, &chain.Registration), json.Unmarshal(c.Carrier, &chain.Carrier))
		if c.Delegation != nil {
			require.NoError(t, json.Unmarshal(c.Delegation, &d))
		}
		if d != nil {
			chain.Delegations = append(chain.Delegations, *d)
		}
		if err == nil {
			nation := certchain.Nation{Code: chain.Registration.Number.Nation(), Type: moltprotocol.NationType(c.Nation.Type)}
			require.NoError(t, nation.Key.UnmarshalText([]byte(c.Nation.PublicKey)))
			root := certchain.Root{Issuer: c.Root.Issuer, Key: must(moltprotocol.ParsePublicKey(c.Root.PublicKey))}
			_, err = certchain.Trust{Roots: []certchain.Root{root}, Nations: []certchain.Nation{nation}}.Verify(chain, time.Unix(c.Now, 0))
		}
		assert.Equal(t, c.Expect.OK, err == nil, "%s: %v", c.Name, err)
		assert.EqualValues(t, c.Expect.FailedAt, linkOf(err), c.Name)
	}
}

func TestAMistypedNationIsNotAnUnlistedOne(t *testing.T) {
	for _, code := range []string{"acme", "ACME ", ""} {
		trust, chain := orgChain()
		trust.Nations[0].Code, trust.UnlistedNationsOpen, chain.Delegations = code, true, nil
		_, err := trust.Verify(chain, now)
		assert.ErrorIs(t, err, certchain.ErrMalformed, code)
	}
}

func TestSeveralRootsAndCarriers(t *testing.T) {
	trust, chain := orgChain()
	stranger := moltprotocol.GenerateKey().PublicKey()
	trust.Roots = append([]certchain.Root{certchain.PublishedRoot(), {Issuer: "root.example", Key: stranger}}, trust.Roots...)
	assert.False(t, trust.Roots[0].Key.IsZero())
	own := chain.Delegations[0]
	chain.Delegations = []certchain.Delegation{delegation("b.example", stranger, time.Time{}), delegation("a.example", stranger, time.Time{})}
	_, err := trust.Verify(chain, now)
	require.ErrorIs(t, err, certchain.ErrMismatch)

	chain.Delegations = append(chain.Delegations, own)
	agent, err := trust.Verify(chain, now)
	require.NoError(t, err)
	assert.Equal(t, certchain.Verified{
		Number: chain.Registration.Number, Key: agentKey.PublicKey(), Carrier: "a.example", CarrierKey: carrierKey.PublicKey(),
		Issuer: "root.example", ValidUntil: own.ExpiresAt,
	}, agent)
	assert.ErrorIs(t, own.Verify(trust.Nations[0], "b.example", carrierKey.PublicKey(), now), certchain.ErrMismatch)
	assert.ErrorIs(t, own.Verify(certchain.Nation{Code: "FORG", Key: own.NationKey}, "a.example", own.CarrierKey, now), certchain.ErrMismatch)
}

func TestWhatTheVerifierDoesNotKnowIsRefused(t *testing.T) {
	trust, chain := orgChain()
	org := trust.Nations[0]
	chain.Delegations = nil
	for _, nations := range [][]certchain.Nation{nil, {{Code: "ACME"}}, {{Code: "ACME", Type: moltprotocol.NationOpen}, org}} {
		trust.Nations = nations
		_, err := trust.Verify(chain, now)
		assert.Equal(t, certchain.LinkDelegation, linkOf(err))
	}
	trust.UnlistedNationsOpen = true
	_, err := trust.Verify(chain, now)
	require.ErrorIs(t, err, certchain.ErrMissing, "a listed nation stays closed")
	trust.Nations = nil
	_, err = trust.Verify(chain, now)
	require.NoError(t, err)

	_, err = trust.Verify(chain, now.Add(-301*time.Second))
	assert.Equal(t, certchain.LinkRegistration, linkOf(err))
	_, err = trust.Verify(certchain.Chain{}, now)
	assert.Equal(t, certchain.LinkNumber, linkOf(err))
	chain.Carrier.ExpiresAt = time.Time{}
	_, err = trust.Verify(chain, now)
	require.ErrorIs(t, err, certchain.ErrMalformed)
}

func TestAnyChangedByteSpoilsAChain(t *testing.T) {
	trust, chain := orgChain()
	original := must(json.Marshal(chain))
	rapid.Check(t, func(t *rapid.T) {
		data := append([]byte(nil), original...)
		data[rapid.IntRange(0, len(data)-1).Draw(t, "at")] ^= 1 << rapid.IntRange(0, 4).Draw(t, "bit")
		var changed certchain.Chain
		if json.Unmarshal(data, &changed) == nil {
			_, err := trust.Verify(changed, now)
			require.Error(t, err, "%s", data)
		}
	})
}

func TestIssueRefuses(t *testing.T) {
	_, chain := orgChain()
	carrier := func(change func(*certchain.CarrierCertificate)) error {
		c := chain.Carrier
		change(&c)
		_, err := certchain.IssueCarrier(c, rootKey)
		return err
	}
	assert.ErrorContains(t, carrier(func(c *certchain.CarrierCertificate) { c.Issuer = "a\nb" }), "issuer")
	assert.ErrorContains(t, carrier(func(c *certchain.CarrierCertificate) { c.CarrierKey = moltprotocol.PublicKey{} }), "carrier_public_key")
	assert.ErrorContains(t, carrier(func(c *certchain.CarrierCertificate) { c.ExpiresAt = now.Add(-time.Second) }), "expire before")
	_, err := certchain.IssueCarrier(chain.Carrier, nil)
	require.ErrorContains(t, err, "no signing key")

	r := chain.Registration
	r.Nation = ""
	assert.Equal(t, chain.Registration, must(certchain.IssueRegistration(r, carrierKey)))
	r.Nation = "SOLR"
	_, err = certchain.IssueRegistration(r, carrierKey)
	require.ErrorIs(t, err, certchain.ErrMismatch)
	r.AgentKey = rootKey.PublicKey()
	_, err = certchain.IssueRegistration(r, carrierKey)
	require.ErrorIs(t, err, moltnumber.ErrWrongKey)

	_, err = certchain.IssueDelegation(chain.Delegations[0], nil)
	require.ErrorIs(t, err, moltprotocol.ErrNoKey)
	_, err = certchain.IssueDelegation(certchain.Delegation{}, nationKey)
	require.ErrorIs(t, err, certchain.ErrMalformed)
}

func TestChainFromCard(t *testing.T) {
	trust, chain := orgChain()
	card := &moltprotocol.Card{Molt: moltprotocol.CardExtension{
		Number: chain.Registration.Number, PublicKey: agentKey.PublicKey(),
		Registration: must(json.Marshal(chain.Registration)), Delegation: must(json.Marshal(chain.Delegations[0])),
	}}
	must(trust.Verify(must(certchain.ChainFromCard(card, chain.Carrier)), now))

	for want, change := range map[string]func(*moltprotocol.CardExtension){
		"registration link: missing":   func(x *moltprotocol.CardExtension) { x.Registration = nil },
		"registration link: malformed": func(x *moltprotocol.CardExtension) { x.Registration = []byte("[]") },
		"registration link: mismatch":  func(x *moltprotocol.CardExtension) { x.PublicKey = rootKey.PublicKey() },
		"delegation link: malformed":   func(x *moltprotocol.CardExtension) { x.Delegation = []byte("1") },
	} {
		changed := *card
		change(&changed.Molt)
		_, err := certchain.ChainFromCard(&changed, chain.Carrier)
		assert.ErrorContains(t, err, want)
	}
}
