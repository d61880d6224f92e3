package a2aview_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier/internal/a2aview"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// partsOf reads a script. A capital letter begins a named artifact, a digit is a
// data part, and a small letter is a text part.
func partsOf(script string) json.RawMessage {
	var parts []string
	for _, c := range script {
		switch {
		case 'A' <= c && c <= 'Z':
			parts = append(parts, fmt.Sprintf(`{"type":"text","text":"%c","artifact":{"artifactId":"%[1]c"}}`, c))
		case '0' <= c && c <= '9':
			parts = append(parts, fmt.Sprintf(`{"type":"data","data":%c}`, c))
		case 'a' <= c && c <= 'z':
			parts = append(parts, fmt.Sprintf(`{"type":"text","text":"%c"}`, c))
		}
	}
	return json.RawMessage("[" + strings.Join(parts, ",") + "]")
}

func scriptOf(parts a2a.Parts) (script string) {
	for _, part := range parts {
		script += strings.Trim(string(strictjson.Member(part, "text")), `"`) + string(strictjson.Member(part, "data"))
	}
	return script
}

// FuzzStream checks that a client which applies the events ends with the stored
// artifacts. Spaces separate the pieces, and commas the attempts.
func FuzzStream(f *testing.F) {
	for _, seed := range [][2]string{
		{"a b c", "abc"}, {"a b", "abc"}, {"a,a b", "ab"}, {"a 1", "a1"}, {"a 1", "a2"}, {"", "aAb"},
		{"Aa b Bc Ad", "xAabAdBc"}, {"a b", "abAc"}, {"Aa,b", "b"}, {"a", ""},
	} {
		f.Add(seed[0], seed[1])
	}
	f.Fuzz(func(t *testing.T, pieces, answer string) {
		now := time.Now()
		open := &task.Task{ID: "t", Phase: task.Claimed, Until: now.Add(time.Minute), Messages: []task.Message{{Parts: partsOf("q")}}}
		assembled := map[string]string{}
		stream := a2aview.NewStream(a2aview.Task(open, now, nil), func(e a2a.Event) {
			if u := e.Artifact; u != nil {
				before, known := assembled[u.Artifact.ID]
				require.True(t, known || !u.Append, "a chunk appends to nothing")
				require.NotEmpty(t, u.Artifact.Parts)
				if !u.Append {
					before = ""
				}
				assembled[u.Artifact.ID] = before + scriptOf(u.Artifact.Parts)
			}
		})
		for attempt, scripts := range strings.Split(pieces, ",") {
			for index, script := range strings.Fields(scripts) {
				stream.Piece(open, attempt+1, index, &task.Piece{Parts: partsOf(script)}, now)
			}
		}
		ended := &task.Task{ID: "t", Outcome: moltprotocol.StateCompleted, Messages: []task.Message{
			open.Messages[0], {Agent: true, State: moltprotocol.StateCompleted, Parts: partsOf(answer)},
		}}
		stream.Answer(ended, 1)

		stored := map[string]string{}
		for _, artifact := range a2aview.Task(ended, now, nil).Artifacts {
			stored[artifact.ID] = scriptOf(artifact.Parts)
		}
		maps.DeleteFunc(assembled, func(_, script string) bool { return script == "" })
		require.Equal(t, stored, assembled)
	})
}
