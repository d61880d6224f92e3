package aae_test

import (
	"bytes"
	"encoding/json"
	gobuild "go/build"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust"
)

func faultsOf(t *testing.T, err error) []aae.Fault {
	t.Helper()
	var bad *aae.MalformedError
	require.ErrorAs(t, err, &bad)
	require.ErrorIs(t, err, moltrust.ErrMalformed)
	return bad.Faults
}

func TestEachFaultIsNamedOnce(t *testing.T) {
	data, _ := typical(t)
	long := `["` + strings.Repeat("a", 513) + `"]`
	for _, c := range [][3]string{
		{"mandate", ``, "is required"},
		{"constraints", `[]`, "must be an object"},
		{"validity", `null`, "must not be null"},
		{"limits", `{}`, "belongs at constraints.limits"},
		{"DeniedActions", `["**"]`, "belongs at mandate.deniedActions"},
		{"denied_actions", `["**"]`, "belongs at mandate.deniedActions"},
		{"validity.single-use", `true`, "belongs at validity.singleUse"},
		{"Mandate", `{}`, `must be spelled "mandate"`},
		{"mandate.DeniedActions", `[]`, `must be spelled "deniedActions"`},
		{"mandate.deniedActions", `null`, "must not be null"},
		{"mandate.deniedActions", `"a"`, "must be an array"},
		{"mandate.deniedActions", `[1]`, "must be a string"},
		{"mandate.deniedActions", `[` + strings.Repeat(`"a",`, 1024) + `"a"]`, "more than 1024"},
		{"mandate.resources", long, "longer than 512"},
		{"mandate.delegation.allowed", `"false"`, "true or false"},
		{"mandate.delegation.maxSubAgents", `-1`, "whole number"},
		{"mandate.delegation.extra", `1`, "unknown member"},
		{"constraints.timezone", `"UTC"`, "belongs at constraints.duration.timezone"},
		{"constraints.duration.ttl", `0`, "at least 1"},
		{"constraints.duration.ttl", `1.5`, "whole number"},
		{"constraints.duration.ttl", `18446744074`, "whole number"}, // would wrap to under a second
		{"constraints.duration.allowedHours.start", ``, "is required"},
		{"constraints.duration.allowedHours.start", `24`, "0 to 23"},
		{"constraints.duration.allowedDays", `[8]`, "Sunday"},
		{"constraints.duration.timezone", `"localtime"`, "IANA"},
		{"constraints.duration.timezone", `"../etc/passwd"`, "IANA"},
		{"constraints.duration.timezone", `"right/UTC"`, "IANA"},
		{"constraints.limits.currency", `""`, "not empty"},
		{"constraints.limits.approvalThreshold", `"10000"`, "JSON number"},
		{"constraints.limits.approvalThreshold", `1e999999999`, "100 digits"},
		{"constraints.limits.approvalThreshold", `1999.99`, "below constraints.limits.stepUpThreshold"},
		{"constraints.scope.jurisdictions", `["ch"]`, "capital"},
		{"constraints.scope.counterpartyMinScore", `101`, "0 to 100"},
		{"constraints.obligations.toolAllowlist", long, "longer than 512"},
		{"validity.issuer", `"alice"`, "DID"},
		{"validity.issuedAt", `"2026-03-25"`, "RFC 3339"},
		{"validity.issuedAt", `"0001-01-01T00:00:00Z"`, "1970"},
		{"validity.expiresAt", `"2026-03-25T00:00:00Z"`, "after issuedAt"},
		{"validity.revocationEndpoint", `"https://u:p@registry.example/"`, "https URL"},
		{"validity.single_use", `true`, "belongs at validity.singleUse"},
		{"validity.deniedActions", `["**"]`, "belongs at mandate.deniedActions"},
		{"validity.notBefore", `"2026-03-25T12:00:00Z"`, "would have no effect"},
		{"validity.expires_at", `"2026-03-25T12:00:00Z"`, "would have no effect"},
		{"validUntil", `"2026-03-25T12:00:00Z"`, "would have no effect"},
		{"max_transaction_value", `{"value":5}`, "would have no effect"},
		{"validity.onChainAnchor", `7`, "must be an object"},
	} {
		_, err := aae.Parse(with(t, data, c[0], c[1]))
		faults := faultsOf(t, err)
		require.Len(t, faults, 1, "%s: %v", c[0], err)
		assert.True(t, strings.HasPrefix(faults[0].Member, c[0]), err)
		assert.Contains(t, faults[0].Message, c[2], c[0])
	}
}

func TestEveryFaultAtOnce(t *testing.T) {
	data, _ := typical(t)
	changes := map[string]string{
		"mandate.purpose": `7`, "mandate.delegation.maxDepth": `9`, "constraints.geofence": `{}`,
		"constraints.limits.currency": `"BTC"`, "validity.expiresAt": ``,
	}
	var want []string
	for path, raw := range changes {
		data, want = with(t, data, path, raw), append(want, path)
	}
	_, err := aae.Parse(data)
	assert.ElementsMatch(t, want, members(faultsOf(t, err)))

	_, err = aae.Parse(with(t, data, "mandate.resources", `[`+strings.Repeat("1,", 500)+`1]`))
	assert.Len(t, faultsOf(t, err), 100)

	terms := plainTerms("a")
	terms.Constraints.Limits.StepUpThreshold, terms.Validity.Issuer = "1,50", ""
	_, err = aae.New(terms)
	assert.Equal(t, []string{"constraints.limits.stepUpThreshold", "validity.issuer"}, members(faultsOf(t, err)))

	terms.Validity.IssuedAt = noon.AddDate(9000, 0, 0)
	_, err = aae.New(terms)
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
}

