package main

import (
	"bytes"
	"encoding/json"
	"io"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltua/moltuatest"
)

func TestVerifySavedDeliveries(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	carrier.Clock = func() time.Time { return time.Unix(1800000000, 0) }
	sim := filepath.Join(t.TempDir(), "sim.json")
	require.NoError(t, carrier.SIM.Save(sim))
	request := carrier.Valid("héllo")
	raw, err := io.ReadAll(request.Body)
	require.NoError(t, err)
	body, head, headers := string(raw), "", map[string]string{}
	for name := range request.Header {
		headers[name] = request.Header.Get(name)
		head += name + ": " + headers[name] + "\n"
	}
	verify := func(saved string, more ...string) outcome {
		return moltWithInput(t, saved, append([]string{"delivery", "verify", "--sim", sim, "--at", "1800000000", "-"}, more...)...)
	}
	clean := verify(head + "\n" + body)
	require.Contains(t, clean.stdout, carrier.Caller.Number.String(), clean.stderr)
	assert.Contains(t, verify(head+"\n"+body, "--json").stdout, `"attestation": "A"`)

	asJSON, err := json.MarshalIndent(map[string]any{"headers": headers, "body": body}, "", " ")
	require.NoError(t, err)
	asHTTP := "POST /hook HTTP/1.1\nContent-Length: " + strconv.Itoa(len(body)) + "\n" + head + "\n" + body + "\n"
	for _, text := range []string{string(asJSON), asHTTP} {
		for form, saved := range testenv.SavedForms(text) {
			if got := verify(string(saved)); form == "indented" && text == asHTTP {
				assert.Contains(t, got.stderr, "padded with white space")
			} else {
				assert.Equal(t, clean, got, form)
			}
		}
	}
	assert.Equal(t, clean, verify(head, "--body", tempFile(t, "body", string(testenv.SavedForms(body)["UTF-16LE"]))))

	var indented bytes.Buffer
	require.NoError(t, json.Indent(&indented, raw, "", "    "))
	for want, got := range map[string]outcome{
		"1000 seconds before":   verify(asHTTP, "--at", "1800001000"),
		"padded with a newline": verify(head + "\n" + body + "\n"),
		"reformatted":           verify(head + "\n" + indented.String()),
		"another carrier":       verify(strings.Replace(asHTTP, "carrier.test", "other.test", 1)),
		"unsigned retry":        verify("X-Molt-Retry: 1\n\n" + body),
		"line 2 is no header":   verify("A: b\n" + body),
		"holds no headers":      verify("\n"),
		"bare CR":               verify(strings.ReplaceAll(head+"\n"+body, "\n", "\r")),
		"goes in --body":        verify(body),
		"exact text":            verify(`{"headers":{"a":"b"},"body":{}}`),
		"chunk 2 of the body":   verify("Transfer-Encoding: chunked\n" + head + "\n1f\n" + body),
	} {
		assert.Equal(t, outcome{1, "", got.stderr}, got)
		assert.Contains(t, got.stderr, want)
	}
}
