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

// Only the first piece of an artifact names it.
func TestJoinPartsContinuesAnArtifact(t *testing.T) {
	text := moltprotocol.TextPart
	with := func(member, value, s string) moltprotocol.Part {
		p := text(s)
		p.Extra = map[string]json.RawMessage{member: json.RawMessage(value)}
		return p
	}
	in := func(id, s string) moltprotocol.Part { return with("artifact", `{"artifactId":"`+id+`"}`, s) }
	german := with("lang", `"de"`, "Ja.")
	pieces := []moltprotocol.Part{text("Done."), in("a", "Yes, "), text("one "), in("a", "room"), text("."), in("b", "No"), text("."), in("c", "Yes."), german}

	want := []moltprotocol.Part{text("Done."), in("a", "Yes, one room."), in("b", "No."), in("c", "Yes."), german}
	for cut := range pieces {
		early := moltprotocol.JoinParts(pieces[:cut])
		assert.Equal(t, want, moltprotocol.JoinParts(append(early, pieces[cut:]...)), "joined first up to %d", cut)
	}
}
