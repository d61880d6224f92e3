package score

import (
	"bytes"
	"encoding/json"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

// A member is a name in an evidence line.
type member uint8

const (
	noMember member = iota
	memberKind
	memberIssuer
	memberSubject
	memberVertical
	memberWeight
	memberBasis
	memberIssuedAt
	memberExpiresAt
	memberInitiator
	memberResponder
	memberOutcome
	memberTimestamp
	memberSingleSig
	memberAgent
	memberRegisteredAt
	memberSystem
	memberScore
	memberImportedAt
	memberType
	memberConfirmedAt
	memberReversed
	memberID
	memberCount
)

var memberNames = [memberCount]string{
	"", "kind", "issuer", "subject", "vertical", "weight", "basis", "issued_at", "expires_at",
	"initiator", "responder", "outcome", "timestamp", "single_sig", "agent", "registered_at",
	"system", "score", "imported_at", "type", "confirmed_at", "reversed", "id",
}

func (m member) String() string { return memberNames[m] }

// memberByShape finds a member by its length and first two letters, in which all differ.
var memberByShape = func() (table [16][32]member) {
	for m := memberKind; m < memberCount; m++ {
		name := m.String()
		table[len(name)][(name[0]+2*name[1])%32] = m
	}
	return table
}()

func memberNamed(name []byte) member {
	if len(name) > 1 {
		if m := memberByShape[len(name)%16][(name[0]+2*name[1])%32]; m.String() == string(name) {
			return m
		}
	}
	return noMember
}

// members holds the raw JSON value of each member of a line.
type members [memberCount][]byte

// ParseEvidence reads one JSON object in the format that [Read] describes.
func ParseEvidence(data []byte) (Evidence, error) {
	if len(data) > maxLineBytes {
		return nil, errLongLine()
	}
	var r record
	if err := r.parse(trimSpace(data)); err != nil {
		return nil, err
	}
	return r.evidence(), nil
}

func trimSpace(line []byte) []byte {
	if len(line) > 0 && line[0] > ' ' && line[len(line)-1] > ' ' {
		return line
	}
	return bytes.Trim(line, " \t\r\n")
}

func (r *record) parse(line []byte) error {
	var d decoder
	if !d.scanPlain(line) {
		d.members = members{}
		if err := d.scan(line); err != nil {
			return err
		}
	}
	if err := r.fill(&d); err != nil {
		return err
	}
	return r.check()
}

func (m *members) scan(line []byte) error {
	if !bytes.HasPrefix(line, []byte("{")) || !bytes.HasSuffix(line, []byte("}")) {
		return fault.Malformed("", "want one whole JSON object on each line, not %s", quote(line))
	}
	if err := strictjson.Check(line); err != nil {
		if bytes.Contains(line, []byte("}\r{")) {
			return fault.Malformed("", "lines end in a bare CR: save the file with LF or CRLF")
		}
		for _, word := range []string{"NaN", "Infinity"} {
			if bytes.Contains(line, []byte(word)) {
				return fault.Malformed("", "%w (%s is not a JSON number)", err, word)
			}
		}
		return fault.At("", err)
	}
	for name, value := range strictjson.Members(line) {
		if known := memberNamed(name); known != noMember {
			m[known] = value
			continue
		}
		// Skipping "singleSig" or "Reversed" as unknown would change a score in silence.
		if i := slices.IndexFunc(memberNames[1:], func(s string) bool { return sameWord(s, string(name)) }); i >= 0 {
			return fault.Malformed("", "member %s must be spelled %q", quote(name), memberNames[i+1])
		}
	}
	return nil
}

func sameWord(a, b string) bool {
	letters := func(r rune) rune {
		if r == '_' || r == '-' || r == ' ' {
			return -1
		}
		return r
	}
	return strings.EqualFold(strings.Map(letters, a), strings.Map(letters, b))
}

// fill takes r's fields out of d, and refuses whatever is left.
func (r *record) fill(d *decoder) error {
	name := d.text(memberKind, true)
	if d.err != nil {
		return d.err
	}
	k := 0
	for ; schemas[k].name != string(name); k++ {
		if k == len(schemas)-1 {
			return fault.Malformed("kind", "%s is unknown, want endorsement, interaction, bootstrap, import or violation", quote(name))
		}
	}
	s := &schemas[k]
	*r = record{
		kind: kind(k), id: d.text(memberID, false),
		other: d.text(s.other, true), agent: d.text(s.agent, true), label: d.text(s.label, true), basis: d.text(s.basis, false),
		value: d.number(s.value), at: d.time(s.at), until: d.time(s.until), flag: d.flag(s.flag),
	}
	for left := range memberCount {
		if d.members[left] != nil && d.take(left, false) != nil {
			d.fail(left, "does not belong to the kind %q", s.name)
		}
	}
	return d.err
}

// A decoder keeps its first error. Its methods return zero for noMember.
type decoder struct {
	members
	err error
}

func (d *decoder) fail(m member, format string, args ...any) {
	if d.err == nil {
		d.err = fault.Malformed(m.String(), format, args...)
	}
}

// take removes a member's value. Null is the same as absent.
func (d *decoder) take(m member, required bool) []byte {
	raw := d.members[m]
	if raw != nil && raw[0] != 'n' {
		d.members[m] = nil
		return raw
	}
	if required && m != noMember {
		d.fail(m, "is missing")
	}
	return nil
}

func (d *decoder) text(m member, required bool) []byte {
	raw := d.take(m, required)
	switch {
	case raw == nil:
		return nil
	case raw[0] != '"':
		d.fail(m, "is %s, want a string", quote(raw))
		return nil
	case bytes.IndexByte(raw, '\\') < 0:
		return raw[1 : len(raw)-1]
	}
	var s string
	_ = json.Unmarshal(raw, &s) // the line is valid JSON
	return []byte(s)
}

func (d *decoder) number(m member) float64 {
	raw := d.take(m, true)
	if raw == nil {
		return 0
	}
	v, err := strconv.ParseFloat(string(raw), 64)
	if err != nil {
		d.fail(m, "is %s, want a finite number without quotes", quote(bytes.Trim(raw, `"`)))
	}
	return v
}

func (d *decoder) time(m member) (t time.Time) {
	text := d.text(m, true)
	if text == nil || t.UnmarshalText(text) == nil {
		return t.UTC()
	}
	// Databases export a space for the T, and shorter offsets. A missing zone is never guessed.
	for _, zone := range []string{"Z07:00", "Z0700", "Z07"} {
		if t, err := time.Parse("2006-01-02T15:04:05"+zone, strings.Replace(string(text), " ", "T", 1)); err == nil {
			return t.UTC()
		}
	}
	d.fail(m, "is %s, want an RFC 3339 time such as 2026-01-31T12:00:00Z", quote(text))
	return time.Time{}
}

func (d *decoder) flag(m member) bool {
	raw := d.take(m, false)
	if raw != nil && raw[0] != 't' && raw[0] != 'f' {
		d.fail(m, "is %s, want true or false without quotes", quote(bytes.Trim(raw, `"`)))
	}
	return string(raw) == "true"
}
