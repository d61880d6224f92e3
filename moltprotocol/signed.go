package moltprotocol

import (
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltnumber"
)

// Window is how far a signed time may lie from the verifier's clock, either way.
const Window = 300 * time.Second

// Why signing, verifying or parsing failed.
var (
	ErrNoKey         = errors.New("moltprotocol: no usable key")
	ErrMissingHeader = errors.New("moltprotocol: missing header")
	ErrMalformed     = errors.New("moltprotocol: malformed")
	ErrWrongCarrier  = errors.New("moltprotocol: signed as another carrier")
	ErrTooOld        = errors.New("moltprotocol: signed too long ago")
	ErrTooNew        = errors.New("moltprotocol: signed in the future")
	ErrBadSignature  = errors.New("moltprotocol: bad signature")
)

// A SkewError is a signed time outside the window. It matches [ErrTooOld] or [ErrTooNew].
type SkewError struct {
	// Seconds is the signed time less the verifier's: negative if it is too old.
	Seconds int64
	Window  time.Duration
}

func (e *SkewError) Error() string {
	return fmt.Sprintf("%v: the timestamp is %d s from this clock, and %d s are allowed",
		e.Unwrap(), max(e.Seconds, -e.Seconds), e.Window/time.Second)
}

func (e *SkewError) Unwrap() error {
	if e.Seconds < 0 {
		return ErrTooOld
	}
	return ErrTooNew
}

// A field is a header that may appear once.
type field struct {
	name  string
	value string
	count int
}

// readFields fills fields from h. It scans the map, because one built by hand,
// or by an adapter for a serverless host, need not have canonical keys.
func readFields(h http.Header, fields []field) error {
	for name, values := range h {
		for i := range fields {
			if f := &fields[i]; len(name) == len(f.name) && len(values) > 0 && strings.EqualFold(name, f.name) {
				f.value = values[0]
				f.count += len(values)
				if f.count > 1 {
					return fmt.Errorf("%w header %s: it is repeated", ErrMalformed, f.name)
				}
			}
		}
	}
	return nil
}

func requireFields(fields []field) error {
	for _, f := range fields {
		if f.value == "" {
			return fmt.Errorf("%w %s", ErrMissingHeader, f.name)
		}
	}
	return nil
}

func (f field) seconds() (int64, error) {
	n, err := strconv.ParseUint(f.value, 10, 63)
	if err != nil {
		return 0, fmt.Errorf("%w header %s: want Unix seconds, as digits that fit 64 bits", ErrMalformed, f.name)
	}
	return int64(n), nil
}

func (f field) signature() (signature [ed25519.SignatureSize]byte, err error) {
	if err := edkey.DecodeExact(signature[:], f.value); err != nil {
		return signature, fmt.Errorf("%w header %s: %w", ErrMalformed, f.name, err)
	}
	return signature, nil
}

// exactNumber reads a signed caller. Only the canonical spelling names anyone.
func exactNumber(text string) (moltnumber.Number, error) {
	n, err := moltnumber.Parse(text)
	if err != nil || n.String() != text {
		return moltnumber.Number{}, fmt.Errorf("%w caller %.40q: not a MoltNumber in canonical form", ErrMalformed, text)
	}
	return n, nil
}

func checkSkew(signed int64, now time.Time, window time.Duration) error {
	skew := signed - max(now.Unix(), 0) // neither is negative, so this cannot overflow
	if limit := int64(window / time.Second); skew > limit || skew < -limit {
		return &SkewError{Seconds: skew, Window: window}
	}
	return nil
}

// timestamp formats the time of a new signature, which is now if t is zero.
func timestamp(t time.Time) (string, error) {
	if t.IsZero() {
		t = time.Now()
	}
	if t.Unix() < 0 {
		return "", fmt.Errorf("%w time: it is before 1970", ErrMalformed)
	}
	return strconv.FormatInt(t.Unix(), 10), nil
}

// oneLine reports whether text can be a field of a signed text and a header value.
func oneLine(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r < ' ' && r != '\t' || r == 0x7f })
}

// appendText builds the text that signer and verifier share.
func appendText(text, body []byte, fields ...string) []byte {
	for _, f := range fields {
		text = append(append(text, f...), '\n')
	}
	sum := sha256.Sum256(body)
	return hex.AppendEncode(text, sum[:])
}

// signInto signs text and only then sets the headers, given as name, value pairs.
func signInto(h http.Header, signatureName string, key crypto.Signer, text []byte, pairs ...string) error {
	if h == nil {
		return fmt.Errorf("%w header: it is nil", ErrMalformed)
	}
	if _, err := PublicKeyOf(key); err != nil {
		return err
	}
	signature, err := edkey.Sign(key, text)
	if err != nil {
		return fmt.Errorf("moltprotocol: %w", err)
	}
	h.Set(signatureName, base64.RawURLEncoding.EncodeToString(signature))
	for i := 0; i < len(pairs); i += 2 {
		h.Set(pairs[i], pairs[i+1])
	}
	return nil
}
