package sse_test

import (
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/sse"
)

// readAll returns each event as name|id|data.
func readAll(r io.Reader, limit int) (events []string, err error) {
	var kept []sse.Event
	for event, failure := range sse.Read(r, limit) {
		if failure != nil {
			err = failure
			continue
		}
		kept = append(kept, event)
	}
	for _, e := range kept {
		events = append(events, fmt.Sprintf("%s|%s|%s", e.Name, e.ID, e.Data))
	}
	return events, err
}

var grammar = map[string]struct {
	stream string
	want   []string
}{
	"LF":                         {"event: a\ndata: 1\n\ndata: 2\n\n", []string{"a||1", "||2"}},
	"CRLF":                       {"event: a\r\ndata: 1\r\ndata: 2\r\n\r\n", []string{"a||1\n2"}},
	"CR":                         {"event: a\rdata: 1\r\rdata: 2\r\r", []string{"a||1", "||2"}},
	"LF then CR is two ends":     {"data: 1\n\rdata: 2\r\n\n", []string{"||1", "||2"}},
	"one byte order mark":        {"\ufeffdata: 1\n\n\ufeffdata: 2\n\n", []string{"||1"}},
	"two byte order marks":       {"\ufeff\ufeffdata: 1\n\n", nil},
	"comments and other fields":  {": hi\nretry: 5\nData: no\ndata : no\ndata: a:b\n\n", []string{"||a:b"}},
	"one space is dropped":       {"data:1\ndata:  2\n\n", []string{"||1\n 2"}},
	"a field with no colon":      {"data\n\ndata\ndata\n\n", []string{"||", "||\n"}},
	"no data, no event":          {"event: a\n\ndata: 1\n\n", []string{"||1"}},
	"an id lasts until the next": {"id: 1\n\ndata: a\n\nid: 2\x00\ndata: b\n\nid\ndata: c\n\n", []string{"|1|a", "|1|b", "||c"}},
	"an unfinished event":        {"data: 1\n\ndata: 2\n", []string{"||1"}},
}

func TestGrammar(t *testing.T) {
	for name, c := range grammar {
		t.Run(name, func(t *testing.T) {
			got, err := readAll(strings.NewReader(c.stream), 100)
			require.NoError(t, err)
			assert.Equal(t, c.want, got)
		})
	}
}

func TestAnEventDoesNotWaitForTheByteAfterACR(t *testing.T) {
	cut := fmt.Errorf("cut off: %w", io.EOF)
	got, err := readAll(io.MultiReader(strings.NewReader("data: 1\r\r"), iotest.ErrReader(cut)), 100)
	assert.Equal(t, []string{"||1"}, got)
	assert.Equal(t, cut, err)
}

type endless string

func (e endless) Read(p []byte) (int, error) { return copy(p, e), nil }

func TestLimit(t *testing.T) {
	got, err := readAll(strings.NewReader("\ufeffdata: 12345\n\ndata: 12\ndata: 45\n\ndata: 123456\n\n"), 5)
	assert.Equal(t, []string{"||12345", "||12\n45"}, got)
	require.ErrorIs(t, err, sse.ErrTooLarge)

	for _, stream := range []endless{"x", ":", "data\n", "data: x\n"} {
		_, err := readAll(stream, 1000)
		require.ErrorIs(t, err, sse.ErrTooLarge, "%q for ever", stream)
	}
}

func TestIsStream(t *testing.T) {
	assert.True(t, sse.IsStream("Text/Event-Stream ; charset=utf-8"))
	assert.False(t, sse.IsStream("text/event-streaming"))
}

// However a stream is cut into reads, and whichever line end it uses, it holds the same events.
func FuzzRead(f *testing.F) {
	for _, c := range grammar {
		f.Add(c.stream, uint8(20))
	}
	f.Fuzz(func(t *testing.T, stream string, limit uint8) {
		want, wantErr := readAll(strings.NewReader(stream), int(limit))
		withLF := strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(stream)
		for _, same := range []string{stream, withLF} {
			got, err := readAll(iotest.OneByteReader(strings.NewReader(same)), int(limit))
			require.Equal(t, want, got)
			require.Equal(t, wantErr, err)
		}
		for event, err := range sse.Read(strings.NewReader(stream), int(limit)) {
			if err != nil {
				require.ErrorIs(t, err, sse.ErrTooLarge)
			}
			require.LessOrEqual(t, len(event.Data), int(limit))
		}
	})
}
