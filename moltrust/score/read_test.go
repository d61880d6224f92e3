package score_test

import (
	"encoding/binary"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/score"
)

const goodLine = `{"kind":"endorsement","issuer":"did:a","subject":"did:b","vertical":"a/b","weight":0.5,` +
	`"issued_at":"2026-05-01T00:00:00Z","expires_at":"2026-08-01T00:00:00Z"}`

func changed(old, replacement string) string { return strings.Replace(goodLine, old, replacement, 1) }

func TestBadLines(t *testing.T) {
	const at = `"2026-05-01T00:00:00Z"`
	for _, c := range [][2]string{
		{changed("0.5", "NaN"), "NaN is not a JSON number"},
		{changed("0.5", `"NaN"`), "weight: is \"NaN\", want a finite number"},
		{changed("0.5", "1e999"), "finite"},
		{changed("0.5", "1.01"), "weight: is 1.01, want 0 to 1"},
		{changed("0.5", "-0.1"), "weight: is -0.1"},
		{changed("0.5", "00.5"), "malformed"},
		{changed("0.5", "null"), "weight: is missing"},
		{changed(`"weight":0.5,`, ""), "weight: is missing"},
		{changed("0.5", `0.5,"weight":1`), "weight"},
		{changed("weight", "Weight"), `must be spelled "weight"`},
		{changed("0.5", `0.5,"reversed":true`), "reversed: does not belong"},
		{changed("0.5", `0.5,"basis":"Operator"`), "basis"},
		{changed("endorsement", "rumour"), `kind: "rumour" is unknown`},
		{changed(`"kind":"endorsement",`, ""), "kind: is missing"},
		{changed(`"did:a"`, "7"), "issuer: is \"7\", want a string"},
		{changed("did:a", ""), "issuer: is empty"},
		{changed("did:a", "did:a "), "space"},
		{changed("did:b", `did:\u001b[2J`), "unprintable"},
		{changed("did:b", "did:\u202eb"), "unprintable"},
		{changed("did:b", "did:\xe9"), "UTF-8"},
		{changed("a/b", strings.Repeat("x", 257)), "vertical: is longer than 256"},
		{changed("0.5", `0.5,"id":" "`), "id"},
		{changed("2026-05-01T00:00:00Z", "2026-05-01"), "issued_at: is \"2026-05-01\", want an RFC 3339"},
		{changed("2026-08-01", "0001-01-01"), "expires_at: is not set"},
		{changed("00:00:00Z", "00:00:00"), "RFC 3339"},
		{goodLine + "\r" + goodLine, "bare CR"},
		{goodLine[:50], "one whole JSON object"},
		{"[" + goodLine + "]", "one whole JSON object"},
		{goodLine + goodLine, "malformed"},
		{strings.Repeat("[", 1<<20), "longer than 256 KiB"},
		{`{"kind":"bootstrap","agent":"a","weight":101,"registered_at":` + at + `}`, "want 0 to 100"},
		{`{"kind":"import","agent":"a","system":"x","score":83,"imported_at":` + at + `}`, "score: is 83, want 0 to 1"},
		{`{"kind":"violation","agent":"a","type":"x","reversed":"true","confirmed_at":` + at + `}`, "true or false"},
		{`{"kind":"interaction","initiator":"a","responder":"b","outcome":"fine","timestamp":` + at + `}`, "outcome"},
		{`{"kind":"interaction","singleSig":true}`, `must be spelled "single_sig"`},
	} {
		g, err := score.Read(strings.NewReader(goodLine + "\r\n\n" + c[0] + "\n" + goodLine))
		assert.Nil(t, g)
		assert.ErrorIs(t, err, moltrust.ErrMalformed)
		assert.ErrorContains(t, err, "line 3: ")
		assert.ErrorContains(t, err, c[1])
		_, err = score.ParseEvidence([]byte(c[0]))
		assert.ErrorContains(t, err, c[1])
	}
}

func TestBrokenStream(t *testing.T) {
	broken := errors.New("connection reset")
	g, err := score.Read(io.MultiReader(strings.NewReader(goodLine+"\n"+goodLine), iotest.ErrReader(broken)))
	assert.Nil(t, g)
	assert.ErrorIs(t, err, broken)
	var line *score.LineError
	require.ErrorAs(t, err, &line)
	assert.Equal(t, 2, line.Line)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+goodLine+"\r\n")))
	require.NoError(t, err)
	for name, text := range map[string]string{
		"plain":          goodLine,
		"marks":          "\ufeff\r\n \t\r\n\ufeff" + goodLine + " \r\n\r\n",
		"UTF-16":         string(wide),
		"spaces":         strings.NewReplacer(`":`, `" : `, `,`, ` , `).Replace(goodLine),
		"tabs":           strings.ReplaceAll(goodLine, ",", ",\t"),
		"escapes":        changed("did:b", `did:\u0062`),
		"exponent":       changed("0.5", "5E-1"),
		"zone":           changed("05-01T00:00:00Z", "05-01T02:00:00.000+02:00"),
		"database time":  changed("05-01T00:00:00Z", "05-01 02:00:00+02"),
		"short offset":   changed("05-01T00:00:00Z", "05-01T05:30:00.0+0530"),
		"unknown member": changed("0.5", `0.5,"note":{"weight":["é"]},"basis":null,"reversed":null`),
	} {
		g, err := score.Read(iotest.OneByteReader(strings.NewReader(text)))
		require.NoError(t, err, name)
		scores, err := g.Compute(t.Context(), now)
		require.NoError(t, err)
		r, _ := scores.Lookup("did:b")
		assert.InDelta(t, 42.8208, r.Breakdown.Direct, 1e-4, name)
	}
}

func FuzzRead(f *testing.F) {
	f.Add(goodLine + "\n" + `{"kind":"bootstrap","agent":"did:a","weight":60,"registered_at":"2026-05-01T00:00:00Z"}`)
	f.Add(`{"kind":"interaction","initiator":"a","responder":"b","outcome":"failed","timestamp":"2026-05-01T00:00:00Z","single_sig":true}`)
	f.Fuzz(func(t *testing.T, text string) {
		g, err := score.Read(strings.NewReader(text))
		if err != nil {
			require.ErrorAs(t, err, new(*score.LineError))
			return
		}
		scores, err := g.Compute(t.Context(), now)
		require.NoError(t, err)
		for r := range scores.All() {
			require.True(t, r.Score >= 0 && r.Score <= 100)
			require.Equal(t, r.DID, members(t, r)["did"])
		}
	})
}

func TestLongStream(t *testing.T) {
	const n = 40_000 // past the reader's buffer and the graph's first chunk
	var text strings.Builder
	for i := range n {
		text.WriteString(strings.NewReplacer("did:a", agent(i+1), "did:b", agent(i/4)).Replace(goodLine) + "\n")
	}
	g, err := score.Read(strings.NewReader(text.String()))
	require.NoError(t, err)
	scores, err := g.Compute(t.Context(), now)
	require.NoError(t, err)
	require.Equal(t, n+1, scores.Len())
	for i := range n / 4 {
		require.Equal(t, agents(4*i+1, 4*i+5), scores.EndorsersOf(agent(i)))
	}
	_, err = score.Read(strings.NewReader(text.String() + "{"))
	assert.ErrorContains(t, err, "line 40001: ")
}
