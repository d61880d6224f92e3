package score_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/score"
)

var goodArray = "[" + goodLine + "," + strings.Replace(changed("did:a", "did:c"), "0.5", `1,"note":{"a":["}]\"\\"]}`, 1) + "]"

func scoresIn(t *testing.T, text string) []score.Result {
	g, err := score.Read(strings.NewReader(text))
	require.NoError(t, err)
	scores, err := g.Compute(t.Context(), now)
	require.NoError(t, err)
	return results(scores)
}

func TestArrayIsReadAsItsLinesAre(t *testing.T) {
	want := scoresIn(t, goodLine+"\n"+strings.Replace(changed("did:a", "did:c"), "0.5", "1", 1))
	require.Len(t, want, 3)
	var indented bytes.Buffer
	require.NoError(t, json.Indent(&indented, []byte(goodArray), "", "\t"))
	for _, text := range []string{goodArray, "\ufeff\r\n " + strings.ReplaceAll(indented.String(), "\n", "\r\n") + "\r\n"} {
		assert.Equal(t, want, scoresIn(t, text))
	}
	assert.Empty(t, scoresIn(t, "[\n]"))
}

func TestBadArrays(t *testing.T) {
	for _, c := range [][2]string{
		{"\n[\n" + goodLine + ",\n" + changed("0.5", "\n2") + "]", "line 4: element 2: malformed: weight: is 2"},
		{"[" + changed("0.5", "\n1") + "\n" + goodLine + "]", "line 3: malformed: want a comma or ] after element 1"},
		{"[" + goodLine + ",]", `element 2 of the array begins with "]"`},
		{"[," + goodLine + "]", "element 1 of the array"},
		{"[" + goodArray + "]", "want a JSON object"},
		{goodArray + goodArray, "text follows the end"},
		{`[{"note":"` + strings.Repeat("x", 1<<18) + `"}]`, "element 1: malformed: longer than 256 KiB"},
	} {
		g, err := score.Read(strings.NewReader(c[0]))
		assert.Nil(t, g)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorContains(t, err, c[1])
	}
}

func TestAnArrayThatIsCutShortGivesNoGraph(t *testing.T) {
	broken := errors.New("connection reset")
	for n := 1; n <= len(goodArray); n++ {
		_, err := score.Read(io.MultiReader(strings.NewReader(goodArray[:n]), iotest.ErrReader(broken)))
		require.ErrorIs(t, err, broken)
		if n < len(goodArray) {
			g, err := score.Read(strings.NewReader(goodArray[:n]))
			require.Nil(t, g)
			require.ErrorContains(t, err, "cut short")
		}
	}
}

func FuzzReadArray(f *testing.F) {
	f.Add(goodArray[1:])
	f.Add(" ]\n")
	f.Fuzz(func(t *testing.T, rest string) {
		text := "[ " + rest
		if _, err := score.Read(strings.NewReader(text)); err != nil {
			require.ErrorAs(t, err, new(*score.LineError))
			return
		}
		var elements []json.RawMessage
		require.NoError(t, json.Unmarshal([]byte(text), &elements))
		var lines bytes.Buffer
		for _, element := range elements {
			require.NoError(t, json.Compact(&lines, element))
			lines.WriteByte('\n')
		}
		require.Equal(t, scoresIn(t, lines.String()), scoresIn(t, text))
	})
}
