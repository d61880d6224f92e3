package moltprotocol

import (
	"bytes"
	"encoding/json"
	"maps"
	"strings"

	"github.com/molt-go/molt/internal/a2a"
)

// JoinParts joins the pieces of a streamed answer. Adjacent text parts whose
// Extra is equal become one part, with nothing put between their texts. Only the
// first of them needs the member "artifact", which begins a named artifact. Other
// parts stay as they are, and the argument is not changed.
func JoinParts(parts []Part) []Part {
	var joined []Part
	for len(parts) > 0 {
		first := parts[0]
		run := 1
		for run < len(parts) && continuesText(first, parts[run]) {
			run++
		}
		if run > 1 {
			var text strings.Builder
			for _, p := range parts[:run] {
				text.WriteString(p.Text)
			}
			first.Text = text.String()
		}
		joined = append(joined, first)
		parts = parts[run:]
	}
	return joined
}

func continuesText(first, next Part) bool {
	if first.Type != PartText || next.Type != PartText {
		return false
	}
	extra := first.Extra
	if extra[a2a.ArtifactMember] != nil && next.Extra[a2a.ArtifactMember] == nil {
		extra = maps.Clone(extra)
		delete(extra, a2a.ArtifactMember)
	}
	equal := func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }
	return maps.EqualFunc(extra, next.Extra, equal)
}
