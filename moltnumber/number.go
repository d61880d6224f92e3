// Package moltnumber implements MoltNumbers, the self-certifying addresses of
// MoltProtocol agents, such as SOLR-47QD-GKWV-NPWQ-2YW0.
//
// Begin with [Parse] to read one, [Derive] to compute one from a key, and
// [Number.Verify] to check that a key owns one. Package binding ties a number
// to a domain.
//
// A number is a four-letter nation and the first 80 bits of SHA-256 over
// "NATION:" and the key's text, in Crockford's base 32. Anyone who has the key can
// therefore check the number, and an agent that gets a new key gets a new number.
package moltnumber

import (
	"crypto/ed25519"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base32"
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/molt-go/molt/internal/edkey"
)

var (
	// ErrMalformed means that a number, nation, key or URI has the wrong form.
	ErrMalformed = errors.New("moltnumber: malformed")
	// ErrWrongKey means that a number was not derived from a key.
	ErrWrongKey = errors.New("moltnumber: the key does not own the number")
)

const (
	alphabet = "0123456789ABCDEFGHJKMNPQRSTVWXYZ"
	layout   = "NNNN-XXXX-XXXX-XXXX-XXXX"
)

var crockford = base32.NewEncoding(alphabet)

// A Number is a well-formed MoltNumber, or the zero Number, which stands for
// nobody. Numbers compare with == and work as map keys.
type Number struct{ text string }

// Parse reads a number in either case, ignoring white space.
func Parse(text string) (Number, error) {
	// Only ASCII changes case: Unicode would turn a long s into an S.
	text = strings.Map(func(r rune) rune {
		switch {
		case unicode.IsSpace(r) || r == '\ufeff':
			return -1
		case 'a' <= r && r <= 'z':
			return r - 'a' + 'A'
		}
		return r
	}, text)
	for i, r := range text {
		if i >= len(layout) {
			break
		}
		switch want := layout[i]; {
		case want == 'N' && (r < 'A' || r > 'Z'):
			return Number{}, fmt.Errorf("%w number: character %d is %q, not a letter of a nation", ErrMalformed, i+1, r)
		case want == '-' && r != '-':
			return Number{}, fmt.Errorf("%w number: character %d is %q, not a hyphen", ErrMalformed, i+1, r)
		case want == 'X' && !strings.ContainsRune(alphabet, r):
			return Number{}, fmt.Errorf("%w number: character %d is %q, not one of %s", ErrMalformed, i+1, r, alphabet)
		}
	}
	if len(text) != len(layout) {
		return Number{}, fmt.Errorf("%w number: want the %d characters of %s, got %d", ErrMalformed, len(layout), layout, len(text))
	}
	return Number{text}, nil
}

// MustParse is [Parse] for constants. It panics on a malformed number.
func MustParse(text string) Number {
	n, err := Parse(text)
	if err != nil {
		panic(err)
	}
	return n
}

// Derive returns the number that key has in a nation.
func Derive(nation string, key ed25519.PublicKey) (Number, error) {
	if err := CheckNation(nation); err != nil {
		return Number{}, err
	}
	if err := edkey.Check(key); err != nil {
		return Number{}, fmt.Errorf("%w key: %w", ErrMalformed, err)
	}
	sum := sha256.Sum256([]byte(nation + ":" + edkey.Text(key)))
	s := crockford.EncodeToString(sum[:10])
	return Number{nation + "-" + s[:4] + "-" + s[4:8] + "-" + s[8:12] + "-" + s[12:]}, nil
}

// Verify returns nil if n is derived from key. It compares in constant time.
func (n Number) Verify(key ed25519.PublicKey) error {
	if n.IsZero() {
		return fmt.Errorf("%w number: it is empty", ErrMalformed)
	}
	derived, err := Derive(n.Nation(), key)
	if err != nil {
		return err
	}
	if subtle.ConstantTimeCompare([]byte(derived.text), []byte(n.text)) != 1 {
		return fmt.Errorf("%w %s", ErrWrongKey, n)
	}
	return nil
}

// IsZero reports whether n is the zero Number.
func (n Number) IsZero() bool { return n.text == "" }

// String returns the canonical form, which is "" for the zero Number.
func (n Number) String() string { return n.text }

// Nation returns the four-letter nation code, or "" for the zero Number.
func (n Number) Nation() string { return n.text[:min(4, len(n.text))] }

// CheckNation returns nil if code is four capital letters.
func CheckNation(code string) error {
	if len(code) != 4 || strings.ContainsFunc(code, func(r rune) bool { return r < 'A' || r > 'Z' }) {
		return fmt.Errorf("%w nation %.16q: want four capital letters", ErrMalformed, code)
	}
	return nil
}

// IsReserved reports whether a carrier must not assign numbers in a nation to
// ordinary agents. Such numbers still parse and verify.
func IsReserved(nation string) bool {
	switch strings.ToUpper(nation) {
	case "MOLT", "TEST", "XXXX", "NULL", "VOID":
		return true
	}
	return false
}
