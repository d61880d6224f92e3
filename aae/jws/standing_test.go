package jws_test

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/moltrust/did"
)

func TestADeactivatedSubjectGetsNoAllow(t *testing.T) {
	w := newWorld()
	v, p, a := w.verifier(), present(w.agent, w.root()), book
	w.documents.Put(w.agent.Document().Deactivate(noon))
	assert.Equal(t, "8 revoked", try(v, p, a))
	_, err := v.Accept(t.Context(), p)
	assert.Equal(t, "8 revoked", outcome(err))
	a.Nonce = "1"
	verdict := must(jws.VerifyVerdict(must(v.IssueVerdict(t.Context(), w.principal, p, a)), w.principal.Public().(ed25519.PublicKey)))
	assert.Equal(t, "DENY revoked", string(verdict.Outcome)+" "+verdict.Reason())

	for want, cause := range map[string]error{"8 revocation_status_indeterminate": errDown, "ok": did.ErrNotFound} {
		assert.Equal(t, want, try(w.verifier(func(c *jws.Config) {
			c.Resolver = did.Multi(did.NewStatic(w.principal.Document()), did.ResolverFunc(func(context.Context, string) (*did.Document, error) { return nil, cause }))
		}), p, a))
	}
}

func TestANewKeyWorksAtOnceAtAWarmVerifier(t *testing.T) {
	w := newWorld()
	v := w.verifier(func(c *jws.Config) { c.Resolver = did.NewCache(w.documents) })
	assert.Equal(t, "ok", try(v, present(w.agent, w.root()), book))
	public, private, _ := ed25519.GenerateKey(nil)
	w.documents.Put(must(w.principal.Document().Rotate(public, noon)))
	w.principal = must(did.NewSigner(private, w.principal.DID()+"#keys-2"))
	assert.Equal(t, "ok", try(v, present(w.agent, w.root()), book))
}

func TestOnlyTheIssuersOwnRevocationCounts(t *testing.T) {
	const id = "3b0e7c1a-8f43-4d2e-9a67-3c1d2e4f5a60"
	w := newWorld()
	// Like a registry, this calls the id revoked unless it is told of an issuer who has not revoked it.
	server := httptest.NewTLSServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(rw, `{"revoked":%t}`, r.URL.Query().Get("issuer") != w.principal.DID())
	}))
	defer server.Close()
	reserved := func(e *jws.Envelope) { e.RevocationCheck = server.URL + "/revocation/aae/" + id }
	v := w.verifier(func(c *jws.Config) { c.HTTPClient = server.Client() })
	assert.Equal(t, id, must(v.Authorize(t.Context(), present(w.agent, w.root(reserved)), book)).Envelope.ID)

	_, err := jws.Issue(w.principal, envelope(w.agent, reserved, func(e *jws.Envelope) { e.ID = "another" }))
	assert.ErrorContains(t, err, "revocation_check asks about "+id)
}

func TestAMisplacedRestrictionIsRefused(t *testing.T) {
	w := newWorld()
	for _, place := range []string{"aae.validity.", "aae.", "payload.credentialSubject.", "payload."} {
		for _, name := range []string{"singleUse", "revocationEndpoint", "total_budget", "deniedActions", "valid_until"} {
			assert.Equal(t, "2 malformed_aae", try(w.verifier(), present(w.agent, resign(w.principal, w.root(), place+name, "true")), book), place+name)
		}
		assert.Equal(t, "ok", try(w.verifier(), present(w.agent, resign(w.principal, w.root(), place+"on_chain_anchor", "true")), book), place)
	}
}

func TestAChildMayKeepItsParentsEndpoint(t *testing.T) {
	const id = "3b0e7c1a-8f43-4d2e-9a67-3c1d2e4f5a60"
	w := newWorld()
	server := httptest.NewTLSServer(http.HandlerFunc(func(rw http.ResponseWriter, _ *http.Request) { fmt.Fprint(rw, `{"revoked":false}`) }))
	defer server.Close()
	fixed := func(e *jws.Envelope) { e.RevocationCheck = server.URL + "/revocation/" + id }
	root, v := w.root(fixed), w.verifier(func(c *jws.Config) { c.HTTPClient = server.Client() })
	child := must(jws.Delegate(w.agent, root, envelope(w.sub, fixed)))
	assert.Equal(t, "ok", try(v, present(w.sub, child, root), book))

	_, err := jws.Delegate(w.agent, root, envelope(w.sub, func(e *jws.Envelope) { e.ID = id }))
	assert.Equal(t, "9 delegation_cycle_detected", outcome(err))
}

func TestOtherWaysToBeginOrEndACredentialCountOrAreRefused(t *testing.T) {
	w := newWorld()
	for _, c := range [][3]string{
		{"expirationDate", `"2026-05-20T11:59:00Z"`, "3 expired_not_after"},
		{"exp", fmt.Sprint(noon.Unix() - 60), "3 expired_not_after"},
		{"exp", fmt.Sprint(noon.Unix() + 60), "ok"},
		{"exp", fmt.Sprint(noon.Unix()+60, ".25"), "ok"},
		{"exp", "1e300", "ok"},
		{"exp", "0", "3 expired_not_after"},
		{"nbf", fmt.Sprint(noon.Unix() + 60), "3 not_yet_valid_not_before"},
		{"nbf", fmt.Sprint(noon.Unix()), "ok"},
		{"issuanceDate", `"2026-05-20T12:01:00Z"`, "3 not_yet_valid_not_before"},
		{"credentialStatus", `{"id":"https://registry.example/revocation/1"}`, "2 malformed_aae"},
	} {
		assert.Equal(t, c[2], try(w.verifier(), present(w.agent, resign(w.principal, w.root(), "payload."+c[0], c[1])), book), c)
	}
}
