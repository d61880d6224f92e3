package did_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
)

// withMethod returns a document whose one method, #k, has these members.
func withMethod(members string) []byte {
	return []byte(`{"id":"did:a:b","verificationMethod":[{"id":"#k",` + members + `}],"assertionMethod":["#k"]}`)
}

func hexKey(name string) string {
	return fmt.Sprintf(`"type":"Ed25519VerificationKey2020","publicKeyHex":"%x"`, []byte(trusttest.Public(name)))
}

func TestNewDocument(t *testing.T) {
	doc, err := did.NewDocument("did:web:a.example", trusttest.Public("a"))
	require.NoError(t, err)
	doc.Controllers, doc.AlsoKnownAs, doc.Created = []string{"did:web:p.example"}, []string{"eip155:8453:7"}, trusttest.Start()
	doc.Services = []did.Service{{ID: "#registry", Types: []string{"MolTrustRegistry"}, Endpoint: json.RawMessage(`"https://r.example"`)}}
	assert.JSONEq(t, `{
		"@context": ["https://www.w3.org/ns/did/v1", "https://w3id.org/security/suites/ed25519-2020/v1", "https://moltrust.ch/ns/v1"],
		"id": "did:web:a.example", "controller": "did:web:p.example", "alsoKnownAs": ["eip155:8453:7"], "created": "2026-03-22T12:00:00Z",
		"verificationMethod": [{"id": "did:web:a.example#keys-1", "type": "Ed25519VerificationKey2020", "controller": "did:web:a.example",
			"publicKeyMultibase": "z`+base58.Encode(append([]byte{0xed, 1}, trusttest.Public("a")...))+`"}],
		"authentication": ["did:web:a.example#keys-1"], "assertionMethod": ["did:web:a.example#keys-1"],
		"service": [{"id": "#registry", "type": "MolTrustRegistry", "serviceEndpoint": "https://r.example"}]
	}`, string(trusttest.Marshal(t, doc)))

	_, err = did.NewDocument("a.example", trusttest.Public("a"))
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	extra := map[string]json.RawMessage{"ID": json.RawMessage(`1`)}
	for i, spoil := range []func(*did.Document){
		func(d *did.Document) { d.Controllers = []string{"nobody"} },
		func(d *did.Document) { d.AlsoKnownAs = []string{"\xff"} },
		func(d *did.Document) { d.Extra = extra },
		func(d *did.Document) { d.Keys[0].Extra = extra },
		func(d *did.Document) { d.Keys[0].Public = make([]byte, 32) },
		func(d *did.Document) { d.Keys[0].ID = "" },
		func(d *did.Document) { d.Keys = append(d.Keys, d.Keys[0]) },
		func(d *did.Document) { d.Services[0].Extra = extra },
		func(d *did.Document) { d.Services[0].Endpoint = nil },
	} {
		spoiled := doc.Clone()
		spoil(spoiled)
		_, err = json.Marshal(spoiled)
		assert.ErrorIs(t, err, moltrust.ErrMalformed, i)
	}
}

func TestKeyEncodings(t *testing.T) {
	pub := trusttest.Public("a")
	bare, prefixed, x := base58.Encode(pub), base58.Encode(append([]byte{0xed, 1}, pub...)), base64.RawURLEncoding.EncodeToString(pub)
	for members, usable := range map[string]bool{
		hexKey("a"): true,
		`"type":"Ed25519VerificationKey2020","publicKeyMultibase":"z` + bare + `"`:             true,
		`"type":"Ed25519VerificationKey2018","publicKeyBase58":"` + bare + `"`:                 true,
		`"type":"Multikey","publicKeyMultibase":"z` + prefixed + `"`:                           true,
		`"type":"JsonWebKey2020","publicKeyJwk":{"kty":"OKP","crv":"Ed25519","x":"` + x + `"}`: true,
		`"type":"JsonWebKey2020","publicKeyJwk":{"kty":"OKP","crv":"X25519","x":"` + x + `"}`:  false,
		`"type":"Multikey","publicKeyMultibase":"z` + bare + `"`:                               false,
		`"type":"X25519KeyAgreementKey2019","publicKeyBase58":"` + bare + `"`:                  false,
		hexKey("a") + `,"revoked":true`:                                                        false,
		hexKey("a") + `,"revoked":"2026-01-01T00:00:00Z"`:                                      false,
		hexKey("a") + `,"revoked":false,"revokedDate":"2026-01-01 00:00"`:                      false,
		hexKey("a") + `,"expires":"2026-01-01T00:00:00Z"`:                                      false,
	} {
		doc, err := did.ParseDocument(withMethod(members))
		require.NoError(t, err, members)
		got, err := doc.Key("did:a:b#k", did.Assertion)
		if usable {
			assert.Equal(t, pub, got, members)
		} else {
			assert.ErrorIs(t, err, moltrust.ErrBadSignature, members)
		}
		_, err = doc.Key("#k", did.Authentication)
		assert.ErrorIs(t, err, moltrust.ErrBadSignature, members)
	}
}

