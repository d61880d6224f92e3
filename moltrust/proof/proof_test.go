package proof_test

import (
	"context"
	"crypto"
	"crypto/ed25519"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"strings"
	"testing"
	"time"

	"github.com/mr-tron/base58"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/proof"
)

func Example() {
	signer, err := did.GenerateSigner()
	if err != nil {
		log.Fatal(err)
	}
	signed, err := proof.Sign(signer, []byte(`{"type": "Receipt", "nights": 2.0}`))
	if err != nil {
		log.Fatal(err)
	}
	payload, err := proof.Verify(context.Background(), did.NewStatic(signer.Document()), signer.DID(), signed)
	fmt.Println(string(payload), err)
	// Output: {"nights":2,"type":"Receipt"} <nil>
}

func canonical(t *testing.T, data []byte) []byte {
	t.Helper()
	out, err := moltrust.Canonicalize(data)
	require.NoError(t, err)
	return out
}

func TestSignsTheCanonicalFormWithoutTheProof(t *testing.T) {
	signer := trusttest.Signer(t, "a")
	signed, err := proof.Sign(signer, []byte(`{"z":"<é>", "a":1.0}`), proof.WithMember("seal"), proof.WithClock(trusttest.Start), proof.Option{})
	require.NoError(t, err)
	assert.Equal(t, `{"a":1,"seal":{"created":"2026-03-22T12:00:00Z","proofPurpose":"assertionMethod","proofValue":"z`+
		base58.Encode(ed25519.Sign(trusttest.Key("a"), []byte(`{"a":1,"z":"<é>"}`)))+
		`","type":"Ed25519Signature2020","verificationMethod":"`+signer.KeyID()+`"},"z":"<é>"}`, string(signed))
}

// bothWays checks that we sign a published credential to the same bytes, and verify it.
func bothWays(t *testing.T, seed, published []byte) {
	var theirs struct {
		Proof struct {
			Created            time.Time
			VerificationMethod string
		}
	}
	require.NoError(t, json.Unmarshal(published, &theirs))
	signer, err := did.NewSigner(ed25519.NewKeyFromSeed(seed), theirs.Proof.VerificationMethod)
	require.NoError(t, err)
	unsigned := trusttest.Edit(t, published, "proof", trusttest.Remove{})

	signed, err := proof.Sign(signer, unsigned, proof.WithDataIntegrity(), proof.WithClock(func() time.Time { return theirs.Proof.Created }))
	require.NoError(t, err)
	assert.Equal(t, string(canonical(t, published)), string(signed))

	payload, err := proof.Verify(t.Context(), did.Multi(did.KeyResolver{}, did.NewStatic(signer.Document())), signer.DID(), published)
	require.NoError(t, err)
	assert.Equal(t, canonical(t, unsigned), payload)
}

func TestPublicDataIntegrityVectors(t *testing.T) {
	var pair struct{ PrivateKeyMultibase string }
	trusttest.DecodePublic(t, "eddsa-jcs-2022/w3c/keyPair.json", &pair)
	key, err := base58.Decode(pair.PrivateKeyMultibase[1:])
	require.NoError(t, err)
	bothWays(t, key[2:], trusttest.ReadPublic(t, "eddsa-jcs-2022/w3c/signedJCS.json"))
	assert.Equal(t, trusttest.ReadPublic(t, "eddsa-jcs-2022/w3c/canonDocJCS.txt"), canonical(t, trusttest.ReadPublic(t, "eddsa-jcs-2022/w3c/unsigned.json")))

	var vector struct {
		Seed       string `json:"seed_hex"`
		Credential json.RawMessage
	}
	trusttest.DecodePublic(t, "eddsa-jcs-2022/moltrust-credential.json", &vector)
	seed, err := hex.DecodeString(vector.Seed)
	require.NoError(t, err)
	bothWays(t, seed, vector.Credential)
}

