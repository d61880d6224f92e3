// Package ids makes and checks the carrier's identifiers.
package ids

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"strings"
	"sync/atomic"
	"time"
)

// MaxBytes bounds an identifier that a caller chose.
const MaxBytes = 256

// A Source makes ids that sort by time. The zero Source is ready for use.
type Source struct{ last atomic.Int64 }

// New returns an id that sorts after the source's earlier ones. Its 130 random
// bits let it stand as the credential of a caller who has no other.
func (s *Source) New(now time.Time) string {
	for {
		last := s.last.Load()
		next := max(now.UnixMicro(), last+1)
		if s.last.CompareAndSwap(last, next) {
			return Before(time.UnixMicro(next)) + Random()
		}
	}
}

// Before returns a text that sorts after the ids made before a time, and before the others.
func Before(t time.Time) string { return fmt.Sprintf("%014x", max(t.UnixMicro(), 0)) }

// Random returns a text that nobody can guess.
func Random() string { return strings.ToLower(rand.Text()) }

// Valid keeps other text than a source's ids, which a database may refuse, out of queries.
func Valid(text string) bool {
	return len(text) >= 40 && len(text) <= 64 &&
		!strings.ContainsFunc(text, func(r rune) bool { return (r < '0' || r > '9') && (r < 'a' || r > 'z') })
}

// Key turns any texts into a short key that is safe in a text column. Keys are stored.
func Key(parts ...string) string {
	buf := make([]byte, 0, 256)
	for _, part := range parts {
		buf = append(binary.AppendUvarint(buf, uint64(len(part))), part...)
	}
	sum := sha256.Sum256(buf)
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}