func TestParseDocumentRefuses(t *testing.T) {
	for text, member := range map[string]string{
		`[]`:                                    "",
		`{}`:                                    "id",
		`{"id":"did:a:b","Deactivated":true}`:   "Deactivated",
		`{"id":"did:a:b","deactivated":"true"}`: "deactivated",
		`{"id":"did:a:b","controller":[7]}`:     "controller[0]",
		string(withMethod(`"type":"JsonWebKey","publicKeyJwk":{"d":"secret"}`)): "verificationMethod[0].publicKeyJwk.d",
	} {
		_, err := did.ParseDocument([]byte(text))
		trusttest.Refused(t, err, moltrust.ErrMalformed, member)
		assert.NotContains(t, err.Error(), "secret")
	}
}

func TestADocumentCannotHoldAnotherDIDsKey(t *testing.T) {
	doc, err := did.ParseDocument([]byte(`{"id":"did:a:b","assertionMethod":[{"id":"did:a:c#k",` + hexKey("a") + `}]}`))
	require.NoError(t, err)
	_, err = doc.Key("did:a:c#k", did.Assertion)
	assert.ErrorIs(t, err, moltrust.ErrBadSignature)
}

func richDocument() string {
	return `{"@context":"https://www.w3.org/ns/did/v1","id":"did:a:b","controller":["did:a:c","did:a:d"],"metadata":{"created":"2026-01-01 00:00"},
		"verificationMethod":[{"id":"#keys-2","controller":"did:a:c","keyAnchor":{"block":7},` + hexKey("a") + `},{"id":"#p256","type":"EcdsaSecp256r1"}],
		"authentication":["#keys-2","#p256","did:a:c#k"],"keyAgreement":["#x"],
		"service":[{"id":"#payment","type":["A","B"],"serviceEndpoint":{"chain":"base"},"note":1}]}`
}

func TestUnknownMembersSurviveARotation(t *testing.T) {
	var doc did.Document
	require.NoError(t, json.Unmarshal([]byte(richDocument()), &doc))
	rotated, err := doc.Rotate(trusttest.Public("b"), trusttest.Start())
	require.NoError(t, err)
	assert.Equal(t, "did:a:b#keys-3", rotated.Keys[1].ID, "#keys-2 is taken")
	text := string(trusttest.Marshal(t, rotated))
	for _, kept := range []string{
		`"@context":"https://www.w3.org/ns/did/v1"`, `"keyAnchor":{"block":7}`, `"metadata":{`, `"keyAgreement":["#x"]`, `"note":1`,
		`"type":"EcdsaSecp256r1"`, `"authentication":["did:a:b#keys-3","#p256","did:a:c#k"]`, `"controller":"did:a:c"`,
	} {
		assert.Contains(t, text, kept)
	}
}

func TestRotationKeepsHistory(t *testing.T) {
	old, when := trusttest.Signer(t, "old"), trusttest.Start()
	first := old.Document()
	rotated, err := first.Rotate(trusttest.Public("new"), when)
	require.NoError(t, err)
	assert.Equal(t, old.Document(), first, "the original is unchanged")
	doc, err := did.ParseDocument(trusttest.Marshal(t, rotated))
	require.NoError(t, err)

	usable := func(doc *did.Document, id string, existed time.Time) bool {
		_, err := doc.KeyAt(id, did.Assertion, existed)
		return err == nil
	}
	assert.True(t, usable(doc, "#keys-2", time.Time{}))
	assert.False(t, usable(doc, "#keys-1", time.Time{}))
	assert.False(t, usable(doc, "#keys-1", when))
	assert.True(t, usable(doc, "#keys-1", when.Add(-time.Second)))

	_, err = doc.Rotate(trusttest.Public("old"), when)
	assert.ErrorIs(t, err, moltrust.ErrDuplicate)

	ended, err := did.ParseDocument(trusttest.Marshal(t, doc.Deactivate(when.Add(time.Hour)).Deactivate(when.Add(2*time.Hour))))
	require.NoError(t, err)
	assert.False(t, usable(ended, "#keys-2", time.Time{}))
	assert.False(t, usable(ended, "#keys-2", when.Add(time.Hour)))
	assert.True(t, usable(ended, "#keys-2", when.Add(time.Minute)))
	_, err = ended.Rotate(trusttest.Public("third"), when)
	assert.ErrorIs(t, err, moltrust.ErrRevoked)

	ended.Updated, doc.Keys[0].RevokedAt = time.Time{}, time.Time{}
	assert.False(t, usable(ended, "#keys-2", when), "no date to compare with")
	assert.False(t, usable(doc, "#keys-1", when.Add(-time.Second)), "no date to compare with")
	assert.False(t, usable(nil, "#keys-1", when))

	id, err := did.FromKey(trusttest.Public("old"))
	require.NoError(t, err)
	_, err = trusttest.SignerAs(t, "old", id).Document().Rotate(trusttest.Public("new"), when)
	assert.ErrorContains(t, err, "did:key")
}