func TestVerifyRefuses(t *testing.T) {
	a, b := trusttest.Signer(t, "a"), trusttest.Signer(t, "b")
	docs := did.NewStatic(a.Document(), b.Document())
	sign := func(signer *did.Signer, opts ...proof.Option) []byte {
		signed, err := proof.Sign(signer, []byte(`{"@context":["x"],"n":1}`), opts...)
		require.NoError(t, err)
		return signed
	}
	plain, w3c := sign(a), sign(a, proof.WithDataIntegrity())
	edit := func(data []byte, path string, value any) []byte { return trusttest.Edit(t, data, path, value) }
	for _, c := range []struct {
		data   []byte
		kind   error
		member string
	}{
		{[]byte("7"), moltrust.ErrMalformed, ""},
		{[]byte("{}"), moltrust.ErrMalformed, "proof"},
		{sign(b), moltrust.ErrBadSignature, "proof.verificationMethod"},
		{edit(sign(b), "proof.verificationMethod", "#keys-1"), moltrust.ErrBadSignature, "proof.proofValue"},
		{edit(plain, "proof.verificationMethod", a.DID()), moltrust.ErrBadSignature, "proof.verificationMethod"},
		{edit(plain, "n", 2), moltrust.ErrBadSignature, "proof.proofValue"},
		{edit(plain, "Proof", 2), moltrust.ErrMalformed, "Proof"},
		{edit(plain, "proof.type", "none"), moltrust.ErrMalformed, "proof.type"},
		{edit(plain, "proof.proofPurpose", "authentication"), moltrust.ErrMalformed, "proof.proofPurpose"},
		{edit(plain, "proof.proofValue", strings.Repeat("ab", 64)), moltrust.ErrMalformed, "proof.proofValue"},
		{edit(plain, "proof.proofValue", "z"+strings.Repeat("2", 500_000)), moltrust.ErrMalformed, "proof.proofValue"},
		{edit(w3c, "proof.type", "Ed25519Signature2020"), moltrust.ErrBadSignature, "proof.proofValue"},
		{edit(w3c, "proof.created", "2020-01-01T00:00:00Z"), moltrust.ErrBadSignature, "proof.proofValue"},
		{edit(w3c, "proof.cryptosuite", "eddsa-rdfc-2022"), moltrust.ErrMalformed, "proof.cryptosuite"},
		{edit(w3c, "proof.domain", "other.example"), moltrust.ErrMalformed, "proof.domain"},
		{edit(w3c, "@context", []string{"x", "y"}), moltrust.ErrMalformed, "proof.@context"},
	} {
		payload, err := proof.Verify(t.Context(), docs, a.DID(), c.data)
		trusttest.Refused(t, err, c.kind, c.member)
		assert.Nil(t, payload)
	}
	_, err := proof.Verify(t.Context(), docs, "", edit(plain, "proof.verificationMethod", "#keys-1"))
	assert.Error(t, err, "no signer is trusted")
	_, err = proof.Verify(t.Context(), docs, a.DID(), edit(plain, "proof.verificationMethod", "#keys-1"))
	assert.NoError(t, err)

	docs.Put(a.Document().Deactivate(trusttest.Start()))
	_, err = proof.Verify(t.Context(), docs, a.DID(), plain)
	assert.ErrorIs(t, err, moltrust.ErrBadSignature)
	_, err = proof.Verify(t.Context(), docs, a.DID(), plain, proof.WithReceivedAt(trusttest.Start().Add(-time.Hour)))
	assert.NoError(t, err)
}

func TestADataIntegrityProofCanExpire(t *testing.T) {
	a, clock := trusttest.Signer(t, "a"), new(trusttest.Clock)
	signed, err := proof.Sign(a, []byte("{}"), proof.WithDataIntegrity())
	require.NoError(t, err)
	verify := func(expires time.Time) error {
		_, err := proof.Verify(t.Context(), did.NewStatic(a.Document()), a.DID(), trusttest.Expiring(t, "a", signed, expires), proof.WithClock(clock.Now))
		return err
	}
	require.NoError(t, verify(clock.Now().Add(time.Second)))
	trusttest.Refused(t, verify(clock.Now()), moltrust.ErrExpired, "proof.expires")
	trusttest.Refused(t, verify(time.Time{}), moltrust.ErrExpired, "proof.expires")
}

// remoteKey stands for a key in a KMS.
type remoteKey struct{ err error }

func (remoteKey) Public() crypto.PublicKey { return trusttest.Public("kms") }

func (k remoteKey) Sign(_ io.Reader, message []byte, _ crypto.SignerOpts) ([]byte, error) {
	return ed25519.Sign(trusttest.Key("kms"), message), k.err
}

func TestSign(t *testing.T) {
	signer, err := did.NewSigner(remoteKey{}, "")
	require.NoError(t, err)
	signed, err := proof.Sign(signer, []byte(`{}`))
	require.NoError(t, err)
	_, err = proof.Verify(t.Context(), did.NewStatic(signer.Document()), signer.DID(), signed)
	require.NoError(t, err)

	for _, text := range []string{string(signed), `{"proof":null}`, `{"PROOF":1}`, `{"n":9007199254740993}`, `[]`, `{"a":1,"a":1}`} {
		_, err := proof.Sign(signer, []byte(text))
		assert.ErrorIs(t, err, moltrust.ErrMalformed, text)
	}
	_, err = proof.Sign(nil, []byte(`{}`))
	assert.ErrorContains(t, err, "no key")

	outage := errors.New("the KMS is down")
	signer, err = did.NewSigner(remoteKey{outage}, "")
	require.NoError(t, err)
	_, err = proof.Sign(signer, []byte(`{}`))
	assert.ErrorIs(t, err, outage)
}

// FuzzVerify checks that nothing but the signed payload ever comes out.
func FuzzVerify(f *testing.F) {
	const payload = `{"@context":"x","n":[1,"é"]}`
	a := trusttest.Signer(f, "a")
	for _, opt := range []proof.Option{{}, proof.WithDataIntegrity()} {
		signed, err := proof.Sign(a, []byte(payload), opt, proof.WithClock(trusttest.Start))
		require.NoError(f, err)
		f.Add(signed)
	}
	docs := did.NewStatic(a.Document())
	f.Fuzz(func(t *testing.T, data []byte) {
		if got, err := proof.Verify(t.Context(), docs, a.DID(), data); err == nil {
			require.Equal(t, payload, string(got))
		} else {
			require.Len(t, trusttest.Kinds(err), 1)
		}
	})
}
