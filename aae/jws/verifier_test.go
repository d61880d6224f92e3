package jws_test

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae/jws"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

func TestAnIssuedEnvelopeReadsBack(t *testing.T) {
	w := newWorld()
	want := envelope(w.agent, func(e *jws.Envelope) {
		e.ID, e.Issuer, e.Purpose, e.Scope, e.ClaimedPrincipal, e.SingleUse = "urn:example:1", w.principal.DID(), "travel", "hotels", "did:example:corp", true
		e.Constraints.Other = map[string]json.RawMessage{"note": []byte(`{"required":false}`)}
	})
	text, v := must(jws.Issue(w.principal, want)), w.verifier()
	payload := must(base64.RawURLEncoding.DecodeString(strings.Split(text, ".")[1]))
	for range 2 {
		grant, err := v.Accept(t.Context(), present(w.agent, text))
		require.NoError(t, err)
		assert.Equal(t, &jws.Grant{Envelope: want, Principal: want.Issuer, Ref: fmt.Sprintf("sha256:%x", sha256.Sum256(payload)), Step: 7}, grant)
	}
	assert.Equal(t, "ok", try(v, present(w.agent, text), book), "accepting uses nothing up")
}

func TestSignatureAndSchema(t *testing.T) {
	w := newWorld()
	text, v := w.root(), w.verifier()
	const malformed = "2 malformed_aae"
	for _, c := range [][3]string{
		{"header.typ", `"JWT"`, "ok"},
		{"header.alg", `"none"`, "1 alg_not_eddsa"},
		{"header.alg", `"HS256"`, "1 alg_not_eddsa"},
		{"header.alg", `"eddsa"`, "1 alg_not_eddsa"},
		{"header.alg", ``, "1 alg_not_eddsa"},
		{"header.ALG", `"none"`, "1 malformed_jws"},
		{"header.crit", `["exp"]`, "1 malformed_jws"},
		{"header.b64", `false`, "1 malformed_jws"},
		{"header.kid", `"` + w.principal.DID() + `"`, "1 invalid_signature"},
		{"header.kid", `"` + w.principal.DID() + `#other"`, "1 invalid_signature"},
		{"header.kid", `"` + w.agent.KeyID() + `"`, "1 signing_authority_mismatch"},
		{"header.cty", ``, "2 cty_not_aae_json"},
		{"payload.id", ``, malformed},
		{"payload.issuer", ``, malformed},
		{"payload.issuer", `{"id":"` + w.principal.DID() + `"}`, malformed},
		{"payload.Issuer", `"did:example:x"`, malformed},
		{"aae.constraints", ``, "2 missing_aae_blocks"},
		{"aae.constraints", `null`, "2 missing_aae_blocks"},
		{"aae.constraints", `7`, malformed},
		{"aae.constraints", `[{"value":1}]`, malformed},
		{"aae.constraints", `[{"type":"x","required":false},{"type":"x"}]`, malformed},
		{"aae.constraints.geo", `null`, malformed},
		{"aae.constraints.geo", `{"required":"false"}`, malformed},
		{"aae.constraints.geo", `{"required":null}`, "7 unrecognized_required_constraint"},
		{"aae.constraints.geo", `{"required":false}`, "ok"},
		{"aae.constraints.rate_limit.type", `"other"`, malformed},
		{"aae.constraints.rate_limit.per", `"domain"`, malformed},
		{"aae.constraints.rate_limit.value", `-1`, malformed},
		{"aae.constraints.rate_limit.value", `0`, "7 rate_limit_exceeded"},
		{"aae.constraints.max_transaction_value.value", `"500"`, malformed},
		{"aae.constraints.max_transaction_value.value", `9.9999999999999999999e1`, "7 max_transaction_value_exceeded"},
		{"aae.constraints.max_transaction_value.per", `"day"`, malformed},
		{"aae.constraints.allowed_domains.value", `null`, malformed},
		{"aae.constraints.allowed_domains.value", `"hotels.example"`, malformed},
		{"aae.constraints.allowed_domains.value", `[]`, "7 domain_not_in_allowlist"},
		{"aae.mandate.actions", ``, malformed},
		{"aae.mandate.actions", `["*"]`, "6 action_not_in_mandate"},
		{"aae.mandate.grants", `[]`, malformed},
		{"aae.mandate.delegation_policy.max_depth", `-1`, malformed},
		{"aae.mandate.delegation", `{"delegator_did":"` + w.principal.DID() + `"}`, malformed},
		{"aae.validity.not_after", ``, malformed},
		{"aae.validity.not_after", `"2020-01-01T00:00:00Z"`, malformed},
		{"aae.validity.revocation_check", `""`, malformed},
		{"aae.validity.revocation_check", `"http://registry.example/{id}"`, malformed},
		{"aae.validity.not_after", `"2026-05-20T12:00:00Z"`, "ok"},
		{"payload.validUntil", `"2026-05-20T11:59:59Z"`, "3 expired_not_after"},
		{"payload.validFrom", `"2026-05-20T12:00:30Z"`, "ok"},
		{"payload.validFrom", `"2026-05-20T12:00:31Z"`, "3 not_yet_valid_not_before"},
	} {
		assert.Equal(t, c[2], try(v, present(w.agent, resign(w.principal, text, c[0], c[1])), book), c[:2])
	}
	for _, bad := range []string{"", "..", text + ".", text + "=", text + "\n", strings.Repeat("a", 1<<20)} {
		assert.Equal(t, "1 malformed_jws", try(v, present(w.agent, bad), book))
	}
	assert.Equal(t, "1 invalid_signature", try(v, present(w.agent, resign(w.agent, text)), book))
}

