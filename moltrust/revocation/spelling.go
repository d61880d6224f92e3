package revocation

import (
	"net/url"
	"strings"
)

// listKey makes the spellings of one id equal. An entry that is taken for
// another id revokes nothing, and nobody would notice.
func listKey(id string) string {
	id = strings.TrimSpace(id)
	if strings.Contains(id, "%") {
		if decoded, err := url.PathUnescape(id); err == nil {
			id = decoded
		}
	}
	if isDID(id) {
		return didKey(id)
	}
	id = strings.ToLower(id)
	if digits, ok := finalUUID(id); ok {
		return digits
	}
	return strings.TrimPrefix(id, "urn:uuid:")
}

func isDID(id string) bool { return len(id) >= 4 && strings.EqualFold(id[:4], "did:") }

// didKey keeps the case where it tells two DIDs apart.
func didKey(id string) string {
	id, _, _ = strings.Cut(id, "#")
	method, specific, _ := strings.Cut(id[len("did:"):], ":")
	caseless := len(id) - len(specific)
	switch strings.ToLower(method) {
	case "moltrust":
		caseless = len(id)
	case "web":
		host, _, _ := strings.Cut(specific, ":")
		caseless += len(host)
	}
	if lower := strings.ToLower(id[:caseless]); lower != id[:caseless] {
		return lower + id[caseless:]
	}
	return id
}

// isHex is a table because a list is asked on every call, and random digits defeat branch prediction.
var isHex = func() (table [256]bool) {
	for _, c := range "0123456789abcdef" {
		table[c] = true
	}
	return table
}()

// finalUUID returns the 32 digits of the UUID in which a lower-case text ends,
// leaving aside a query and any closing punctuation.
func finalUUID(text string) (string, bool) {
	text, _, _ = strings.Cut(text, "?")
	text = strings.TrimRight(text, `/.,;"')>]}`)
	var digits [32]byte
	missing, i := len(digits), len(text)-1
	for ; i >= 0 && missing > 0; i-- {
		switch c := text[i]; {
		case isHex[c]:
			missing--
			digits[missing] = c
		case c != '-':
			return "", false
		}
	}
	if missing > 0 || i >= 0 && !strings.ContainsRune(`/:"'(<[{`, rune(text[i])) {
		return "", false
	}
	return string(digits[:]), true
}
