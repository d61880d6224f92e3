package edkey

import (
	"encoding/base64"
	"errors"
	"fmt"
)

// SPKIPrefix is the DER that precedes the 32 bytes of an Ed25519 public key.
const SPKIPrefix = "\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00"

// Text returns a public key as MoltProtocol writes it: SPKI DER in unpadded base64url.
func Text(public []byte) string {
	return base64.RawURLEncoding.EncodeToString(append([]byte(SPKIPrefix), public...))
}

var errNotCanonical = errors.New("not canonical unpadded base64url")

// DecodeExact fills dst from canonical unpadded base64url, so that a key or
// signature has one spelling only.
func DecodeExact(dst []byte, text string) error {
	if want := base64.RawURLEncoding.EncodedLen(len(dst)); len(text) != want {
		return fmt.Errorf("%d characters, not %d of unpadded base64url", len(text), want)
	}
	// Even the strict decoder skips line ends, which the count reveals.
	var scratch [128]byte
	if n, err := strictBase64.Decode(dst, append(scratch[:0], text...)); err != nil || n != len(dst) {
		return errNotCanonical
	}
	return nil
}

var strictBase64 = base64.RawURLEncoding.Strict()
