package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/testvectors"
)

// envelopeFile returns a sample envelope's path, or that of a copy with replacements.
func envelopeFile(t *testing.T, name string, oldNew ...string) string {
	path := filepath.Join(testenv.Root(t), "examples", "envelopes", name+".json")
	if oldNew == nil {
		return path
	}
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return tempFile(t, name+".json", strings.NewReplacer(oldNew...).Replace(string(data)))
}

func TestAAEEval(t *testing.T) {
	eval := func(args ...string) outcome {
		return molt(t, append([]string{"aae", "eval", envelopeFile(t, "travel-agent"), "--at", "2026-03-25T10:00:00Z", "--spent=1000"}, args...)...)
	}
	const book = "--action=https://hotel.example/actions/book"
	assert.Equal(t, outcome{0, "allowed\nrule: mandate.allowedActions\nvalue: https://hotel.example/actions/book\n", ""}, eval(book))
	assert.Equal(t, outcome{1, "denied:limit_exceeded\nrule: constraints.limits.autonomousThreshold\nvalue: 500\nrequires: step_up\n", "molt: the request is denied\n"},
		eval(book, "--amount=500.01", "--currency=EUR"))
	assert.Zero(t, eval(book, "--amount=500.01", "--currency=EUR", "--stepped-up").status)
	assert.Zero(t, eval(book, "--amount=9000", "--currency=EUR", "--human-approved").status)
	assert.Contains(t, eval(book, "--amount=9000.01", "--currency=EUR", "--human-approved").stdout, "rule: constraints.limits.totalBudget")
	assert.Contains(t, eval(book, "--amount=1", "--currency=EUR", "--spent=").stderr, "give --spent")
	assert.Contains(t, eval(book, tempFile(t, "nan.json", `{"amount":null,"currency":"EUR"}`)).stdout, "denied:limit_exceeded\nrule: amount")
	assert.JSONEq(t, `{"reason":"denied:holder_binding_mismatch","rule":"validity.holderBinding","value":"did:example:travel-agent"}`, eval(book, "--holder=did:example:thief", "--json").stdout)
	assert.Contains(t, molt(t, "aae", "eval", envelopeFile(t, "travel-agent"), book).stdout, "denied:credential_expired")
	assert.Equal(t, 2, eval().status)
	assert.Equal(t, 2, eval(book, "--amount=").status)
	assert.Contains(t, eval(tempFile(t, "request.json", `{"price":"5"}`)).stderr, `"price": unknown member`)
	assert.Equal(t, 1, eval("absent.json").status)
}

func TestAAEEvalNamesTheMissingInput(t *testing.T) {
	cases, err := testvectors.Load[testvectors.AAEDecision]()
	require.NoError(t, err)
	envelope, request := "\ufeff"+string(cases[0].Envelope), tempFile(t, "request.json", "\ufeff"+string(cases[0].Request)+"\r\n")
	assert.Zero(t, moltWithInput(t, envelope, "aae", "eval", "-", request).status)
	assert.Contains(t, moltWithInput(t, envelope, "aae", "eval", "-", request, "--session-seconds=3601").stdout, "session_too_long")

	args := []string{"aae", "eval", "-", "--at=2026-03-25T10:00:00Z", "--action=https://moltrust.ch/actions/transact", "--amount=1"}
	for _, flag := range []string{"--resource=https://api.example.com/bookings/1", "--currency=USDC", "--transactions-last-hour=0", "--jurisdiction=CH", "--counterparty-score=40"} {
		name, _, _ := strings.Cut(flag, "=")
		assert.Contains(t, moltWithInput(t, envelope, args...).stderr, "give "+name)
		args = append(args, flag)
	}
	assert.Zero(t, moltWithInput(t, envelope, args...).status)
}

func TestAAECheck(t *testing.T) {
	parent, mended := envelopeFile(t, "travel-agent"), envelopeFile(t, "too-wide", "/action/", "/actions/")
	assert.Contains(t, moltOK(t, "aae", "check", parent, mended), "valid delegation")
	got := molt(t, "aae", "check", parent, envelopeFile(t, "too-wide"), "--json")
	assert.Equal(t, 1, got.status)
	var found aaeFindings
	require.NoError(t, json.Unmarshal([]byte(got.stdout), &found))
	assert.False(t, found.OK)
	assert.Equal(t, "https://hotel.example/actions/query/guests/", found.Action)

	loose := envelopeFile(t, "travel-agent", `"maxDepth": 1`, `"maxDepth": 1, "attenuationOnly": false`)
	assert.Equal(t, 1, molt(t, "aae", "check", loose, mended).status)
	moltOK(t, "aae", "check", loose, envelopeFile(t, "too-wide"), "--allow-widening")
	assert.Contains(t, molt(t, "aae", "check", parent, tempFile(t, "bad.json", "{}")).stderr, "bad.json: aae: malformed envelope")
}

