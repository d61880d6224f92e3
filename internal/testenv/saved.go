package testenv

import (
	"encoding/binary"
	"strings"
	"unicode/utf16"
)

// SavedForms returns text as editors and shells might save it, by the name of the form.
func SavedForms(text string) map[string][]byte {
	wide := func(text string, order binary.AppendByteOrder) (b []byte) {
		for _, unit := range utf16.Encode([]rune(text)) {
			b = order.AppendUint16(b, unit)
		}
		return b
	}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string][]byte{
		"clean":           []byte(text),
		"BOM":             []byte("\ufeff" + text),
		"CRLF":            []byte(crlf),
		"UTF-16LE":        wide("\ufeff"+crlf, binary.LittleEndian),
		"UTF-16BE":        wide("\ufeff"+text, binary.BigEndian),
		"UTF-16, no mark": wide(text, binary.LittleEndian),
		"blank lines":     []byte("\n" + strings.ReplaceAll(text, "\n", "\n\n") + "\n"),
		"indented":        []byte("\t" + strings.ReplaceAll(text, "\n", "\n\t")),
	}
}