func TestEveryChangedByteIsRejected(t *testing.T) {
	w := newWorld()
	text, v := w.root(), w.verifier()
	for i := range len(text) {
		damaged := []byte(text)
		damaged[i] ^= 1
		require.Regexp(t, "^1 ", try(v, present(w.agent, string(damaged)), book), i)
	}
}

func TestTrustAndKeys(t *testing.T) {
	w := newWorld()
	own := present(w.agent, must(jws.Issue(w.agent, envelope(w.agent))))
	assert.Equal(t, "1 issuer_untrusted", try(w.verifier(), own, book))
	assert.Equal(t, "ok", try(w.verifier(func(c *jws.Config) { c.Principals, c.AnyPrincipal = nil, true }), own, book))
	child := must(jws.Delegate(w.agent, own.Envelope, envelope(w.sub)))
	assert.Equal(t, "9 issuer_untrusted", try(w.verifier(), present(w.sub, child, own.Envelope), book))

	p := present(w.agent, w.root())
	assert.Equal(t, "1 key_unresolvable", try(w.verifier(func(c *jws.Config) { c.Resolver = did.NewStatic() }), p, book))
	doc := w.principal.Document()
	doc.Keys[0].Purposes = []did.Purpose{did.Authentication}
	w.documents.Put(doc)
	assert.Equal(t, "1 invalid_signature", try(w.verifier(), p, book))
}

