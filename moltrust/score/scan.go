package score

import (
	"bytes"
	"encoding/binary"
)

// printableASCII reports whether every byte is from space to tilde, eight at a time.
func printableASCII(b []byte) bool {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	var bad uint64
	for ; len(b) >= 8; b = b[8:] {
		w := binary.LittleEndian.Uint64(b)
		bad |= w | (w - ' '*ones) | (w + ones)
	}
	for _, c := range b {
		bad |= uint64(c | (c - ' ') | (c + 1))
	}
	return bad&highs == 0
}

// scanPlain reads the usual line, a flat ASCII object with known members and no
// escapes, several times faster than the general parser. It accepts nothing that
// the general parser refuses, and leaves all else to it by returning false.
func (m *members) scanPlain(line []byte) bool {
	if len(line) < 2 || line[0] != '{' || line[len(line)-1] != '}' ||
		!printableASCII(line) || bytes.IndexByte(line, '\\') >= 0 {
		return false
	}
	// The closing brace stops every loop below.
	for i := 1; ; i++ {
		i = skipSpaces(line, i)
		end := stringEnd(line, i)
		if end < 0 {
			return false
		}
		name := memberNamed(line[i+1 : end-1])
		if i = skipSpaces(line, end); name == noMember || m[name] != nil || line[i] != ':' {
			return false
		}
		i = skipSpaces(line, i+1)
		if end = stringEnd(line, i); end < 0 {
			if end = literalEnd(line, i); end < 0 {
				return false
			}
		}
		m[name] = line[i:end]
		if i = skipSpaces(line, end); line[i] != ',' {
			return i == len(line)-1
		}
	}
}

func skipSpaces(line []byte, i int) int {
	for line[i] == ' ' {
		i++
	}
	return i
}

// stringEnd returns the end of the string that starts at i, or -1.
func stringEnd(line []byte, i int) int {
	if line[i] == '"' {
		if n := bytes.IndexByte(line[i+1:], '"'); n >= 0 {
			return i + n + 2
		}
	}
	return -1
}

// literalEnd returns the end of the boolean or plain decimal that starts at i, or -1.
func literalEnd(line []byte, i int) int {
	digits := func(i int) int {
		for line[i]-'0' <= 9 {
			i++
		}
		return i
	}
	switch end := digits(i); {
	case end == i && bytes.HasPrefix(line[i:], []byte("true")):
		return i + len("true")
	case end == i && bytes.HasPrefix(line[i:], []byte("false")):
		return i + len("false")
	case end == i, line[i] == '0' && end > i+1:
		return -1
	case line[end] == '.' && digits(end+1) > end+1:
		return digits(end + 1)
	default:
		return end
	}
}
