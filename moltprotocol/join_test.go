package moltprotocol_test

import (
	"encoding/json"
	"slices"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/moltprotocol"
)

func TestJoinParts(t *testing.T) {
	text := moltprotocol.TextPart
	in := func(language, s string) moltprotocol.Part {
		p := text(s)
		p.Extra = map[string]json.RawMessage{"lang": json.RawMessage(`"` + language + `"`)}
		return p
	}
	data := moltprotocol.Part{Type: moltprotocol.PartData, Data: json.RawMessage("{}")}
	pieces := []moltprotocol.Part{text("a"), text(""), text("b"), data, data, text("c"), in("de", "d"), in("de", "e"), in("fr", "f")}
	before := slices.Clone(pieces)

	want := []moltprotocol.Part{text("ab"), data, data, text("c"), in("de", "de"), in("fr", "f")}
	assert.Equal(t, want, moltprotocol.JoinParts(pieces))
	assert.Equal(t, before, pieces)
	assert.Empty(t, moltprotocol.JoinParts(nil))
}
