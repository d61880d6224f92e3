package score

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestPrintableASCII(t *testing.T) {
	for _, fill := range []byte(" a~") {
		for i := range 11 {
			for c := range 256 {
				text := bytes.Repeat([]byte{fill}, 11)
				text[i] = byte(c)
				require.Equal(t, c >= ' ' && c <= '~', printableASCII(text))
			}
		}
	}
}

const plainLine = `{"kind": "import", "agent":"a","score":10.25 ,"reversed":true,"single_sig":false,"weight":0}`

func requireSameScan(t *testing.T, line []byte) {
	var fast, general members
	if fast.scanPlain(line) {
		require.NoError(t, general.scan(line), "%s", line)
		require.Equal(t, general, fast)
	}
}

func TestScanPlainAgreesAfterAnyEdit(t *testing.T) {
	require.True(t, new(members).scanPlain([]byte(plainLine)))
	for i := range len(plainLine) {
		requireSameScan(t, []byte(plainLine[:i]+"}"))
		requireSameScan(t, []byte(plainLine[:i]+plainLine[i+1:]))
		for c := range 256 {
			requireSameScan(t, []byte(plainLine[:i]+string([]byte{byte(c)})+plainLine[i:]))
			requireSameScan(t, []byte(plainLine[:i]+string([]byte{byte(c)})+plainLine[i+1:]))
		}
	}
}

func FuzzScanPlain(f *testing.F) {
	f.Add([]byte(plainLine))
	f.Fuzz(requireSameScan)
}

func TestEveryMemberIsFound(t *testing.T) {
	for m := range memberCount {
		require.Equal(t, m, memberNamed([]byte(m.String())))
	}
}
