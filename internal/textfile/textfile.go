// Package textfile reads files as editors and shells save them, and writes
// files that hold secrets. Wire input never passes through it. Begin with [Read].
package textfile

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// Read returns the named file as UTF-8, if it has at most limit bytes.
func Read(path string, limit int64) ([]byte, error) {
	// The error for a missing file would repeat the secret. MC4CAQAw begins an Ed25519 key in PKCS #8.
	if strings.Contains(path, "MC4CAQAw") || strings.Contains(path, "PRIVATE KEY-----") || strings.Contains(path, `"private_key"`) {
		return nil, errors.New("a private key or a MoltSIM was given in place of a file name")
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := ReadFrom(f, limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return data, nil
}

// ReadFrom is [Read] for a file that is already open.
func ReadFrom(r io.Reader, limit int64) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, limit+1))
	if err != nil {
		return nil, err
	}
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("larger than the limit of %d bytes", limit)
	}
	return Decode(data)
}

// Decode returns UTF-8 or UTF-16 text as UTF-8 with no byte-order mark. Line
// ends stay as they are. A legacy code page is an error, never a guess.
func Decode(data []byte) ([]byte, error) {
	text, err := io.ReadAll(NewReader(bytes.NewReader(data)))
	if err != nil {
		return nil, err
	}
	if !utf8.Valid(text) {
		n := 0
		for line := range bytes.Lines(text) {
			if n++; !utf8.Valid(line) {
				break
			}
		}
		return nil, fmt.Errorf("line %d is not valid UTF-8: save the file as UTF-8", n)
	}
	return text, nil
}

// NewReader is the streaming form of [Decode]. It passes UTF-8 on unchecked,
// since the parser behind it knows the line number.
func NewReader(r io.Reader) io.Reader {
	in := bufio.NewReader(r)
	head, err := in.Peek(4)
	if err != nil && !errors.Is(err, io.EOF) {
		return io.MultiReader(bytes.NewReader(head), failing{err})
	}
	mark := func(m string) bool {
		found := bytes.HasPrefix(head, []byte(m))
		if found {
			_, _ = in.Discard(len(m)) // already buffered
		}
		return found
	}
	// Every format read here starts with an ASCII character, so where a mark is
	// missing, the place of the zero byte gives the byte order.
	switch {
	case mark("\xef\xbb\xbf"):
		return in
	case mark("\xff\xfe\x00\x00"), mark("\x00\x00\xfe\xff"):
		return failing{errors.New("the file is UTF-32: save it as UTF-8")}
	case mark("\xff\xfe"), len(head) >= 2 && head[0] != 0 && head[1] == 0:
		return &utf16Reader{in: in, order: binary.LittleEndian}
	case mark("\xfe\xff"), len(head) >= 2 && head[0] == 0 && head[1] != 0:
		return &utf16Reader{in: in, order: binary.BigEndian}
	}
	return in
}

type failing struct{ err error }

func (f failing) Read([]byte) (int, error) { return 0, f.err }

var errUTF16 = errors.New("the file is cut short or is not valid UTF-16: save it as UTF-8")

type utf16Reader struct {
	in      *bufio.Reader
	order   binary.ByteOrder
	pending bytes.Buffer
	err     error
}

func (u *utf16Reader) Read(p []byte) (int, error) {
	for u.pending.Len() < len(p) && u.err == nil {
		var r rune
		if r, u.err = u.next(); u.err == nil {
			u.pending.WriteRune(r)
		}
	}
	if u.pending.Len() == 0 {
		return 0, u.err
	}
	return u.pending.Read(p)
}

func (u *utf16Reader) next() (rune, error) {
	r, err := u.unit()
	if err != nil || !utf16.IsSurrogate(r) {
		return r, err
	}
	low, err := u.unit()
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	if r = utf16.DecodeRune(r, low); r == utf8.RuneError {
		return 0, errUTF16
	}
	return r, nil
}

func (u *utf16Reader) unit() (rune, error) {
	b, err := u.in.Peek(2)
	if len(b) == 1 && errors.Is(err, io.EOF) {
		return 0, errUTF16
	} else if err != nil {
		return 0, err
	}
	r := rune(u.order.Uint16(b))
	_, err = u.in.Discard(2)
	return r, err
}
