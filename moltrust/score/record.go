package score

import (
	"bytes"
	"fmt"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/molt-go/molt/moltrust/internal/fault"
)

const (
	maxDIDBytes   = 2048
	maxLabelBytes = 256
)

type kind uint8

const (
	kindEndorsement kind = iota
	kindInteraction
	kindBootstrap
	kindImport
	kindViolation
)

// A record is evidence of any kind. Its text may point into the line being read,
// so that reading allocates nothing.
type record struct {
	kind                           kind
	id, agent, other, label, basis []byte
	value                          float64
	at, until                      time.Time
	flag                           bool
}

// A schema says which JSON member fills each field of a record.
type schema struct {
	name                                               string
	agent, other, label, basis, value, at, until, flag member
	maxValue                                           float64
}

var schemas = [...]schema{
	kindEndorsement: {
		name: "endorsement", agent: memberSubject, other: memberIssuer, label: memberVertical, basis: memberBasis,
		value: memberWeight, maxValue: 1, at: memberIssuedAt, until: memberExpiresAt,
	},
	kindInteraction: {
		name: "interaction", agent: memberInitiator, other: memberResponder, label: memberOutcome,
		at: memberTimestamp, flag: memberSingleSig,
	},
	kindBootstrap: {name: "bootstrap", agent: memberAgent, value: memberWeight, maxValue: 100, at: memberRegisteredAt},
	kindImport:    {name: "import", agent: memberAgent, label: memberSystem, value: memberScore, maxValue: 1, at: memberImportedAt},
	kindViolation: {name: "violation", agent: memberAgent, label: memberType, at: memberConfirmedAt, flag: memberReversed},
}

// check is the one gate that all evidence passes, however it came.
func (r *record) check() error {
	s := &schemas[r.kind]
	if err := checkText(s.agent.String(), r.agent, maxDIDBytes); err != nil {
		return err
	}
	if s.other != noMember {
		if err := checkText(s.other.String(), r.other, maxDIDBytes); err != nil {
			return err
		}
	}
	if s.label != noMember {
		if err := checkText(s.label.String(), r.label, maxLabelBytes); err != nil {
			return err
		}
	}
	if len(r.id) > 0 {
		if err := checkText("id", r.id, maxDIDBytes); err != nil {
			return err
		}
	}
	if !within(r.value, 0, s.maxValue) {
		return fault.Malformed(s.value.String(), "is %v, want 0 to %v", r.value, s.maxValue)
	}
	if err := checkTime(s.at.String(), r.at); err != nil {
		return err
	}
	if s.until != noMember {
		if err := checkTime(s.until.String(), r.until); err != nil {
			return err
		}
	}
	switch string(r.basis) {
	case "", "interaction-proofs", "delegation", "operator":
	default:
		return fault.Malformed("basis", "is %s, want interaction-proofs, delegation or operator", quote(r.basis))
	}
	if r.kind == kindInteraction {
		if _, ok := outcomeValue(r.label); !ok {
			return fault.Malformed("outcome", "is %s, want completed, partial, disputed or failed", quote(r.label))
		}
	}
	return nil
}

func outcomeValue(outcome []byte) (value uint8, ok bool) {
	switch string(outcome) {
	case "completed":
		return 100, true
	case "partial":
		return 50, true
	case "disputed":
		return 10, true
	}
	return 0, string(outcome) == "failed"
}

// checkText refuses what could make two names look like one, or drive a terminal.
func checkText(name string, text []byte, limit int) error {
	switch {
	case len(text) == 0:
		return fault.Malformed(name, "is empty")
	case len(text) > limit:
		return fault.Malformed(name, "is longer than %d bytes", limit)
	case text[0] == ' ' || text[len(text)-1] == ' ':
		return fault.Malformed(name, "%s begins or ends with a space", quote(text))
	case printableASCII(text):
		return nil
	case !utf8.Valid(text) || bytes.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }):
		return fault.Malformed(name, "%s holds an unprintable character", quote(text))
	}
	return nil
}

func checkTime(name string, t time.Time) error {
	const year1, year10000 = -62135596800, 253402300800
	if s := t.Unix(); s <= year1 || s >= year10000 {
		return fault.Malformed(name, "is not set, or outside the years 1 to 9999")
	}
	return nil
}

// quote shows untrusted text in an error, escaped and cut short.
func quote(text []byte) string {
	const limit = 60
	if len(text) > limit {
		return fmt.Sprintf("%q...", string(text[:limit]))
	}
	return fmt.Sprintf("%q", string(text))
}
