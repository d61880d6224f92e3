package main

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const sampleEnvelopeID = "5b0e7c1a-8f43-4d2e-9a67-3c1d2e4f5a60"

func envelopeBetween(t *testing.T, issuer, holder string, oldNew ...string) string {
	return envelopeFile(t, "travel-agent", append([]string{"did:example:traveler", issuer, "did:example:travel-agent", holder}, oldNew...)...)
}

func TestIssuingAnEnvelopeGoesThroughTheLibrary(t *testing.T) {
	issuer := newDIDOwner(t)
	args := func(file string, flags ...string) []string {
		return issuer.authorizeArgs("did:a:b", append([]string{"--envelope", file}, flags...)...)
	}
	issue := func(file string, flags ...string) (id, text string) {
		text = moltOK(t, args(file, flags...)...)
		var credential struct{ ID string }
		require.NoError(t, json.Unmarshal([]byte(text), &credential))
		return credential.ID, text
	}
	reserved, template := envelopeBetween(t, issuer.did, "did:a:b"), envelopeBetween(t, issuer.did, "did:a:b", sampleEnvelopeID, "{id}")
	id, text := issue(template)
	assert.Contains(t, text, "/revocation/"+id)
	id, text = issue(template, "--data-integrity")
	assert.Contains(t, text, "/revocation/"+id)
	assert.Contains(t, id, "urn:uuid:")
	id, _ = issue(reserved)
	assert.Equal(t, sampleEnvelopeID, id)
	week := envelopeBetween(t, issuer.did, "did:a:b", "03-26", "03-30")
	issue(week, "--supervised")

	for want, refused := range map[string][]string{
		"mandate: is required":         args(tempFile(t, "e.json", "{}")),
		"at most a day":                args(week),
		"not the credential's subject": args(envelopeBetween(t, issuer.did, "did:a:c")),
		"but the signer is":            args(envelopeBetween(t, "did:a:c", "did:a:b")),
		"more digits":                  args(envelopeBetween(t, issuer.did, "did:a:b", "10000", "10000.00000000000000001")),
		"would have no effect there":   args(reserved, "--id", "3b0e7c1a-8f43-4d2e-9a67-3c1d2e4f5a60"),
	} {
		got := molt(t, refused...)
		assert.Equal(t, []any{1, ""}, []any{got.status, got.stdout}, want)
		assert.Contains(t, got.stderr, want)
	}
}

func TestADateInDigitsIsNotUnixSeconds(t *testing.T) {
	for _, text := range []string{"20260601", "20990101", "20260631", "01062026", "12312026", "260601", "202606", "2026", "202606011200", "20260601120000", "1780000000000"} {
		assert.ErrorContains(t, new(timeValue).Set(text), "write RFC 3339", text)
	}
	for text, want := range map[string]string{"1780000000": "2026-05-28T20:26:40Z", "999999999": "2001-09-09T01:46:39Z", "86400": "1970-01-02T00:00:00Z"} {
		var v timeValue
		require.NoError(t, v.Set(text))
		assert.Equal(t, want, v.String())
	}
}
