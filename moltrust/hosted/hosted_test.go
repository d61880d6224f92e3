package hosted_test

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"log"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/hosted"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/proof"
)

const service = "did:web:api.moltrust.ch"

// unsigned is a credential as the service's older code writes it, and
// pythonText is what Python's json.dumps(sort_keys=True) makes of it.
const (
	unsigned = `{"type":["VerifiableCredential","SkillEndorsementCredential"],"issuer":"did:moltrust:0123456789abcdef",
		"issuanceDate":"2026-03-01T09:00:00.123456+00:00","expirationDate":"2026-06-01T09:00:00.123456Z",
		"credentialSubject":{"weight":1.0,"skill":"Zürich\n\u007f/<🦞>\"","🦞":[0.0,null],"\ufb33":{},"evidence":true}}`
	pythonText = `{"credentialSubject": {"evidence": true, "skill": "Z\u00fcrich\n\u007f/<\ud83e\udd9e>\"", "weight": 1.0, "\ufb33": {}, "\ud83e\udd9e": [0.0, null]}, ` +
		`"expirationDate": "2026-06-01T09:00:00.123456Z", "issuanceDate": "2026-03-01T09:00:00.123456+00:00", ` +
		`"issuer": "did:moltrust:0123456789abcdef", "type": ["VerifiableCredential", "SkillEndorsementCredential"]}`
)

func signHex(message []byte) string {
	return hex.EncodeToString(ed25519.Sign(trusttest.Key("service"), message))
}

func withProof(text string) string { return `{"proof":` + text + `,` + unsigned[1:] }

func legacy() string {
	return withProof(`{"type":"Ed25519Signature2020","verificationMethod":"` + service + `#key-1","proofValue":"` + signHex([]byte(pythonText)) + `"}`)
}

func Example() {
	doc, err := did.NewDocument(service+"#key-ed25519", trusttest.Public("service")) // or did.NewWebResolver
	if err != nil {
		log.Fatal(err)
	}
	c, err := hosted.VerifyCredential(context.Background(), did.NewStatic(doc), service, []byte(legacy()), trusttest.Start())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(c.Form, c.Signer, c.Issuer)
	// Output: legacy did:web:api.moltrust.ch did:moltrust:0123456789abcdef
}

func b64(data []byte) string { return base64.RawURLEncoding.EncodeToString(data) }

// forms returns the credential in every form, under a test key.
func forms(t testing.TB) map[string]string {
	const blank = `{"type":"Ed25519Signature2020","canonicalizationAlgorithm":"JCS","verificationMethod":"` + service + `#key-ed25519","proofValue":""}`
	skeleton := func(proofs string) string {
		canonical, err := moltrust.Canonicalize([]byte(withProof(proofs)))
		require.NoError(t, err)
		return withProof(strings.ReplaceAll(proofs, `"proofValue":""`, `"proofValue":"`+signHex(canonical)+`"`))
	}
	integrity, err := proof.Sign(trusttest.SignerAs(t, "service", service+"#key-ed25519"), []byte(unsigned), proof.WithDataIntegrity())
	require.NoError(t, err)

	return map[string]string{
		"legacy": legacy(), "skeleton": skeleton(blank), "skeleton, hybrid": skeleton(`[` + blank + `,{"type":"DilithiumSignature2026","proofValue":""}]`),
		"data-integrity": string(integrity), "moltguard": string(moltGuard(t, "did:a:b")),
	}
}

func moltGuard(t testing.TB, sub string) []byte {
	subject := `{"id":"did:a:b","weight":1.0}`
	input := b64([]byte(`{"alg":"EdDSA","kid":"`+service+`#key-1"}`)) + "." +
		b64([]byte(`{"sub":"`+sub+`","iss":"did:moltrust:0123456789abcdef","iat":1772355600,"exp":1780304400,"vc":`+subject+`}`))
	jws := withProof(`{"type":"JsonWebSignature2020","jws":"` + input + "." + b64(ed25519.Sign(trusttest.Key("service"), []byte(input))) + `"}`)
	return trusttest.Edit(t, []byte(jws), "credentialSubject", json.RawMessage(subject))
}

func TestAJWSMustNameItsSubject(t *testing.T) {
	_, err := hosted.VerifyCredential(t.Context(), serviceDocs(t, "service"), service, moltGuard(t, "did:a:c"), trusttest.Start())
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "credentialSubject.id")
}

func serviceDocs(t testing.TB, key string) did.Resolver {
	return did.NewStatic(trusttest.SignerAs(t, key, service+"#key-ed25519").Document())
}

