package moltprotocol

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/strictjson"
)

// FuzzPlainText holds the short cut for plain text parts to what the general code does.
func FuzzPlainText(f *testing.F) {
	for _, text := range []string{"", "plain <é>", `a","other":"b`, `a","text":"b`, `\n`, "\n", "\xff", "\u2028", "\x7f", `\`} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want, err := strictjson.Marshal(textPartJSON{PartText, text})
		require.NoError(t, err)
		got, err := TextPart(text).MarshalJSON()
		require.NoError(t, err)
		require.Equal(t, string(want), string(got))

		data := []byte(plainTextStart + text + plainTextEnd)
		var short, general Part
		errShort, errGeneral := short.UnmarshalJSON(data), general.UnmarshalJSON(append(data, ' '))
		require.Equal(t, errGeneral, errShort)
		require.Equal(t, general, short)
	})
}
