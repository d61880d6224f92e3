package did_test

import (
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
)

// parsedTwice returns the document with these members, as it is read and as it is after being written.
func parsedTwice(t *testing.T, members string) []*did.Document {
	t.Helper()
	first, err := did.ParseDocument([]byte(`{"id":"did:a:b",` + members + `}`))
	require.NoError(t, err, members)
	second, err := did.ParseDocument(trusttest.Marshal(t, first))
	require.NoError(t, err, members)
	return []*did.Document{first, second}
}

func TestOneUnusableMethodSpoilsNoOther(t *testing.T) {
	const typed, notOurs = `"type":"Ed25519VerificationKey2020"`, "is not an Ed25519 key"
	for members, reason := range map[string]string{
		`"type":"JsonWebKey2020","publicKeyJwk":{"kty":"RSA","n":"ulmX","e":"AQAB"}`:                                            notOurs,
		`"type":"JsonWebKey2020","publicKeyJwk":{"kty":"EC","crv":"P-256","x":"a","y":"b"}`:                                     notOurs,
		`"type":"EcdsaSecp256k1RecoveryMethod2020","blockchainAccountId":"eip155:1:0xab"`:                                       notOurs,
		`"type":"Multikey","publicKeyMultibase":"z` + base58.Encode(append([]byte{0xe7, 1, 2}, trusttest.Public("b")...)) + `"`: notOurs,
		`"publicKeyJwk":{"kty":"RSA"}`:                                                    "type: is missing",
		`"type":["JsonWebKey2020"]`:                                                       "type: is not a string",
		`"type":"JsonWebKey2020","publicKeyJwk":"{}"`:                                     "publicKeyJwk: is not an object",
		typed + `,"blockchainAccountId":"solana:a:b"`:                                     "publicKeyMultibase: is missing",
		typed + `,"publicKeyMultibase":"z6MkPLACEHOLDER0"`:                                "not base58btc",
		typed + `,"publicKeyHex":"01` + strings.Repeat("00", 31) + `"`:                    "small order",
		typed + `,"publicKeyBase58":"` + strings.Repeat("2", 9999) + `"`:                  "publicKeyBase58",
		hexKey("b") + `,"Revoked":true`:                                                   "only in case",
		hexKey("b") + `,"revoked":1`:                                                      "revoked: is not true or false",
		hexKey("b") + `,"controller":[7]`:                                                 "controller[0]",
		hexKey("b") + `,"publicKeyBase58":"` + base58.Encode(trusttest.Public("c")) + `"`: "disagrees",
	} {
		methods := `"verificationMethod":[{"id":"#bad",` + members + `},{"id":"#good",` + hexKey("a") + `}],"assertionMethod":["#bad","#good"]`
		for _, doc := range parsedTwice(t, methods) {
			assert.Len(t, doc.Keys, 1, members)
			key, err := doc.Key("#good", did.Assertion)
			require.NoError(t, err, members)
			assert.Equal(t, trusttest.Public("a"), key)

			_, err = doc.Key("#bad", did.Assertion)
			trusttest.Refused(t, err, moltrust.ErrBadSignature, "")
			assert.ErrorContains(t, err, reason)
		}
	}
}

func TestOddElementsAreKeptAndGrantNothing(t *testing.T) {
	odd := []string{`null`, `7`, `[]`, `""`, `"did:a:b"`, `"k"`, `{"publicKey":"#k","type":"Ed25519SignatureAuthentication2018"}`, `{"id":"k",` + hexKey("b") + `}`}
	list := strings.Join(odd, ",")
	members := fmt.Sprintf(`"verificationMethod":["#k",%s,{"id":"#k","controller":["did:a:c"],%s}],"assertionMethod":["#k"],"authentication":[%[1]s],
		"service":[%[1]s,{"id":"#old","serviceEndpoint":"https://a.example"},{"type":"A","serviceEndpoint":["https://a.example"]}]`, list, hexKey("a"))
	for _, doc := range parsedTwice(t, members) {
		assert.Equal(t, []did.Key{{ID: "did:a:b#k", Controller: "did:a:c", Public: trusttest.Public("a"), Purposes: []did.Purpose{did.Assertion}}}, doc.Keys)
		assert.Len(t, doc.Services, 1)
		assert.Contains(t, string(trusttest.Marshal(t, doc)), `{"id":"#old"`)
		assert.Equal(t, 3, strings.Count(string(trusttest.Marshal(t, doc)), `null,7,[],"","did:a:b","k",{"publicKey"`))
	}
}

