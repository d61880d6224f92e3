package api

import (
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/wire"
)

// CheckText admits what both databases can store and a terminal can show.
func CheckText(name, text string, limit int) error {
	if len(text) > limit || !utf8.ValidString(text) || strings.ContainsFunc(text, unicode.IsControl) {
		return Malformed.Errorf("%s must be at most %d bytes of text without control characters", name, limit)
	}
	return nil
}

// RequireText is [CheckText] for a text that must not be empty.
func RequireText(name, text string, limit int) error {
	if text == "" {
		return Malformed.Errorf("%s is missing", name)
	}
	return CheckText(name, text, limit)
}

// CheckPast refuses a time that has not come yet.
func (c *Call) CheckPast(name string, t time.Time) error {
	if t.After(c.Now.Add(wire.ClockSkew)) {
		return NotYetValid.Errorf("%s is in the future", name)
	}
	if t.Unix() <= 0 {
		return Malformed.Errorf("%s must be after 1970", name)
	}
	return nil
}

// CheckDID refuses what is not a DID.
func CheckDID(name, id string) error {
	if did.Check(id) != nil {
		return Malformed.Errorf("%s must be a DID, not %.80q", name, id)
	}
	return nil
}
