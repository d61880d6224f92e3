package main

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"io"
	"os"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltrust/score"
)

const sampleRatings = "../../examples/score/ratings.csv"

func gzipped(t testing.TB, text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err := io.WriteString(w, text)
	require.NoError(t, err)
	require.NoError(t, w.Close())
	return packed.String()
}

func evidenceText(t *testing.T, path string) string {
	data, err := os.ReadFile(path)
	require.NoError(t, err)
	return string(data)
}

func TestScoreGoesByContent(t *testing.T) {
	lines := evidenceText(t, sampleEvidence)
	array := "[" + strings.ReplaceAll(strings.TrimSpace(lines), "\n", ",\n") + "]"
	for text, args := range map[string][]string{
		lines: {sampleEvidence}, array: {sampleEvidence}, evidenceText(t, sampleRatings): {sampleRatings, "--scale", "1..5"},
	} {
		want := molt(t, scoreArgs(args...)...).stdout
		require.Contains(t, want, `"grade":"C"`)
		wide, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+text)))
		require.NoError(t, err)
		for _, form := range []string{text, "\ufeff\r\n" + text, gzipped(t, string(wide)), gzipped(t, text[:99]) + gzipped(t, text[99:])} {
			for _, path := range []string{"-", tempFile(t, "misnamed.xlsx", form)} {
				got := moltWithInput(t, form, scoreArgs(append([]string{path}, args[1:]...)...)...)
				assert.Equal(t, want, got.stdout, got.stderr)
			}
		}
	}
}

func TestScoreSaysHowItReadRatings(t *testing.T) {
	got := molt(t, scoreArgs("--scale", "1..5", sampleRatings)...)
	assert.Contains(t, got.stderr, `from="rater", to="rated", rating="stars", time="date"`)
	assert.Contains(t, molt(t, scoreArgs("--scale", "1..5", sampleEvidence)...).stderr, "--scale has no effect")
	assert.Equal(t, 2, molt(t, scoreArgs("--scale", "5", sampleRatings)...).status)

	got = moltWithInput(t, "A;B;C;D\n13.02.2026 0:30;x;y;4,5", scoreArgs("-", "--scale=1..5", "--columns=from=B,to=C,rating=D,time=A",
		"--decimal-comma", "--date-order=dmy", "--zone=Europe/Berlin")...)
	assert.Contains(t, got.stderr, "from 4.5 to 4.5, dated 2026-02-12")
}

func TestScoreNamesWhatItCannotRead(t *testing.T) {
	lines := evidenceText(t, sampleEvidence)
	long := gzipped(t, strings.Repeat(lines, 10))
	longRatings := gzipped(t, strings.Repeat("a,b,4,1769947200\n", 1<<13))
	for _, c := range [][2]string{
		{"", "it is empty"},
		{"\ufeff \r\n", "it is empty"},
		{strings.Repeat("\n", 1<<16), "it is empty"},
		{"[\n]\n", "it is empty"},
		{gzipped(t, ""), "it is empty"},
		{"source,target,rating,time\r\n", "it is empty"},
		{evidenceText(t, sampleRatings), "--scale 1..5"},
		{long[:5], "gzip data is cut short"},
		{long[:len(long)/2], "gzip data is cut short"},
		{long[:len(long)-1], "gzip data is cut short"},
		{longRatings[:len(longRatings)-8], "gzip data is cut short"},
		{long[:len(long)-8] + "12345678", "gzip data is damaged"},
		{long + lines, "gzip data is damaged"},
		{gzipped(t, long), "gzip twice"},
		{gzipped(t, strings.Repeat("\x00", 257)+"ustar\x0000"), "tar archive"},
		{"PK\x03\x04\x14\x00", "xlsx"},
		{"\x28\xb5\x2f\xfd\x04", "zstd"},
		{"BZh91AY&SY", "bzip2"},
		{"\xfd7zXZ\x00\x00", "xz"},
		{"\x89PNG\r\n\x1a\n\x00", "not text"},
		{"<html>\n<body>", "neither JSON nor a row of ratings"},
	} {
		got := moltWithInput(t, c[0], scoreArgs("-")...)
		assert.Equal(t, 1, got.status, c[1])
		assert.Empty(t, got.stdout)
		assert.Contains(t, got.stderr, c[1])
	}
}

// The ratings of Bitcoin OTC were collected by S. Kumar, F. Spezzano, V. S.
// Subrahmanian and C. Faloutsos (ICDM 2016), and are published by SNAP.
func TestScoreOfRealRatings(t *testing.T) {
	_, rows, _ := strings.Cut(evidenceText(t, testenv.Data(t, "data/bitcoin-otc.csv")), "\n")
	// SNAP's own file is compressed and has no header.
	got := moltWithInput(t, gzipped(t, rows), "score", "--at", "2013-07-01T00:00:00Z", "--scale", "-10..10", "-")
	grades, highest := map[string]int{}, 0.0
	for line := range strings.Lines(got.stdout) {
		var r score.Result
		require.NoError(t, json.Unmarshal([]byte(line), &r))
		if !r.Withheld {
			grades[r.Grade()]++
			highest = max(highest, r.Score)
		}
	}
	assert.Equal(t, map[string]int{"B": 1, "C": 280, "D": 590, "F": 28}, grades, got.stderr)
	assert.InDelta(t, 63.28, highest, 0.005)
}

func FuzzOpenEvidence(f *testing.F) {
	f.Add("\xff\xfe[\x00]\x00")
	f.Add(gzipped(f, "a,b,4,1769947200"))
	f.Fuzz(func(t *testing.T, data string) {
		text, isJSON, err := openEvidence(strings.NewReader(data))
		if err != nil || strings.HasPrefix(data, gzipMagic) {
			return
		}
		unpacked, packedIsJSON, err := openEvidence(strings.NewReader(gzipped(t, data)))
		require.NoError(t, err)
		require.Equal(t, isJSON, packedIsJSON)
		want, wantErr := io.ReadAll(text)
		got, gotErr := io.ReadAll(unpacked)
		require.Equal(t, wantErr, gotErr)
		require.Equal(t, want, got)
	})
}
