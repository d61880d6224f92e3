package api

import (
	"bytes"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/molt-go/molt/internal/strictjson"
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

// wrapping is how many levels of JSON the registry's answers may put around an artifact.
const wrapping = 8

// CheckArtifact refuses a signed artifact that would not fit in a page of a list.
func CheckArtifact(signed []byte) error {
	if len(signed) > wire.MaxArtifactBytes {
		return TooLarge.Errorf("a signed artifact has at most %d bytes", wire.MaxArtifactBytes)
	}
	// Few artifacts have so many brackets that they need a second look.
	if bytes.Count(signed, []byte("["))+bytes.Count(signed, []byte("{")) <= strictjson.MaxDepth-wrapping {
		return nil
	}
	if strictjson.Check(slices.Concat(bytes.Repeat([]byte("["), wrapping), signed, bytes.Repeat([]byte("]"), wrapping))) != nil {
		return Malformed.Errorf("a signed artifact has at most %d levels of JSON", strictjson.MaxDepth-wrapping)
	}
	return nil
}