func TestConstraintsInBothSpellings(t *testing.T) {
	w := newWorld()
	required := w.root()
	list := resign(w.principal, required, "aae.constraints", `[
		{"type":"max_transaction_value","value":500,"currency":"USD"},
		{"type":"allowed_domains","value":["hotels.example","kayaks.example"],"required":true},
		{"type":"rate_limit","value":100,"window":"PT1H"}]`)
	optional := w.root(func(e *jws.Envelope) { e.Constraints.MaxValue.Optional, e.Constraints.Domains.Optional = true, true })
	v := w.verifier()
	assert.Equal(t, envelope(w.agent).Constraints, must(v.Accept(t.Context(), present(w.agent, list))).Envelope.Constraints)
	for _, c := range []struct {
		edit             func(*jws.Action)
		reason           string
		passesIfOptional bool
	}{
		{func(a *jws.Action) { a.Value, a.Domain = "500.00", "HOTELS.example" }, "ok", true},
		{func(a *jws.Action) { a.Value = "500.000001" }, "7 max_transaction_value_exceeded", false},
		{func(a *jws.Action) { a.Value = "-1" }, "7 constraint_unevaluable", false},
		{func(a *jws.Action) { a.Value = "" }, "7 constraint_unevaluable", true},
		{func(a *jws.Action) { a.RailVerified = false }, "7 value_not_rail_verified", true},
		{func(a *jws.Action) { a.Currency = "" }, "7 currency_mismatch", false},
		{func(a *jws.Action) { a.Domain = "" }, "7 constraint_unevaluable", true},
		{func(a *jws.Action) { a.Domain = "a.hotels.example" }, "7 domain_not_in_allowlist", false},
		{func(a *jws.Action) { a.Domain = "\u212aayaks.example" }, "7 domain_not_in_allowlist", false},
		{func(a *jws.Action) { a.Domain = "hotels\x0eexample" }, "7 domain_not_in_allowlist", false},
		{func(a *jws.Action) { a.Name = "" }, "6 action_not_in_mandate", false},
	} {
		a := book
		c.edit(&a)
		assert.Equal(t, c.reason, try(v, present(w.agent, required), a), a)
		assert.Equal(t, c.reason, try(v, present(w.agent, list), a), a)
		assert.Equal(t, c.passesIfOptional, try(v, present(w.agent, optional), a) == "ok", a)
	}
}

func TestWindows(t *testing.T) {
	const day = 24 * time.Hour
	for text, want := range map[string]time.Duration{
		"PT1M": time.Minute, "P1M": 31 * day, "P1Y": 366 * day, "P2W": 14 * day, "P1DT2H3S": day + 2*time.Hour + 3*time.Second,
		"": 0, "P": 0, "P1DT": 0, "PT0S": 0, "1h": 0, "PT1.5S": 0, "P11Y": 0, "P999999999Y": 0,
	} {
		var c jws.Constraints
		if err := json.Unmarshal([]byte(`{"rate_limit":{"value":1,"window":"`+text+`"}}`), &c); want == 0 {
			assert.ErrorContains(t, err, "ISO 8601", text)
		} else if assert.NoError(t, err, text) {
			assert.Equal(t, want, c.Rate.Window)
		}
	}
}

func TestOneOfAHundredUsesOfASingleUseEnvelopePasses(t *testing.T) {
	w := newWorld()
	p, v := present(w.agent, w.root(func(e *jws.Envelope) {
		e.SingleUse, e.NotAfter = true, time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC)
	})), w.verifier()
	require.Equal(t, "6 action_not_in_mandate", try(v, p, jws.Action{Name: "pay"}), "a denial uses nothing up")
	var (
		wg     sync.WaitGroup
		mu     sync.Mutex
		counts = map[string]int{}
	)
	for range 100 {
		wg.Go(func() {
			got := try(v, p, book)
			mu.Lock()
			defer mu.Unlock()
			counts[got]++
		})
	}
	wg.Wait()
	assert.Equal(t, map[string]int{"ok": 1, "5 single_use_already_consumed": 99}, counts)
	assert.Equal(t, "5 single_use_already_consumed", try(v, p, jws.Action{Name: "pay"}), "step 5 comes before step 6")

	assert.Contains(t, try(w.verifier(func(c *jws.Config) { c.State = brokenState{errDown} }), p, book), "down")
	assert.Contains(t, try(w.verifier(func(c *jws.Config) { c.State = brokenState{} }), p, book), "0 counts")
}

