package textfile_test

import (
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/textfile"
)

func encode(text string, order binary.AppendByteOrder) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestDecode(t *testing.T) {
	const text = "{\"é\": \"🦞\"}\r\n"
	for _, saved := range []string{
		text, "\ufeff" + text,
		encode(text, binary.LittleEndian), encode("\ufeff"+text, binary.LittleEndian),
		encode(text, binary.BigEndian), encode("\ufeff"+text, binary.BigEndian),
	} {
		got, err := textfile.Decode([]byte(saved))
		require.NoError(t, err)
		assert.Equal(t, text, string(got))
		assert.NoError(t, iotest.TestReader(struct{ io.Reader }{textfile.NewReader(strings.NewReader(saved))}, []byte(text)))
	}
	for saved, want := range map[string]string{
		"a\nb\xe9\nc":           "line 2 is not valid UTF-8",
		"\xff\xfea\x00b":        "not valid UTF-16",
		"\xff\xfe\x3e\xd8":      "not valid UTF-16",
		"\xff\xfe\x3e\xd8a":     "not valid UTF-16",
		"\xff\xfe\x00\x00a\x00": "UTF-32",
	} {
		_, err := textfile.Decode([]byte(saved))
		assert.ErrorContains(t, err, want)
	}
}

func TestAReadErrorIsNotTheEnd(t *testing.T) {
	_, err := textfile.ReadFrom(iotest.ErrReader(iotest.ErrTimeout), 10)
	require.ErrorIs(t, err, iotest.ErrTimeout)
	_, err = io.ReadAll(textfile.NewReader(iotest.TimeoutReader(strings.NewReader("a"))))
	require.ErrorIs(t, err, iotest.ErrTimeout)
}

func TestCreateAndRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key")
	_, err := textfile.Read(path, 6)
	require.ErrorIs(t, err, fs.ErrNotExist)

	require.NoError(t, textfile.Create(path, []byte("secret")))
	require.ErrorIs(t, textfile.Create(path, []byte("other")), fs.ErrExist)
	got, err := textfile.Read(path, 6)
	require.NoError(t, err)
	assert.Equal(t, "secret", string(got))
	_, err = textfile.Read(path, 5)
	require.ErrorContains(t, err, "limit of 5 bytes")

	if runtime.GOOS != "windows" {
		info, err := os.Stat(path)
		require.NoError(t, err)
		assert.Equal(t, fs.FileMode(0o600), info.Mode())
	}
}

func TestASecretIsNoFileName(t *testing.T) {
	for _, secret := range []string{"MC4CAQAwsecret", "-----BEGIN PRIVATE KEY-----\nsecret", `{"private_key":"secret"}`} {
		_, err := textfile.Read(secret, 6)
		require.ErrorContains(t, err, "in place of a file name")
		assert.NotContains(t, err.Error(), "secret")
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte(encode("\ufeff{🦞}", binary.BigEndian)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, err := textfile.Decode(data); err == nil {
			require.True(t, utf8.Valid(text))
		}
	})
}

func TestAFailedFillKeepsTheOldFile(t *testing.T) {
	dir, failure := t.TempDir(), errors.New("disk full")
	path := filepath.Join(dir, "key")
	require.NoError(t, textfile.Replace(path, []byte("first")))
	require.NoError(t, textfile.Replace(path, []byte("second")))
	assert.ErrorIs(t, textfile.Fill(path, func(draft string) error {
		return errors.Join(os.WriteFile(draft, []byte("thi"), 0o600), failure)
	}), failure)

	data, err := os.ReadFile(path)
	require.NoError(t, err)
	assert.Equal(t, "second", string(data))
	left, err := os.ReadDir(dir)
	require.NoError(t, err)
	assert.Len(t, left, 1)
}