func TestAAELint(t *testing.T) {
	assert.JSONEq(t, `{"ok":true}`, moltOK(t, "aae", "lint", envelopeFile(t, "travel-agent"), "--json"))
	got := molt(t, "aae", "lint", envelopeFile(t, "too-wide"))
	assert.Equal(t, []any{1, "mandate.deniedActions[0]: can never apply: allowedActions permits nothing that it matches\n"}, []any{got.status, got.stdout})

	got = molt(t, "aae", "lint", envelopeFile(t, "travel-agent", "EUR", "BTC", `"limits": {`, `"limits": {"a\n\u001b": 1,`))
	assert.Equal(t, 1, got.status)
	assert.Equal(t, 2, strings.Count(got.stdout, "\n"), got.stdout)
	assert.NotContains(t, got.stdout, "\x1b")

	assert.Equal(t, "advice: constraints.limits.totalBudget: is left out, so no budget bounds the sum of many transactions\n",
		moltOK(t, "aae", "lint", envelopeFile(t, "travel-agent", `"totalBudget": 10000, `, "")))
	assert.Contains(t, molt(t, "aae", "lint", envelopeFile(t, "travel-agent", `"start": 8, "end": 18`, `"start": 0, "end": 24`)).stdout, "leave allowedHours out")

	week := envelopeFile(t, "travel-agent", "03-26", "03-30")
	assert.Contains(t, molt(t, "aae", "lint", week).stdout, "supervised")
	assert.Equal(t, "no findings\n", moltOK(t, "aae", "lint", week, "--supervised"))
}

func TestAAEFalco(t *testing.T) {
	files := envelopeFile(t, "files")
	assert.Equal(t, 2, strings.Count(moltOK(t, "aae", "falco", files), "- rule:"))
	assert.Contains(t, moltOK(t, "aae", "falco", "--settings"), "rule_matching: all")
	assert.Contains(t, moltOK(t, "aae", "falco", "--settings", "--registry", "https://registry.example"), "@registry.example/vc/ipr/submit")
	for _, args := range [][]string{nil, {"--settings", "--registry=nowhere"}, {"--settings", "--registry="}, {files, "--registry=https://registry.example"}} {
		assert.Equal(t, 2, molt(t, append([]string{"aae", "falco"}, args...)...).status, args)
	}
	assert.Contains(t, moltOK(t, "aae", "falco", files, "--pod"), `"moltrust.ch/aae-id": "9d4f2b6e-0c35-47a1-b8e2-5a6c7d8e9f01"`)
	template := envelopeFile(t, "files", "9d4f2b6e-0c35-47a1-b8e2-5a6c7d8e9f01", "{id}")
	assert.Equal(t, 2, molt(t, "aae", "falco", template).status)
	assert.Contains(t, moltOK(t, "aae", "falco", template, "--pod", "--id=urn:example:1"), "urn:example:1")

	got := molt(t, "aae", "falco", envelopeFile(t, "travel-agent"))
	assert.Equal(t, []any{1, ""}, []any{got.status, got.stdout})
	assert.Contains(t, got.stderr, `no rule for "https://hotel.example/actions/query/guests/*"`)
}

func TestAAEConformance(t *testing.T) {
	dir := filepath.Join(testenv.Root(t), "testvectors", "aae")
	assert.Equal(t, "459 passed, 0 failed\n", moltOK(t, "conformance", dir))

	// Each runner fails a case whose expectation is wrong.
	for _, c := range [][3]string{
		{"aae-envelope", `"ok":true`, `"ok":false`},
		{"aae-envelope", `"ok":false`, `"ok":true`},
		{"aae-decision", `"reason":"allowed"`, `"reason":"denied:limit_exceeded"`},
		{"aae-decision", `"requires":"step_up"`, `"requires":"human_approval"`},
		{"aae-attenuation", `"ok":true`, `"ok":false`},
		{"aae-attenuation", `"ok":false`, `"ok":true`},
		{"aae-attenuation", `"witness":"`, `"witness":"x`},
	} {
		data, err := os.ReadFile(filepath.Join(dir, c[0]+".json"))
		require.NoError(t, err)
		spoiled := tempFile(t, "spoiled.json", strings.Replace(string(data), c[1], c[2], 1))
		assert.Contains(t, molt(t, "conformance", filepath.Dir(spoiled)).stdout, " passed, 1 failed", c)
	}
}