func TestRevocation(t *testing.T) {
	var status int
	var body, asked string
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked = r.RequestURI
		w.WriteHeader(status)
		fmt.Fprint(w, body)
	}))
	defer server.Close()
	w := newWorld()
	p := present(w.agent, w.root(func(e *jws.Envelope) { e.ID, e.RevocationCheck = "a/b c?{did}", server.URL+"/{id}?did={did}" }))
	_, err := w.verifier().Accept(t.Context(), p)
	assert.ErrorIs(t, err, netguard.ErrForbidden)
	assert.Empty(t, asked)

	v := w.verifier(func(c *jws.Config) { c.HTTPClient = server.Client() })
	const unknown = "8 revocation_status_indeterminate"
	status = 200
	for answer, want := range map[string]string{
		`{"revoked":true}`: "8 revoked", `{}`: unknown, `{"revoked":null}`: unknown, `{"revoked":"false"}`: unknown, `<html>`: unknown,
		`{"revoked":true,"revoked":false}`: unknown, strings.Repeat(" ", 1<<17) + `{"revoked":false}`: unknown,
	} {
		body = answer
		assert.Equal(t, want, try(v, p, book), "%.40s", answer)
	}
	body = `{"revoked":false}`
	assert.Equal(t, 8, must(v.Authorize(t.Context(), p, book)).Step)
	assert.Equal(t, "/a%2Fb%20c%3F%7Bdid%7D?did="+strings.ReplaceAll(w.agent.DID(), ":", "%3A"), asked)
	status = 404
	assert.Equal(t, unknown, try(v, p, book))
}

func TestARevocationSource(t *testing.T) {
	w := newWorld()
	root := w.root(func(e *jws.Envelope) { e.ID = "root" })
	p := present(w.sub, must(jws.Delegate(w.agent, root, envelope(w.sub, func(e *jws.Envelope) { e.ID = "child" }))), root)
	for id, want := range map[string]string{"other": "ok", "child": "8 revoked", w.sub.DID(): "8 revoked", "root": "9 ancestor_revoked", w.principal.DID(): "9 ancestor_revoked"} {
		list := new(revocation.List)
		list.Revoke(id, "", noon)
		assert.Equal(t, want, try(w.verifier(func(c *jws.Config) { c.Revocation = list }), p, book), id)
	}
	down := revocation.SourceFunc(func(context.Context, revocation.Ref) (revocation.Status, error) { return revocation.Status{}, errDown })
	assert.Equal(t, "8 revocation_status_indeterminate", try(w.verifier(func(c *jws.Config) { c.Revocation = down }), p, book))
}

func TestSubjectBinding(t *testing.T) {
	w := newWorld()
	text := w.root(func(e *jws.Envelope) { e.ID = "one" })
	key := bytes.Repeat([]byte("k"), 32)
	shared := func(c *jws.Config) { c.ChallengeKey = key }
	v := w.verifier(shared)
	respond := func(s *did.Signer, v *jws.Verifier, id string) string {
		return must(jws.Respond(s, must(v.Challenge(id)), audience, w.now))
	}
	with := func(response string) string {
		return try(v, jws.Presentation{Envelope: text, Response: response}, book)
	}
	const failed = "4 subject_binding_failed"
	good := respond(w.agent, w.verifier(shared), "one") // from a replica
	nonce := strings.Split(part(good, 1)["nonce"].(string), ".")
	for name, response := range map[string]string{
		"none":               "",
		"junk":               "a.b",
		"an envelope":        text,
		"another's":          respond(w.sub, v, "one"),
		"forged":             resign(w.sub, good),
		"another envelope":   respond(w.agent, v, "two"),
		"another verifier":   respond(w.agent, w.verifier(), "one"),
		"another audience":   resign(w.agent, good, "payload.aud", `"https://shop.example"`),
		"a longer life":      resign(w.agent, good, "payload.nonce", `"`+nonce[0]+".9"+nonce[1]+"."+nonce[2]+`"`),
		"a respelled expiry": resign(w.agent, good, "payload.nonce", `"`+nonce[0]+".0"+nonce[1]+"."+nonce[2]+`"`),
		"a number as iat":    resign(w.agent, good, "payload.iat", `1779278400`),
		"iat ahead":          resign(w.agent, good, "payload.iat", `"2026-05-20T12:00:31Z"`),
		"iat behind":         resign(w.agent, good, "payload.iat", `"2026-05-20T11:54:29Z"`),
		"an extra member":    resign(w.agent, good, "payload.sub", `"x"`),
	} {
		assert.Equal(t, failed, with(response), name)
	}
	assert.Equal(t, failed, try(v, present(w.sub, text), book))
	assert.Equal(t, failed, try(v, jws.Presentation{Envelope: text, Response: good, Presenter: w.sub.DID()}, book))
	late := respond(w.agent, v, "one")
	w.now = noon.Add(300 * time.Second)
	assert.Equal(t, "ok", with(good))
	assert.Equal(t, failed, with(good), "a nonce works once")
	w.now = noon.Add(301 * time.Second)
	assert.Equal(t, failed, with(late))

	doc := w.agent.Document()
	doc.Keys[0].Purposes = []did.Purpose{did.Assertion}
	w.documents.Put(doc)
	assert.Equal(t, failed, with(respond(w.agent, v, "one")))

	_, err := jws.Respond(w.agent, must(v.Challenge("one")), "https://shop.example", noon)
	assert.ErrorIs(t, err, moltrust.ErrMalformed, "a relayed challenge")
	_, err = v.Challenge("")
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	assert.NotContains(t, fmt.Sprintf("%+v", *v), "107 107")
}

