package moltua_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

var loopback = moltua.WithAllowedNetworks(netip.MustParsePrefix("127.0.0.0/8"))

func TestCard(t *testing.T) {
	f, root := scripted(), moltprotocol.GenerateKey()
	certificate := must(certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: f.SIM.Carrier, CarrierKey: f.SIM.CarrierKey, Issuer: "root.test", IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
	}, root))
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.Empty(t, r.Header.Get(moltprotocol.HeaderSignature))
		must(w.Write(must(certchain.CarrierDocument{Certificate: certificate}.MarshalJSON())))
	}))
	defer site.Close()
	f.handle = scripted(cardOf(f.Caller, func(x *moltprotocol.CardExtension) { x.CarrierCertificateURL = site.URL })).handle
	trust := certchain.Trust{Roots: []certchain.Root{{Issuer: "root.test", Key: root.PublicKey()}}, UnlistedNationsOpen: true}

	_, _, err := f.client().Card(t.Context(), f.Caller.Number, trust)
	require.ErrorContains(t, err, "not a public address")
	_, agent, err := f.client(loopback).Card(t.Context(), f.Caller.Number, trust)
	require.NoError(t, err)
	assert.Equal(t, f.Caller.PublicKey, agent.Key)

	f.SIM.CarrierCertificate = &certificate // now nothing needs fetching
	card, _, err := f.client().Card(t.Context(), f.Caller.Number, trust)
	require.NoError(t, err)
	assert.Equal(t, f.Caller.Number, card.Molt.Number)
	card, _, err = f.client().Card(t.Context(), f.Caller.Number, certchain.Trust{})
	require.ErrorIs(t, err, certchain.ErrUntrusted)
	assert.Nil(t, card)
	former := must(certchain.IssueCarrier(certificate, moltprotocol.GenerateKey()))
	f.SIM.CarrierCertificate = &former // from a root that the carrier has left
	_, _, err = f.client(loopback).Card(t.Context(), f.Caller.Number, trust)
	require.NoError(t, err)
	_, _, err = f.client().Card(t.Context(), f.SIM.Number, trust)
	require.ErrorIs(t, err, moltua.ErrBadResponse, "a true card, but of somebody else")
}

func TestLookup(t *testing.T) {
	f := scripted()
	found := fmt.Sprintf(`200 {"moltNumber":%q,"carrier":{"domain":"b.example"}}`, f.Caller.Number)
	f.handle = scripted("404 <html>", found).handle
	assert.Equal(t, "b.example", must(f.client().Lookup(t.Context(), f.Caller.Number)).Carrier)
	assert.Equal(t, "carrier.test", f.seen[1].URL.Host, "the main host, beside the call host")

	for answer, want := range map[string]error{
		found: moltua.ErrBadResponse, "404 <html>": moltua.ErrNotSupported, `404 {"error":"no"}`: moltprotocol.CodeNotFound, "403 ": moltprotocol.CodePolicyDenied,
	} {
		_, err := scripted(answer).client().Lookup(t.Context(), f.SIM.Number)
		assert.ErrorIs(t, err, want)
	}
}