func TestForms(t *testing.T) {
	docs, now := serviceDocs(t, "service"), trusttest.Start()
	for name, text := range forms(t) {
		t.Run(name, func(t *testing.T) {
			stored := []byte(`{"renew_at":1,"ipfs_cid":"a","ipfs_url":"b","evidence":[],` + text[1:])
			c, err := hosted.VerifyCredential(t.Context(), docs, service, stored, now)
			require.NoError(t, err)
			assert.True(t, strings.HasPrefix(name, string(c.Form)))
			assert.Contains(t, string(c.Subject), `"weight":1`)
			assert.Equal(t, c.Form == hosted.MoltGuard, c.Types == nil, "only signed members come out")

			_, err = hosted.VerifyCredential(t.Context(), docs, service, stored, now.AddDate(1, 0, 0))
			assert.ErrorIs(t, err, moltrust.ErrExpired)
			_, err = hosted.VerifyCredential(t.Context(), serviceDocs(t, "other"), service, stored, now)
			assert.ErrorIs(t, err, moltrust.ErrBadSignature)
			_, err = hosted.VerifyCredential(t.Context(), docs, "did:web:other.example", stored, now)
			assert.ErrorIs(t, err, moltrust.ErrBadSignature)
			_, err = hosted.VerifyCredential(t.Context(), did.Multi(), service, stored, now)
			assert.ErrorIs(t, err, moltrust.ErrUnresolvable)
			for member, value := range map[string]any{
				"credentialSubject.weight": 0.5, "issuer": "did:a:c", "expirationDate": "2027-01-01T00:00:00Z", "issuanceDate": "2026-01-01T00:00:00Z",
			} {
				_, err = hosted.VerifyCredential(t.Context(), docs, service, trusttest.Edit(t, stored, member, value), now)
				assert.ErrorIs(t, err, moltrust.ErrBadSignature, member)
			}
			_, err = proof.Verify(t.Context(), docs, service, []byte(text))
			assert.Equal(t, c.Form == hosted.DataIntegrity, err == nil, "the older forms need this package")
		})
	}
}

func TestMalformedProofs(t *testing.T) {
	jws := func(text string) string { return withProof(`{"type":"JsonWebSignature2020","jws":"` + text + `"}`) }
	header, empty, sig := b64([]byte(`{"alg":"EdDSA"}`)), b64([]byte("{}")), b64(make([]byte, 64))
	for _, text := range []string{
		"", unsigned, withProof(`7`), withProof(`[{},{},{}]`), withProof(`{"type":"Ed25519Signature2020","proofValue":"placeholder"}`),
		jws("UNSIGNED_" + empty), jws(b64([]byte(`{"alg":"none"}`)) + "." + empty + "." + sig), jws("!.." + sig), jws(header + ".!." + sig),
		jws(b64([]byte(`{"alg":"EdDSA","crit":["b64"]}`)) + "." + empty + "." + sig), jws(header + "." + empty + "."), jws(header + "." + empty + "." + sig),
	} {
		_, err := hosted.VerifyCredential(t.Context(), serviceDocs(t, "service"), service, []byte(text), trusttest.Start())
		assert.ErrorIs(t, err, moltrust.ErrMalformed, text)
	}
}

func decodeKey(t *testing.T, text string) ed25519.PublicKey {
	key, err := base64.RawURLEncoding.DecodeString(text)
	require.NoError(t, err)
	return key
}

func TestLiveMoltGuardProof(t *testing.T) {
	const guard = "did:web:moltrust.ch"
	doc, err := did.NewDocument(guard+"#moltguard-key-1", decodeKey(t, "wP2bZU8N6aWSjYBXVSD7x3IUgdl3VdGWi1j2lcg1r38"))
	require.NoError(t, err)
	data, then := trusttest.ReadPublic(t, "moltrust-live/moltguard-trust-proof.json"), time.Date(2026, 3, 10, 0, 0, 0, 0, time.UTC)
	c, err := hosted.VerifyCredential(t.Context(), did.NewStatic(doc), guard, data, then)
	require.NoError(t, err)
	assert.Equal(t, []string{"TrustProof"}, c.Types)
	assert.Contains(t, string(c.Subject), `"passRate":0.93`)
	assert.NotContains(t, string(c.Subject), "anchorTx")

	_, err = hosted.VerifyCredential(t.Context(), did.NewStatic(doc), guard, []byte(strings.Replace(string(data), "0.93", "0.99", 1)), then)
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "credentialSubject")
}

func TestLiveAgentCard(t *testing.T) {
	var jwk struct{ X string }
	trusttest.DecodePublic(t, "moltrust-live/registry-key.json", &jwk)
	key, data := decodeKey(t, jwk.X), trusttest.ReadPublic(t, "moltrust-live/agent-card.json")
	card, err := hosted.VerifyAgentCard(key, data)
	require.NoError(t, err)
	assert.JSONEq(t, string(trusttest.Edit(t, data, "signatures", trusttest.Remove{})), string(card))

	_, err = hosted.VerifyAgentCard(key, trusttest.Edit(t, data, "name", "Other"))
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "signatures")
	_, err = hosted.VerifyAgentCard(trusttest.Public("other"), data)
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "signatures")
	_, err = hosted.VerifyAgentCard(nil, data)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	for _, text := range []string{"", string(card), `{"signatures":[{}]}`} {
		_, err = hosted.VerifyAgentCard(key, []byte(text))
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
}

// FuzzVerify checks that no input gets another issuer or weight past a signature.
func FuzzVerify(f *testing.F) {
	for _, text := range forms(f) {
		f.Add([]byte(text))
	}
	f.Add([]byte(`{"signatures":[{"protected":"eyJhbGciOiJFZERTQSJ9","signature":"AA"}]}`))
	docs, key := serviceDocs(f, "service"), trusttest.Public("service")
	f.Fuzz(func(t *testing.T, data []byte) {
		if c, err := hosted.VerifyCredential(t.Context(), docs, service, data, trusttest.Start()); err == nil {
			require.Equal(t, "did:moltrust:0123456789abcdef", c.Issuer)
			require.Regexp(t, `"weight":1[,}]`, string(c.Subject))
		}
		_, err := hosted.VerifyAgentCard(key, data)
		require.Error(t, err)
	})
}