func TestWhatOnlyTheHostKnowsIsNeverDecoded(t *testing.T) {
	var both struct {
		jws.Presentation
		jws.Action
	}
	require.NoError(t, json.Unmarshal([]byte(`{"Presenter":"did:example:a","RailVerified":true,"value_source":"rail_verified"}`), &both))
	assert.Zero(t, both)
}

func TestGapsAreRefused(t *testing.T) {
	for want, c := range map[string]jws.Config{
		"Resolver":     {AnyPrincipal: true},
		"either":       {Resolver: did.KeyResolver{}},
		"Principals:":  {Resolver: did.KeyResolver{}, Principals: []string{""}},
		"ChallengeKey": {Resolver: did.KeyResolver{}, AnyPrincipal: true, ChallengeKey: []byte{}},
	} {
		_, err := jws.NewVerifier(c)
		assert.ErrorContains(t, err, want)
	}
	w := newWorld()
	for _, v := range []*jws.Verifier{nil, {}} {
		_, err1 := v.Accept(t.Context(), present(w.agent, w.root()))
		_, err2 := v.Challenge("one")
		assert.Error(t, err1)
		assert.Error(t, err2)
	}
	for _, edit := range []func(*jws.Envelope){
		func(e *jws.Envelope) { e.NotAfter = time.Time{} },
		func(e *jws.Envelope) { e.Purpose = strings.Repeat("a", 16<<10) },
		func(e *jws.Envelope) { e.Constraints.MaxValue.Value = "" },
		func(e *jws.Envelope) { e.Constraints.Rate.Window = 1500 * time.Millisecond },
		func(e *jws.Envelope) { e.Constraints.Other = map[string]json.RawMessage{"rate_limit": []byte("{}")} },
	} {
		_, err := jws.Issue(w.principal, envelope(w.agent, edit))
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
	_, err := jws.Issue(nil, envelope(w.agent))
	assert.Error(t, err)
}

// The fuzzer's payload is signed, so that it reaches the steps after the first.
func FuzzAuthorize(f *testing.F) {
	w := newWorld()
	w.principal = must(did.NewSigner(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32)), ""))
	w.agent = must(did.NewSigner(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{2}, 32)), ""))
	w.documents.Put(w.principal.Document())
	root := w.root()
	header := must(json.Marshal(part(root, 0)))
	f.Add(root, must(json.Marshal(part(root, 1))))
	// The fuzzer chooses URLs, so this client reaches nothing.
	v := w.verifier(func(c *jws.Config) { c.HTTPClient = &http.Client{Transport: new(publicVector)} })
	f.Fuzz(func(t *testing.T, text string, payload []byte) {
		for _, p := range []jws.Presentation{present(w.agent, text), present(w.agent, signRaw(w.principal, header, payload), text), {Envelope: root, Response: text}} {
			if grant, err := v.Authorize(context.Background(), p, book); err == nil {
				require.Equal(t, w.principal.DID(), grant.Principal)
				require.Contains(t, grant.Envelope.Actions, "book")
			} else {
				require.ErrorAs(t, err, new(*jws.Rejection))
			}
		}
		_, err := jws.VerifyVerdict(&jws.SignedVerdict{Record: payload, Signature: text}, w.agent.Public().(ed25519.PublicKey))
		require.Error(t, err)
	})
}
