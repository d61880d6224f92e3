package moltprotocol

import (
	"bytes"
	"encoding/json"
	"maps"
	"strings"
)

// JoinParts joins the pieces of a streamed answer. Adjacent text parts whose
// Extra is equal become one part, with nothing put between their texts. Other
// parts stay as they are, and the argument is not changed.
func JoinParts(parts []Part) []Part {
	var joined []Part
	for len(parts) > 0 {
		first := parts[0]
		run := 1
		for run < len(parts) && continuesText(parts[run-1], parts[run]) {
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

func continuesText(p, next Part) bool {
	equal := func(a, b json.RawMessage) bool { return bytes.Equal(a, b) }
	return p.Type == PartText && next.Type == PartText && maps.EqualFunc(p.Extra, next.Extra, equal)
}