func TestSignRotation(t *testing.T) {
	old, next := trusttest.Signer(t, "old"), trusttest.Public("new")
	signature, err := old.SignRotation(next)
	require.NoError(t, err)
	text := fmt.Sprintf("moltrust-rotate-key/v1\n%s\n%x\n%x", old.DID(), []byte(trusttest.Public("old")), []byte(next))
	assert.Equal(t, base64.RawURLEncoding.EncodeToString(ed25519.Sign(trusttest.Key("old"), []byte(text))), signature)

	doc := old.Document()
	require.NoError(t, doc.VerifyRotation(next, signature))
	trusttest.Refused(t, doc.VerifyRotation(trusttest.Public("thief"), signature), moltrust.ErrBadSignature, "signature")
	trusttest.Refused(t, doc.VerifyRotation(next, signature+"="), moltrust.ErrMalformed, "signature")
	rotated, err := doc.Rotate(trusttest.Public("other"), trusttest.Start())
	require.NoError(t, err)
	for _, doc := range []*did.Document{rotated, doc.Deactivate(trusttest.Start()), nil} {
		trusttest.Refused(t, doc.VerifyRotation(next, signature), moltrust.ErrBadSignature, "signature")
	}
}

// FuzzParseDocument checks that writing a document again changes no key's rights.
func FuzzParseDocument(f *testing.F) {
	f.Add([]byte(richDocument()))
	f.Add([]byte(`{"id":"did:a:b","authentication":[{"id":"#k",` + hexKey("a") + `},7],"assertionMethod":[{"id":"#k",` + hexKey("b") + `}],"service":[{}]}`))
	f.Add(withMethod(hexKey("a") + `,"revoked":true,"revokedDate":"2026-01-01T00:00:00Z"`))
	f.Fuzz(func(t *testing.T, data []byte) {
		doc, err := did.ParseDocument(data)
		if err != nil {
			require.ErrorIs(t, err, moltrust.ErrMalformed)
			return
		}
		written, err := doc.MarshalJSON()
		if err != nil {
			require.ErrorIs(t, err, moltrust.ErrMalformed)
			return
		}
		again, err := did.ParseDocument(written)
		require.NoError(t, err)
		require.Len(t, again.Keys, len(doc.Keys))
		for _, key := range doc.Keys {
			for _, purpose := range []did.Purpose{did.Authentication, did.Assertion} {
				want, _ := doc.Key(key.ID, purpose)
				got, _ := again.Key(key.ID, purpose)
				require.Equal(t, want, got)
			}
		}
	})
}

func TestRotateLeavesOtherIDsAlone(t *testing.T) {
	const agreement = `{"id":"did:a:b#keys-2","type":"X25519KeyAgreementKey2020","publicKeyMultibase":"z6LS"}`
	own := fmt.Sprintf(`{"id":"#keys-1","type":"Ed25519VerificationKey2020","publicKeyHex":"%x"}`, []byte(trusttest.Public("a")))
	for _, members := range []string{
		`"verificationMethod":[` + own + `,` + agreement + `]`,
		`"verificationMethod":[` + own + `],"keyAgreement":[` + agreement + `]`,
		`"verificationMethod":[` + own + `],"capabilityDelegation":["#keys-2"]`,
	} {
		doc, err := did.ParseDocument([]byte(`{"id":"did:a:b",` + members + `}`))
		require.NoError(t, err)
		doc, err = doc.Rotate(trusttest.Public("b"), trusttest.Start())
		require.NoError(t, err)
		_, err = doc.MarshalJSON()
		assert.NoError(t, err)
		assert.Equal(t, "did:a:b#keys-3", doc.Keys[1].ID, members)
	}
}

func TestADateOfRevocationRevokes(t *testing.T) {
	doc := trusttest.Signer(t, "a").Document()
	doc.Keys[0].RevokedAt = trusttest.Start()
	parsed, err := did.ParseDocument(trusttest.Marshal(t, doc))
	require.NoError(t, err)
	for _, d := range []*did.Document{doc, parsed} {
		_, err = d.Key("#keys-1", did.Assertion)
		assert.ErrorIs(t, err, moltrust.ErrBadSignature)
	}
}