func TestNotAnEnvelope(t *testing.T) {
	data, _ := typical(t)
	for text, want := range map[string]string{
		"":                                   "",
		"[]":                                 "must be an object",
		"null":                               "must be an object",
		"{\"a\":\"\xe9\"}":                   "UTF-8",
		string(data) + "{}":                  "",
		`{"mandate":{},` + string(data[1:]):  "mandate",
		strings.Repeat(" ", 300<<10) + "{}":  "larger than",
		strings.Repeat(" ", 3000<<10) + "{}": "larger than",
	} {
		_, err := aae.Parse([]byte(text))
		assert.Len(t, faultsOf(t, err), 1)
		assert.ErrorContains(t, err, want)
	}
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	data, r := typical(t)
	var indented bytes.Buffer
	require.NoError(t, json.Indent(&indented, data, "", "\t"))
	text := "\ufeff\r\n" + strings.ReplaceAll(indented.String(), "\n", "\r\n\r\n")
	var wide []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, saved := range [][]byte{[]byte(text), wide} {
		path := filepath.Join(t.TempDir(), "envelope.json")
		require.NoError(t, os.WriteFile(path, saved, 0o600))
		e, err := aae.Load(path)
		require.NoError(t, err)
		assert.True(t, e.Evaluate(r).Allowed())
		assert.Equal(t, parse(t, data).Terms(), parse(t, saved).Terms())
	}
	_, err := aae.Load(filepath.Join(t.TempDir(), "absent"))
	assert.ErrorIs(t, err, os.ErrNotExist)
}

func TestAnEnvelopeIsImmutableAndKeepsWhatItRead(t *testing.T) {
	data, r := typical(t)
	data = with(t, with(t, data, "validity.note", `"kept"`), "validity.onChainAnchor", `{"chain":"base","block":7,"txHash":"0x1"}`)
	data = with(t, with(t, data, "constraints.duration.ttl", `8.64e4`), "constraints.limits.autonomousThreshold", `5.0E2`)
	given := slices.Clone(data)
	e := parse(t, given)
	clear(given)
	terms := e.Terms()
	assert.Equal(t, &aae.Anchor{Chain: "base", Block: 7, TxHash: "0x1"}, terms.Validity.OnChainAnchor)
	assert.Equal(t, aae.Amount("500"), terms.Constraints.Limits.AutonomousThreshold)
	terms.Constraints.Scope.Jurisdictions[1], *terms.Constraints.Limits.MaxTransactionsPerHour = "US", 0
	assert.True(t, e.Evaluate(r).Allowed())
	written, err := json.Marshal(e)
	require.NoError(t, err)
	assert.JSONEq(t, string(data), string(written))
	parse(t, with(t, data, "validity.onChainAnchor", `null`))
}

func TestZeroValuesDeny(t *testing.T) {
	data, r := typical(t)
	assert.False(t, aae.Decision{}.Allowed())
	assert.Equal(t, "denied", aae.Decision{}.String())
	assert.False(t, parse(t, data, aae.Option{}).Evaluate(aae.Request{}).Allowed())
	for _, e := range []*aae.Envelope{nil, {}} {
		assert.Equal(t, aae.Malformed, e.Evaluate(r).Reason)
		assert.Zero(t, e.Terms())
		assert.Zero(t, e.End())
		assert.NotEmpty(t, e.Lint())
		_, err := e.MarshalJSON()
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		_, err = e.Delegate("did:example:x", noon, nil)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		_, err = aae.IssueCredential(nil, e)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorIs(t, aae.CheckAttenuation(e, e), moltrust.ErrMalformed)
	}
}

func TestWhatCannotBeEvaluatedIsDenied(t *testing.T) {
	data, good := typical(t)
	e := parse(t, data)
	for _, amount := range []aae.Amount{"-1", "1e1", "abc", "1,5", " 1", "NaN"} {
		r := good
		r.Amount, r.HumanApproved = amount, true
		assert.Equal(t, "amount", e.Evaluate(r).Rule, amount)
	}
	for _, score := range []float64{math.NaN(), math.Inf(1), 100.1, -1} {
		r := good
		r.CounterpartyScore = &score
		assert.Equal(t, aae.CounterpartyScoreInsufficient, e.Evaluate(r).Reason, score)
	}
	r := good
	r.TransactionsLastHour = aae.Int(-1)
	assert.Equal(t, aae.LimitExceeded, e.Evaluate(r).Reason)
	r.SessionSeconds = -1
	assert.Equal(t, aae.SessionTooLong, e.Evaluate(r).Reason)
}

