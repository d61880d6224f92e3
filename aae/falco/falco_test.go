package falco_test

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/falco"
	"github.com/molt-go/molt/moltrust"
)

const agent = "did:web:agent.example%3A8443"

func denying(patterns ...string) *aae.Envelope {
	now := time.Now()
	e, err := aae.New(aae.Terms{
		Mandate: aae.Mandate{Purpose: []string{"data_read"}, AllowedActions: []string{"**"}, DeniedActions: patterns},
		Validity: aae.Validity{
			Issuer: "did:example:principal", HolderBinding: agent, IssuedAt: now, ExpiresAt: now.Add(time.Hour),
			RevocationEndpoint: "https://registry.example/revocation/1",
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	return e
}

func Example() {
	policy, err := falco.NewPolicy(denying("/etc/*", "https://shop.example/refund"), "urn:example:1")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(strings.Count(string(policy.Rules), "- rule:"), "rule; skipped", policy.Skipped)
	fmt.Println(policy.Annotations["moltrust.ch/aae-id"])
	// Output:
	// 1 rule; skipped [https://shop.example/refund]
	// urn:example:1
}

type rule struct {
	Rule, Desc, Condition, Output, Priority string
	Tags                                    []string
	Engine                                  string `yaml:"required_engine_version"`
}

// Only these characters may stand in the quotes: none that Falco takes for the
// edge of a list's name, and no quote.
var condition = regexp.MustCompile(`^evt\.type in \(open, openat, openat2, creat, write\) and k8s\.pod\.label\[moltrust\.ch/aae\] = "([0-9a-f]{32})" ` +
	`and fd\.name regex ("(?:[\w/-]|\[\.\]|\\\\x\{[0-9a-f]+\}|\[\^/\]\*|\(\[\^/\]\|/\)\*|\(\(\[\^/\]\|/\)\*/\)\?)+")$`)

// generate returns the one rule for a pattern, and the paths that it watches.
func generate(t *testing.T, pattern, id string) (rule, *regexp.Regexp) {
	policy, err := falco.NewPolicy(denying(pattern), id)
	require.NoError(t, err)
	var rules []rule
	decoder := yaml.NewDecoder(strings.NewReader(string(policy.Rules)))
	decoder.KnownFields(true)
	require.NoError(t, decoder.Decode(&rules))
	require.Len(t, rules, 2)
	assert.Equal(t, rule{Engine: "0.46.0"}, rules[0])
	rules = rules[1:]
	assert.Equal(t, agent+" is denied "+pattern, rules[0].Desc)
	parts := condition.FindStringSubmatch(rules[0].Condition)
	require.NotNil(t, parts, rules[0].Condition)

	var pod map[string]map[string]map[string]string
	require.NoError(t, yaml.Unmarshal(policy.PodMetadata(), &pod))
	assert.Equal(t, map[string]map[string]string{
		"labels":      {"moltrust.ch/aae": parts[1]},
		"annotations": {"moltrust.ch/agent-did": agent, "moltrust.ch/aae-id": id},
	}, pod["metadata"])

	expr, err := strconv.Unquote(parts[2])
	require.NoError(t, err)
	return rules[0], regexp.MustCompile("^(?:" + expr + ")$")
}

func TestRulesWatchWhatThePatternDenies(t *testing.T) {
	for pattern, paths := range map[string]map[string]bool{
		"/etc/*":          {"/etc/passwd": true, "/etc/ssh/a b\n": true, "/etcetera": false, "/x/etc/a": false},
		"file:///etc/*":   {"/etc/passwd": true},
		"file:///a%20b/*": {"/a b/c": true, "/a%20b/c": false},
		"file:///%C3%A9":  {"/é": true},
		"file:///%2a":     {"/*": true, "/a": false},
		"file:///100%":    {"/100%": true},
		"/a%20b":          {"/a%20b": true, "/a b": false},
		"/home/*/.netrc":  {"/home/a/.netrc": true, "/home/a/b/.netrc": false, "/home/a/xnetrc": false},
		"/srv/**/.env":    {"/srv/.env": true, "/srv/a/b/.env": true, "/srv/a.env": false},
		"**/secrets/key1": {"/a/b/secrets/key1": true, "/a/secrets/key12": false},
	} {
		_, watched := generate(t, pattern, "1")
		for path, want := range paths {
			assert.Equal(t, want, watched.MatchString(path), "%s on %q", pattern, path)
		}
	}
}

func alertOf(r rule) []byte {
	data, _ := json.Marshal(map[string]any{
		"rule": r.Rule, "priority": "Critical", "source": "syscall", "tags": r.Tags, "time": "2026-04-01T10:00:00.123456789Z",
		"output_fields": map[string]any{"evt.type": "openat", "fd.name": "/etc/shadow", "container.id": "c0ffee", "evt.time": 1775037600123456789},
	})
	return data
}

func TestAnAlertBecomesAReport(t *testing.T) {
	r, _ := generate(t, "/etc/*", "1")
	alert := alertOf(r)
	report, err := falco.ParseAlert(alert)
	require.NoError(t, err)
	data, err := json.Marshal(report)
	require.NoError(t, err)
	assert.JSONEq(t, fmt.Sprintf(`{
		"output_hash": "sha256:%x", "agent_id": %q, "output_type": "generic", "source_refs": ["falco:%[3]s"],
		"confidence": 1, "confidence_basis": "declared", "produced_at": "2026-04-01T10:00:00.123456789Z",
		"metadata": {"source": "falco", "action": "/etc/*", "result": "VIOLATION", "rule": %[3]q,
			"syscall": "openat", "file_path": "/etc/shadow", "container_id": "c0ffee"}
	}`, sha256.Sum256(alert), agent, r.Rule), string(data))
	again, err := falco.ParseReport(data)
	require.NoError(t, err)
	assert.Equal(t, report, again)

	for _, c := range [][3]string{
		{"sha256:", "md5:", "output_hash"}, {"did:web", "web", "agent_id"}, {`"confidence":1`, `"confidence":2`, "confidence"},
		{"produced_at", "made_at", "time"}, {"VIOLATION", "OK", "result"}, {"/etc/*", "", "action"},
		{"output_type", "agent_id", "agent_id"}, {"{", strings.Repeat(" ", 1<<16) + "{", "larger"},
	} {
		_, err := falco.ParseReport([]byte(strings.Replace(string(data), c[0], c[1], 1)))
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorContains(t, err, c[2])
	}
	for _, tags := range [][]string{nil, {r.Tags[1], r.Tags[1], r.Tags[2]}, {r.Tags[1] + "!", r.Tags[2]}} {
		_, err := falco.ParseAlert(alertOf(rule{Rule: "Other", Tags: tags}))
		assert.ErrorIs(t, err, falco.ErrOtherRule)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)

		_, err = falco.ParseAlert(alertOf(rule{Rule: r.Rule, Tags: tags}))
		assert.NotErrorIs(t, err, falco.ErrOtherRule, "a violation must not be passed over")
		assert.ErrorContains(t, err, "json_include_tags_property")
	}
}

func TestSettings(t *testing.T) {
	read := func(registryURL string) (settings map[string]any) {
		data, err := falco.Settings(registryURL)
		require.NoError(t, err)
		require.NoError(t, yaml.Unmarshal(data, &settings))
		return settings
	}
	want := map[string]any{
		"rule_matching": "all", "base_syscalls": map[string]any{"all": true},
		"json_output": true, "json_include_tags_property": true, "json_include_output_fields_property": true,
	}
	assert.Equal(t, want, read(""))
	want["http_output"] = map[string]any{"enabled": true, "url": "https://falco:${MOLT_REPORTER_KEY}@registry.example:8443/a%20%22b/vc/ipr/submit"}
	assert.Equal(t, want, read(`https://registry.example:8443/a "b/`))

	for _, bad := range []string{
		"registry.example", "ftp://registry.example", "https://", "https://me:secret@registry.example",
		"https://registry.example?a", "https://registry.example#a", "https://registry.example/$HOME", "https://registry.example/\na: b",
	} {
		_, err := falco.Settings(bad)
		require.ErrorIs(t, err, moltrust.ErrMalformed, bad)
		assert.NotContains(t, err.Error(), "secret")
	}

	policy, err := falco.NewPolicy(denying("/etc/*"), "1")
	require.NoError(t, err)
	assert.Contains(t, string(policy.Rules), "#   rule_matching: all\n")
}

func TestNothingToWatch(t *testing.T) {
	policy, err := falco.NewPolicy(denying("https://shop.example/*"), "1")
	require.NoError(t, err)
	assert.Nil(t, policy.Rules)
	_, err = falco.NewPolicy(nil, "1")
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
	_, err = falco.NewPolicy(denying(), "")
	assert.ErrorIs(t, err, moltrust.ErrMalformed)
}

func FuzzTextStaysText(f *testing.F) {
	for _, text := range []string{`a" or proc.name != "`, "a\n- rule: x\n  condition: y", `\`, "%proc.env ${HOME}", "(shell_binaries), =", "'#: {[&!|>", "é\u2028\U0001F600\x00\x7f\u0085"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		_, _ = falco.ParseAlert([]byte(text))
		_, _ = falco.ParseReport([]byte(text))
		if text == "" || len(text) > 256 || !utf8.ValidString(text) {
			return
		}
		r, watched := generate(t, "/"+text, text)
		assert.True(t, watched.MatchString("/"+text))
		assert.Equal(t, "Agent touched a denied path (syscall=%evt.type file=%fd.name container=%container.id)", r.Output)
		report, err := falco.ParseAlert(alertOf(r))
		require.NoError(t, err)
		assert.Equal(t, "/"+text, report.Metadata.Action)
	})
}
