package a2abridge

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/moltprotocol"
)

func TestChunksBecomePiecesAndOneAnswer(t *testing.T) {
	o := outcome{maxBytes: 1000}
	var pieces, progress []moltprotocol.Part
	for _, result := range []string{
		task("working", "reading"), task("working", "reading"),
		chunk("a", "one ", false), chunk("a", "two ", true), chunk("b", "draft", false),
		status("working", "writing"),
		chunk("a", "three", true), chunk("b", "final", false),
		status("completed", ""),
	} {
		require.False(t, o.over())
		event, err := a2a.ReadEvent([]byte(result))
		require.NoError(t, err)
		u, err := o.apply(event)
		require.NoError(t, err)
		pieces, progress = append(pieces, u.piece...), append(progress, u.progress...)
	}
	answer, _, err := o.answer()
	require.NoError(t, err)
	encoded, err := json.Marshal([]any{pieces, answer.Parts})
	require.NoError(t, err)
	assert.JSONEq(t, `[[
		{"type":"text","text":"one ","artifact":{"artifactId":"a"}}, {"type":"text","text":"two "},
		{"type":"text","text":"draft","artifact":{"artifactId":"b"}}, {"type":"text","text":"three","artifact":{"artifactId":"a"}}
	],[
		{"type":"text","text":"one two three","artifact":{"artifactId":"a"}}, {"type":"text","text":"final","artifact":{"artifactId":"b"}}
	]]`, string(encoded))
	assert.Equal(t, "one two ", moltprotocol.JoinParts(pieces)[0].Text, "the pieces of an artifact join")
	assert.Equal(t, "reading\nwriting", moltprotocol.Message{Parts: progress}.Text())
}

// Metadata such as molt.accept_direct would give the webhook's address away.
func TestAServerCannotSpeakMoltProtocol(t *testing.T) {
	o := outcome{status: a2a.Status{State: a2a.StateAuthRequired, Message: &a2a.Message{Metadata: []byte(`{"molt.accept_direct":true,"cost":1}`)}}}
	answer, _, err := o.answer()
	require.NoError(t, err)
	assert.Equal(t, moltprotocol.StateInputRequired, answer.State)
	assert.Equal(t, moltprotocol.Metadata{"cost": json.Number("1"), "a2a.state": "auth-required"}, answer.Metadata)
}

// Whatever a server sends, one event a line, a turn that is over has an answer that can be sent.
func FuzzOutcome(f *testing.F) {
	f.Add(strings.Join([]string{task("working", "x", artifactJSON("a", "y")), chunk("a", "z", true), status("rejected", "")}, "\n"))
	f.Add(`{"message":{"messageId":"m","parts":[{"raw":"AA=="},{"data":[1]}],"metadata":{"a":1}}}`)
	f.Fuzz(func(t *testing.T, results string) {
		o := outcome{maxBytes: 1000}
		for result := range strings.Lines(results) {
			event, err := a2a.ReadEvent([]byte(result))
			if err == nil {
				_, err = o.apply(event)
			}
			if err != nil {
				return
			}
			require.LessOrEqual(t, o.size, o.maxBytes)
			if !o.over() {
				continue
			}
			if answer, _, err := o.answer(); err == nil {
				_, err = answer.MarshalJSON()
				require.NoError(t, err)
			}
			return
		}
	})
}