func TestAmountsAreExact(t *testing.T) {
	terms := plainTerms("pay")
	terms.Constraints.Limits.AutonomousThreshold = "9007199254740992.000000000000000001"
	e := build(t, terms)
	r := aae.Request{Time: noon, Holder: terms.Validity.HolderBinding, Action: "pay", Amount: "09007199254740992.0000000000000000010"}
	assert.True(t, e.Evaluate(r).Allowed())
	r.Amount = "9007199254740992.000000000000000002"
	assert.Equal(t, aae.StepUp, e.Evaluate(r).Requires)
}

func TestRequestJSON(t *testing.T) {
	var r aae.Request
	for text, want := range map[string]aae.Amount{`"1.50"`: "1.50", `1.50`: "1.5", `15e-1`: "1.5", `null`: "null", `-1`: "-1"} {
		require.NoError(t, json.Unmarshal([]byte(`{"amount":`+text+`}`), &r))
		assert.Equal(t, want, r.Amount)
	}
	for _, text := range []string{`{"price":"1"}`, `{"Amount":"1"}`, `{"amount":"9","amount":"1"}`, `{"amount":""}`, `{"amount":true}`, `{"amount":[1]}`, `{"session_seconds":null}`} {
		assert.ErrorIs(t, json.Unmarshal([]byte(text), &r), moltrust.ErrMalformed, text)
	}
	assert.ErrorContains(t, json.Unmarshal([]byte(`{"time":"2026-03-25 10:00:00Z"}`), &r), "time must be an RFC 3339 time")
	_, want := typical(t)
	data, err := json.Marshal(want)
	require.NoError(t, err)
	require.NoError(t, json.Unmarshal(data, &r))
	assert.Equal(t, want, r)
}

// The schedule is worked out in advance, so compare it with the plain rule
// through weeks in which odd zones change their offset.
func TestDaysAndHoursFollowTheZone(t *testing.T) {
	for name, start := range map[string]string{
		"Europe/Zurich": "2026-10-21T09:10:11Z", "America/New_York": "2026-03-05T00:00:00Z", "Asia/Kathmandu": "2026-01-01T00:00:00Z",
		"Australia/Lord_Howe": "2026-10-01T00:00:00Z", "Pacific/Chatham": "2026-04-01T00:00:00Z", "Pacific/Apia": "2011-12-27T00:00:00Z",
		"America/St_Johns": "2010-11-04T00:00:00Z", "Europe/London": "2040-12-28T00:00:00Z",
	} {
		zone, err := time.LoadLocation(name)
		require.NoError(t, err)
		terms := plainTerms("a")
		v := &terms.Validity
		require.NoError(t, v.IssuedAt.UnmarshalText([]byte(start)))
		v.ExpiresAt = v.IssuedAt.Add(7 * 24 * time.Hour)
		terms.Constraints.Duration = aae.Duration{AllowedDays: []int{1, 5, 7}, AllowedHours: &aae.Hours{Start: 23, End: 3}, Timezone: name}
		e := build(t, terms, aae.WithSupervision())
		for at := v.IssuedAt; at.Before(v.ExpiresAt); at = at.Add(time.Minute) {
			local := at.In(zone)
			want := slices.Contains([]time.Weekday{time.Monday, time.Friday, time.Sunday}, local.Weekday()) && (local.Hour() == 23 || local.Hour() < 3)
			if e.Evaluate(aae.Request{Time: at, Holder: v.HolderBinding, Action: "a"}).Allowed() != want {
				t.Fatalf("at %v: want %v", local, want)
			}
		}
	}
}

func TestLifeIsExactToTheNanosecond(t *testing.T) {
	terms := plainTerms("a")
	terms.Validity.IssuedAt, terms.Validity.ExpiresAt = noon.Add(500), noon.Add(time.Hour+500)
	e := build(t, terms)
	for at, want := range map[time.Duration]aae.Reason{
		-30*time.Second + 499: aae.NotYetValid, -30*time.Second + 500: aae.Allowed, time.Hour + 499: aae.Allowed, time.Hour + 500: aae.CredentialExpired,
	} {
		assert.Equal(t, want, e.Evaluate(aae.Request{Time: noon.Add(at), Holder: terms.Validity.HolderBinding, Action: "a"}).Reason, at)
	}
}

// A test host has zones of its own, so only the import shows that others need none.
func TestZonesAreCompiledIn(t *testing.T) {
	pkg, err := gobuild.ImportDir(".", 0)
	require.NoError(t, err)
	assert.Contains(t, pkg.Imports, "time/tzdata")
}

func FuzzParse(f *testing.F) {
	data, r := typical(f)
	f.Add(data)
	f.Add([]byte(`{"mandate":{"purpose":[null]},"constraints":{"duration":{"allowedHours":1}},"validity":0}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		_ = json.Unmarshal(data, new(aae.Request))
		e, err := aae.Parse(data)
		if err != nil {
			require.NotEmpty(t, faultsOf(t, err))
			return
		}
		e.Lint()
		rebuilt := build(t, e.Terms())
		require.Equal(t, e.Evaluate(r).Reason, rebuilt.Evaluate(r).Reason)
	})
}
