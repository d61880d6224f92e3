package revocation_test

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/trusttest"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
)

func setBits(t *testing.T, b *revocation.Bitstring) []int {
	set := []int{}
	for i := range b.Len() {
		state, err := b.State(i)
		if err != nil {
			t.Fatal(err)
		}
		if state == revocation.Revoked {
			set = append(set, i)
		}
	}
	return set
}

func bitsWith(t testing.TB, revoked ...int) *revocation.Bitstring {
	b, err := revocation.NewBitstring(0)
	require.NoError(t, err)
	for _, i := range revoked {
		require.NoError(t, b.Revoke(i))
	}
	return b
}

func encode(t *testing.T, raw []byte) string {
	var buf bytes.Buffer
	w := gzip.NewWriter(&buf)
	_, err := w.Write(raw)
	require.NoError(t, err)
	require.NoError(t, w.Close())
	return "u" + base64.RawURLEncoding.EncodeToString(buf.Bytes())
}

func TestPublicLists(t *testing.T) {
	var cases []struct {
		EncodedList string
		Length      int   `json:"length_bits"`
		Set         []int `json:"set_indices"`
	}
	trusttest.DecodePublic(t, "bitstring-status-list/encoded-lists.json", &cases)
	require.Len(t, cases, 3)
	for _, c := range cases {
		b, err := revocation.ParseBitstring(c.EncodedList)
		require.NoError(t, err)
		assert.Equal(t, c.Length, b.Len())
		assert.Equal(t, c.Set, setBits(t, b))
	}
}

func TestBitstring(t *testing.T) {
	raw := make([]byte, 16384)
	raw[0], raw[1], raw[16383] = 0x80, 0x40, 0x01
	b := bitsWith(t, 0, 9, 131071)
	assert.Equal(t, encode(t, raw), b.Encode())
	for _, index := range []int{-1, 131072} {
		state, err := b.State(index)
		trusttest.Refused(t, err, moltrust.ErrMalformed, "statusListIndex")
		assert.Equal(t, revocation.Unreachable, state)
		assert.Error(t, b.Revoke(index))
	}
	for _, n := range []int{-1, 1<<26 + 1} {
		_, err := revocation.NewBitstring(n)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
	_, err := revocation.ParseBitstring(encode(t, make([]byte, 8<<20)))
	assert.NoError(t, err)
	for _, text := range []string{"", "u", "u!", b.Encode()[1:], b.Encode()[:41], encode(t, make([]byte, 8<<20+1))} {
		_, err := revocation.ParseBitstring(text)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
	}
}

func FuzzParseBitstring(f *testing.F) {
	f.Add(bitsWith(f, 3).Encode())
	f.Fuzz(func(t *testing.T, text string) {
		if b, err := revocation.ParseBitstring(text); err == nil {
			require.LessOrEqual(t, b.Len(), 1<<26)
			again, err := revocation.ParseBitstring(b.Encode())
			require.NoError(t, err)
			require.Equal(t, b, again)
		}
	})
}

const listURL = "https://registry.example/revocation/status-list/tier0"

func TestStatusList(t *testing.T) {
	registry, stranger, now := trusttest.Signer(t, "registry"), trusttest.Signer(t, "stranger"), trusttest.Start()
	docs := did.NewStatic(registry.Document(), stranger.Document())
	verify := func(data []byte, now time.Time) (*revocation.StatusList, error) {
		return revocation.VerifyStatusList(t.Context(), docs, []string{registry.DID()}, listURL, data, now)
	}
	data, err := revocation.IssueStatusList(registry, listURL, bitsWith(t, 7), now, proof.WithDataIntegrity())
	require.NoError(t, err)
	list, err := verify(data, now.Add(299*time.Second))
	require.NoError(t, err)
	assert.Equal(t, []int{7}, setBits(t, list.Bits))

	_, err = verify(data, now.Add(300*time.Second))
	trusttest.Refused(t, err, moltrust.ErrExpired, "validUntil")
	_, err = verify(trusttest.Edit(t, data, "credentialSubject.encodedList", "not expanded before the signature"), now)
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "proof.proofValue")
	theirs, err := revocation.IssueStatusList(stranger, listURL, bitsWith(t), now)
	require.NoError(t, err)
	_, err = verify(theirs, now)
	trusttest.Refused(t, err, moltrust.ErrBadSignature, "issuer")

	for member, value := range map[string]any{
		"id": listURL + "x", "type": "VerifiableCredential", "validUntil": "2026-03-22T12:05:01Z",
		"credentialSubject.type": "StatusList2021", "credentialSubject.statusPurpose": "suspension", "credentialSubject.statusSize": 2,
		"credentialSubject.encodedList": encode(t, make([]byte, 8<<20+1)),
	} {
		signed, err := proof.Sign(registry, trusttest.Edit(t, trusttest.Edit(t, data, "proof", trusttest.Remove{}), member, value))
		require.NoError(t, err)
		_, err = verify(signed, now)
		trusttest.Refused(t, err, moltrust.ErrMalformed, member)
	}
	_, err = revocation.IssueStatusList(registry, "", bitsWith(t), now)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	_, err = revocation.IssueStatusList(registry, listURL, nil, now)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
}

func FuzzVerifyStatusList(f *testing.F) {
	registry, bits := trusttest.Signer(f, "registry"), bitsWith(f, 7)
	data, err := revocation.IssueStatusList(registry, listURL, bits, trusttest.Start())
	require.NoError(f, err)
	f.Add(data)
	docs := did.NewStatic(registry.Document())
	f.Fuzz(func(t *testing.T, data []byte) {
		if list, err := revocation.VerifyStatusList(t.Context(), docs, []string{registry.DID()}, listURL, data, trusttest.Start()); err == nil {
			require.Equal(t, bits, list.Bits)
		}
	})
}

func TestAListEndsWhenItsProofDoes(t *testing.T) {
	const url = "https://registry.example/list"
	signer, now := trusttest.Signer(t, "a"), trusttest.Start()
	data, err := revocation.IssueStatusList(signer, url, bitsWith(t), now, proof.WithDataIntegrity())
	require.NoError(t, err)
	data = trusttest.Expiring(t, "a", data, now.Add(time.Second))
	list, err := revocation.VerifyStatusList(t.Context(), did.NewStatic(signer.Document()), []string{signer.DID()}, url, data, now)
	require.NoError(t, err)
	assert.Equal(t, now.Add(time.Second), list.ValidUntil)
}
