package revocation

import (
	"bytes"
	"compress/gzip"
	"encoding/base64"
	"strings"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

const (
	// minBits is W3C's least size, which hides one credential among many.
	minBits           = 131_072
	maxBitstringBytes = 8 << 20
)

// Bitstring holds one bit for each credential, set if it is revoked. Index 0 is
// the most significant bit of the first byte. The zero value has no bits.
type Bitstring struct{ bits []byte }

// NewBitstring returns at least n clear bits, and never fewer than 131,072. The
// most is 2^26, which is 8 MiB.
func NewBitstring(n int) (*Bitstring, error) {
	if n < 0 || n > 8*maxBitstringBytes {
		return nil, fault.Malformed("", "a status list holds up to %d entries, not %d", 8*maxBitstringBytes, n)
	}
	return &Bitstring{make([]byte, (max(n, minBits)+7)/8)}, nil
}

// ParseBitstring decodes an encodedList value: "u", then GZIP in unpadded
// base64url. It stops as soon as the list expands past 8 MiB.
func ParseBitstring(encoded string) (*Bitstring, error) {
	text, ok := strings.CutPrefix(encoded, "u")
	compressed, err := base64.RawURLEncoding.DecodeString(text)
	if !ok || err != nil {
		return nil, fault.Malformed("", `is not "u" followed by unpadded base64url`)
	}
	r, err := gzip.NewReader(bytes.NewReader(compressed))
	if err != nil {
		return nil, fault.Malformed("", "is not GZIP: %w", err)
	}
	bits, err := netguard.ReadAll(r, maxBitstringBytes)
	if err != nil {
		return nil, fault.Malformed("", "does not expand to at most 8 MiB: %w", err)
	}
	return &Bitstring{bits}, nil
}

// Len returns the number of bits.
func (b *Bitstring) Len() int {
	if b == nil {
		return 0
	}
	return 8 * len(b.bits)
}

func (b *Bitstring) checkIndex(index int) error {
	if index < 0 || index >= b.Len() {
		return fault.Malformed("statusListIndex", "%d is outside the list of %d entries", index, b.Len())
	}
	return nil
}

// Revoke sets a bit.
func (b *Bitstring) Revoke(index int) error {
	if err := b.checkIndex(index); err != nil {
		return err
	}
	b.bits[index/8] |= 0x80 >> (index % 8)
	return nil
}

// State returns [Revoked] or [Good]. An index out of range is an error.
func (b *Bitstring) State(index int) (State, error) {
	if err := b.checkIndex(index); err != nil {
		return Unreachable, err
	}
	if b.bits[index/8]&(0x80>>(index%8)) != 0 {
		return Revoked, nil
	}
	return Good, nil
}

// Encode returns the encodedList value.
func (b *Bitstring) Encode() string {
	var buf bytes.Buffer
	w := gzip.NewWriter(&buf)
	if b != nil {
		_, _ = w.Write(b.bits) // a bytes.Buffer takes every write
	}
	_ = w.Close()
	return "u" + base64.RawURLEncoding.EncodeToString(buf.Bytes())
}
