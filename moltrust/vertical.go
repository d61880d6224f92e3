package moltrust

import (
	"fmt"
	"strings"
)

const maxVerticalLength = 128

// CheckVertical reports whether s is a vertical (§2.5): "namespace/identifier",
// of ASCII letters, digits, hyphens and underscores, at most 128 characters in
// all. Case is significant.
func CheckVertical(s string) error {
	namespace, identifier, _ := strings.Cut(s, "/")
	if len(s) > maxVerticalLength || !isWord(namespace) || !isWord(identifier) {
		return &Error{Kind: ErrMalformed, Err: fmt.Errorf(
			"%.64q is not namespace/identifier in at most %d letters, digits, hyphens and underscores", s, maxVerticalLength)}
	}
	return nil
}

func isWord(s string) bool {
	for _, c := range []byte(s) {
		switch {
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z', '0' <= c && c <= '9', c == '-', c == '_':
		default:
			return false
		}
	}
	return s != ""
}
