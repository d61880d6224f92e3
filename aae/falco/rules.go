// Package falco connects envelopes to Falco, which watches system calls from
// the kernel (§9.2, §9.3). [NewPolicy] turns an envelope's denied paths into
// rules, [Settings] configures Falco for them, and [ParseAlert] turns an alert
// of such a rule into a violation report.
//
// Falco detects and does not prevent. It also sees no URL inside TLS, so only
// the patterns that are file paths become rules.
//
// # Why the settings are needed
//
//   - "rule_matching: all". By default Falco stops at the first rule that matches,
//     so one of its own could hide a generated one.
//   - "base_syscalls.all: true". By default Falco does not trace write. Tracing it
//     costs processor time.
//   - "json_output", with tags and output fields. A rule's tags name the agent and
//     the denied action.
//   - "http_output", if a registry is given. Falco posts each alert to the
//     registry's /vc/ipr/submit, with MOLT_REPORTER_KEY as the URL's password.
//     Percent-encode a key that has punctuation.
//
// The rules watch for opening or writing a denied path. The percent escapes of a
// "file:" URL are decoded first. The rules name the engine version of Falco 0.40,
// need its field k8s.pod.label, and have the priority CRITICAL.
//
// # Sending alerts to a registry
//
// With falcosidekick, point its webhook at /vc/ipr/submit, and put the reporter key
// in the custom header X-Admin-Key. The registry ignores the alerts of other rules.
// Of alerts that differ only in their time, it keeps one a minute. Falco does not
// resend a refused alert, and every alert counts against the registry's 100 writes
// a second, so let falcosidekick's minimumpriority filter a noisy cluster.
package falco

import (
	"bytes"
	"encoding/base64"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/internal/pattern"
	"github.com/molt-go/molt/aae/internal/statekey"
	"github.com/molt-go/molt/moltrust"
)

const (
	podLabel = "moltrust.ch/aae"
	// An alert repeats its rule's tags, so they carry what a report needs. The
	// output line cannot, since Falco expands every "%" in it.
	agentTag  = "moltrust_agent_"
	actionTag = "moltrust_action_"

	rulePrefix = "MolTrust denied action "
	// engineVersion is that of Falco 0.40, the first with all that the rules and their settings use.
	engineVersion = "0.46.0"

	maxIDBytes = 256
)

// A Policy is what to deploy for one envelope.
type Policy struct {
	// Rules is a Falco rules file, or nil if no pattern is a file path. It needs
	// Falco 0.40 or later, and the [Settings].
	Rules []byte
	// Annotations bind the agent's pod to its DID and envelope (§9.3).
	Annotations map[string]string
	// Labels must be on the pod too. The rules select it by them, since Falco
	// has no field for annotations.
	Labels map[string]string
	// Skipped lists the denied patterns that are no file paths, and have no rule.
	Skipped []string
}

// NewPolicy makes one rule for each of deniedActions that begins with "/", "**"
// or "file:///". id is that of the credential which holds the envelope.
func NewPolicy(envelope *aae.Envelope, id string) (*Policy, error) {
	terms := envelope.Terms()
	holder := terms.Validity.HolderBinding
	if holder == "" {
		return nil, fmt.Errorf("falco: %w: the envelope is empty", moltrust.ErrMalformed)
	}
	if id == "" || len(id) > maxIDBytes || !utf8.ValidString(id) {
		return nil, fmt.Errorf("falco: %w: the envelope's id must be 1 to %d bytes of UTF-8", moltrust.ErrMalformed, maxIDBytes)
	}
	label := statekey.Of(holder, id)[:32] // a label's value cannot hold a DID
	p := &Policy{
		Annotations: map[string]string{"moltrust.ch/agent-did": holder, "moltrust.ch/aae-id": id},
		Labels:      map[string]string{podLabel: label},
	}
	var rules bytes.Buffer
	for i, text := range terms.Mandate.DeniedActions {
		path, isURL := text, strings.HasPrefix(text, "file:///")
		if isURL {
			path = text[len("file://"):]
		}
		if !strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "**") {
			p.Skipped = append(p.Skipped, text)
			continue
		}
		condition := fmt.Sprintf("evt.type in (open, openat, openat2, creat, write) and k8s.pod.label[%s] = %q and fd.name regex %q",
			podLabel, label, regex(path, isURL))
		// Go's quoting of valid UTF-8 into ASCII is also YAML's.
		fmt.Fprintf(&rules, `- rule: "%s%s-%d"
  desc: %+q
  condition: %+q
  output: "Agent touched a denied path (syscall=%%evt.type file=%%fd.name container=%%container.id)"
  priority: CRITICAL
  tags: [moltrust, %s, %s]
`, rulePrefix, label, i, holder+" is denied "+text, condition, tag(agentTag, holder), tag(actionTag, text))
	}
	if rules.Len() > 0 {
		p.Rules = append([]byte(rulesHeader()), rules.Bytes()...)
	}
	return p, nil
}

// rulesHeader makes an older Falco refuse the file, and tells its reader what else to deploy.
func rulesHeader() string {
	var b strings.Builder
	b.WriteString("# These rules need the following in falco.yaml, or in a file of its config.d:\n#\n")
	for line := range strings.Lines(settings) {
		b.WriteString("#   " + line)
	}
	b.WriteString("- required_engine_version: " + engineVersion + "\n")
	return b.String()
}

// regex spells a denied pattern for Falco's operator, which matches whole values.
func regex(path string, isURL bool) string {
	p := pattern.Compile(path, true)
	literals, gaps := p.Parts()
	var b strings.Builder
	start := 0
	for i, gap := range gaps {
		if gap == pattern.None && i < len(literals) {
			continue
		}
		text := string(literals[start:i])
		if decoded, err := url.PathUnescape(text); isURL && err == nil && utf8.ValidString(decoded) {
			text = decoded // the kernel sees a space, not "%20"
		}
		writeLiteral(&b, text)
		start = i
		switch gap {
		case pattern.Segment:
			b.WriteString("[^/]*")
		case pattern.Any:
			b.WriteString("([^/]|/)*") // unlike ".", also a line feed
		case pattern.Segments:
			b.WriteString("(([^/]|/)*/)?")
			start++ // the group holds the slash that follows
		}
	}
	return b.String()
}

// writeLiteral escapes by number all that could mean something else. Quoting is
// not enough, since Falco replaces the names of lists even inside quotes.
func writeLiteral(b *strings.Builder, text string) {
	for _, r := range text {
		switch {
		case r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r) || strings.ContainsRune("/_-", r)):
			b.WriteRune(r)
		case r == '.':
			b.WriteString("[.]")
		default:
			fmt.Fprintf(b, `\x{%x}`, r)
		}
	}
}

func tag(prefix, value string) string {
	return prefix + base64.RawURLEncoding.EncodeToString([]byte(value))
}

// PodMetadata returns the labels and annotations as YAML, to merge into a pod
// or its template.
func (p *Policy) PodMetadata() []byte {
	if p == nil {
		return nil
	}
	b := bytes.NewBufferString("metadata:\n")
	section := func(name string, entries map[string]string) {
		fmt.Fprintf(b, "  %s:\n", name)
		for _, key := range slices.Sorted(maps.Keys(entries)) {
			fmt.Fprintf(b, "    %+q: %+q\n", key, entries[key])
		}
	}
	section("labels", p.Labels)
	section("annotations", p.Annotations)
	return b.Bytes()
}
