package falco

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

const maxAlertBytes = 64 << 10

// ErrOtherRule is the error of [ParseAlert] for an alert whose rule is not from [NewPolicy].
// Falco sends the alerts of all its rules to one address, so expect many of these.
var ErrOtherRule = errors.New("the alert's tags are not those of a generated rule")

// A Report is the violation payload of §9.2. It is not signed, and neither is
// an alert: accept both only from a source that you have authenticated.
type Report struct {
	// OutputHash is "sha256:" and the hex digest of the alert's bytes.
	OutputHash      string    `json:"output_hash"`
	AgentID         string    `json:"agent_id"`
	OutputType      string    `json:"output_type"`
	SourceRefs      []string  `json:"source_refs"`
	Confidence      float64   `json:"confidence"`
	ConfidenceBasis string    `json:"confidence_basis"`
	ProducedAt      time.Time `json:"produced_at"`
	Metadata        Metadata  `json:"metadata"`
}

// Metadata says what Falco saw.
type Metadata struct {
	Source string `json:"source"`
	// Action is the denied pattern.
	Action      string `json:"action"`
	Result      string `json:"result"`
	Rule        string `json:"rule"`
	Syscall     string `json:"syscall"`
	FilePath    string `json:"file_path"`
	ContainerID string `json:"container_id"`
}

// ParseAlert turns an alert in Falco's JSON output, of at most 64 KiB, into a
// report. The alert must be of a rule from [NewPolicy], and include its tags and
// output fields, as it does by default.
func ParseAlert(data []byte) (*Report, error) {
	var alert struct {
		Rule   string    `json:"rule"`
		Time   time.Time `json:"time"`
		Tags   []string  `json:"tags"`
		Fields struct {
			Syscall   string `json:"evt.type"`
			Path      string `json:"fd.name"`
			Container string `json:"container.id"`
		} `json:"output_fields"`
	}
	if err := decode(data, &alert); err != nil {
		return nil, err
	}
	agent, action := untag(alert.Tags, agentTag), untag(alert.Tags, actionTag)
	switch tagged := agent != "" && action != ""; {
	case !tagged && strings.HasPrefix(alert.Rule, rulePrefix):
		return nil, fmt.Errorf("falco: %w: the alert lacks its rule's tags; set json_include_tags_property", moltrust.ErrMalformed)
	case !tagged:
		return nil, fmt.Errorf("falco: %w: %w", moltrust.ErrMalformed, ErrOtherRule)
	}
	return checked(&Report{
		OutputHash: fmt.Sprintf("sha256:%x", sha256.Sum256(data)), AgentID: agent, OutputType: "generic",
		SourceRefs: []string{"falco:" + alert.Rule}, Confidence: 1, ConfidenceBasis: "declared", ProducedAt: alert.Time.UTC(),
		Metadata: Metadata{
			Source: "falco", Action: action, Result: "VIOLATION", Rule: alert.Rule,
			Syscall: alert.Fields.Syscall, FilePath: alert.Fields.Path, ContainerID: alert.Fields.Container,
		},
	})
}

// untag returns the value of the one tag with a prefix, or "".
func untag(tags []string, prefix string) string {
	tags = slices.DeleteFunc(slices.Clone(tags), func(t string) bool { return !strings.HasPrefix(t, prefix) })
	if len(tags) != 1 {
		return ""
	}
	value, err := base64.RawURLEncoding.Strict().DecodeString(tags[0][len(prefix):])
	if err != nil || !utf8.Valid(value) {
		return ""
	}
	return string(value)
}

// ParseReport reads and checks the payload of §9.2, of at most 64 KiB.
func ParseReport(data []byte) (*Report, error) {
	r := new(Report)
	if err := decode(data, r); err != nil {
		return nil, err
	}
	return checked(r)
}

func decode(data []byte, v any) error {
	if len(data) > maxAlertBytes {
		return fmt.Errorf("falco: %w: larger than %d bytes", moltrust.ErrMalformed, maxAlertBytes)
	}
	if err := strictjson.Unmarshal(data, v); err != nil {
		return fmt.Errorf("falco: %w: %w", moltrust.ErrMalformed, err)
	}
	return nil
}

var sha256Text = regexp.MustCompile(`^sha256:[0-9a-f]{64}$`)

func checked(r *Report) (*Report, error) {
	var problem string
	switch m := &r.Metadata; {
	case !sha256Text.MatchString(r.OutputHash):
		problem = `output_hash must be "sha256:" and 64 lower-case hex digits`
	case did.Check(r.AgentID) != nil:
		problem = "agent_id must be a DID"
	case r.Confidence < 0 || r.Confidence > 1:
		problem = "confidence must be from 0 to 1"
	case r.ProducedAt.Unix() <= 0 || r.ProducedAt.Year() > 9999:
		problem = "the time is missing or out of range"
	case m.Source != "falco" || m.Result != "VIOLATION":
		problem = `metadata must have the source "falco" and the result "VIOLATION"`
	case m.Rule == "" || m.Action == "":
		problem = "the rule or the denied action is missing"
	default:
		return r, nil
	}
	return nil, fmt.Errorf("falco: %w: %s", moltrust.ErrMalformed, problem)
}