func TestOneKeyUnderTwoRelationships(t *testing.T) {
	embedded := `{"id":"#k",` + hexKey("a") + `}`
	respelled := `{"id":"did:a:b#k","controller":"did:a:b","type":"Ed25519VerificationKey2018","publicKeyBase58":"` + base58.Encode(trusttest.Public("a")) + `"}`
	for _, pair := range [][2]string{{embedded, embedded}, {embedded, respelled}, {embedded, `"#k"`}, {`"#k"`, embedded}} {
		for _, doc := range parsedTwice(t, `"authentication":[`+pair[0]+`],"assertionMethod":[`+pair[1]+`]`) {
			want := did.Key{ID: "did:a:b#k", Public: trusttest.Public("a"), Purposes: []did.Purpose{did.Authentication, did.Assertion}}
			assert.Equal(t, []did.Key{want}, doc.Keys, pair)
		}
	}
}

func TestAnIDWithTwoMeaningsVerifiesNothing(t *testing.T) {
	sound := `{"id":"#k",` + hexKey("a") + `}`
	for _, members := range []string{
		hexKey("b"), `"type":"EcdsaSecp256k1VerificationKey2019"`, `"type":7`, hexKey("a") + `,"revoked":true`, hexKey("a") + `,"revoked":1`,
		hexKey("a") + `,"expires":"2020-01-01T00:00:00Z"`, hexKey("a") + `,"controller":"did:a:c"`,
	} {
		other := `{"id":"did:a:b#k",` + members + `}`
		for _, layout := range []string{
			`"verificationMethod":[%s,%s],"authentication":["#k"],"assertionMethod":["#k"]`,
			`"verificationMethod":[%s],"authentication":["#k"],"assertionMethod":[%s]`,
			`"authentication":[%s],"assertionMethod":[%s,%[1]s]`,
		} {
			docs := append(parsedTwice(t, fmt.Sprintf(layout, sound, other)), parsedTwice(t, fmt.Sprintf(layout, other, sound))...)
			for _, doc := range docs {
				assert.Empty(t, doc.Keys, members)
				_, err := doc.Rotate(trusttest.Public("c"), trusttest.Start())
				assert.ErrorIs(t, err, moltrust.ErrMalformed, "a rotation would leave the old keys listed")
				for _, purpose := range []did.Purpose{did.Authentication, did.Assertion} {
					_, err := doc.Key("#k", purpose)
					assert.ErrorContains(t, err, "cannot be used", members)
				}
			}
		}
	}
}

func TestAPrivateKeyIsFoundBehindAnyOtherFault(t *testing.T) {
	const jwk = `"publicKeyJwk":{"kty":"OKP","crv":"Ed25519","x":"AA","d":"c2VjcmV0"}`
	for _, members := range []string{
		`"type":"JsonWebKey2020"`,
		`"id":"#k"`,
		`"id":"#k","type":["JsonWebKey2020"]`,
		`"id":"#k","type":"JwsVerificationKey2020"`,
		`"id":"#k","type":"Multikey","publicKeyMultibase":"z0"`,
		`"id":"#k","type":"Ed25519VerificationKey2020","publicKeyHex":"00"`,
	} {
		_, err := did.ParseDocument([]byte(`{"id":"did:a:b","authentication":[{` + members + `,` + jwk + `}]}`))
		assert.ErrorContains(t, err, "authentication[0].publicKeyJwk.d: is a private key", members)
	}
}

func TestALongIDIsNotCopiedForEachReference(t *testing.T) {
	allocated := func(idLength int) uint64 {
		data := []byte(`{"id":"did:a:` + strings.Repeat("b", idLength) + `","authentication":[` + strings.Repeat(`"#k",`, 5000) + `"#k"]}`)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := did.ParseDocument(data)
		runtime.ReadMemStats(&after)
		assert.Equal(t, idLength > 500, err != nil)
		return after.TotalAlloc - before.TotalAlloc
	}
	short := allocated(1)
	assert.Less(t, allocated(500), short*3/2, "the longest DID")
	assert.Less(t, allocated(10_000), short*3/2, "no DID")
}
