package moltprotocol

import (
	"context"
	"crypto"
	"crypto/rand"
	"encoding/hex"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/molt-go/molt/moltnumber"
)

// The headers of a signed request. A delivery has HeaderCaller too.
const (
	HeaderCaller    = "X-Molt-Caller"
	HeaderTimestamp = "X-Molt-Timestamp"
	HeaderNonce     = "X-Molt-Nonce"
	HeaderSignature = "X-Molt-Signature"
)

const maxNonceBytes = 256

// A Request is the part of a signed request that is not in its headers.
type Request struct {
	Method string
	Path   string // as sent, without the query: see [RequestPath]
	Target moltnumber.Number
	Body   []byte
}

// A Stamp is the part of a signed request that its headers carry.
type Stamp struct {
	Caller moltnumber.Number
	Time   time.Time // when signing, zero means now
	Nonce  string    // letters, digits and hyphens; when signing, empty means a random one
}

// RequestPath returns the path that a request's signature covers: the one on
// the request line, still escaped, and unchanged by [http.StripPrefix]. Behind
// a proxy that strips a prefix, put that prefix back.
func RequestPath(r *http.Request) string {
	if path, _, _ := strings.Cut(r.RequestURI, "?"); strings.HasPrefix(path, "/") {
		return path
	}
	u := r.URL
	if absolute, err := url.ParseRequestURI(r.RequestURI); err == nil {
		u = absolute
	}
	if u == nil || u.EscapedPath() == "" {
		return "/"
	}
	return u.EscapedPath()
}

// SignRequest sets the four request headers in h. The key must own s.Caller.
func SignRequest(h http.Header, r Request, s Stamp, key crypto.Signer) error {
	public, err := PublicKeyOf(key)
	if err != nil {
		return err
	}
	if err := s.Caller.Verify(public.Ed25519()); err != nil {
		return fmt.Errorf("moltprotocol: signing as the caller: %w", err)
	}
	if s.Nonce == "" {
		var random [16]byte
		_, _ = rand.Read(random[:]) // never fails
		s.Nonce = hex.EncodeToString(random[:])
	}
	at, err := timestamp(s.Time)
	if err != nil {
		return err
	}
	text, err := r.text(nil, s.Caller, at, s.Nonce)
	if err != nil {
		return err
	}
	return signInto(h, HeaderSignature, key, text, HeaderCaller, s.Caller.String(), HeaderTimestamp, at, HeaderNonce, s.Nonce)
}

// ClaimedCaller returns who a request says it is from, so that a verifier can
// look up a key. It proves nothing.
func ClaimedCaller(h http.Header) (moltnumber.Number, error) {
	fields := []field{{name: HeaderCaller}}
	if err := readFields(h, fields); err != nil {
		return moltnumber.Number{}, err
	}
	if err := requireFields(fields); err != nil {
		return moltnumber.Number{}, err
	}
	return exactNumber(fields[0].value)
}

// VerifyRequest checks that key signed r within [Window] of now, and that it
// owns the caller's number. Follow it with [Stamp.Remember] to refuse replays.
func VerifyRequest(h http.Header, r Request, key PublicKey, now time.Time) (Stamp, error) {
	fields := []field{{name: HeaderCaller}, {name: HeaderTimestamp}, {name: HeaderNonce}, {name: HeaderSignature}}
	if err := readFields(h, fields); err != nil {
		return Stamp{}, err
	}
	if err := requireFields(fields); err != nil {
		return Stamp{}, err
	}
	caller, err := exactNumber(fields[0].value)
	if err != nil {
		return Stamp{}, err
	}
	seconds, err := fields[1].seconds()
	if err != nil {
		return Stamp{}, err
	}
	signature, err := fields[3].signature()
	if err != nil {
		return Stamp{}, err
	}
	nonce := fields[2].value
	var buffer [320]byte
	text, err := r.text(buffer[:0], caller, fields[1].value, nonce)
	if err != nil {
		return Stamp{}, err
	}
	if err := checkSkew(seconds, now, Window); err != nil {
		return Stamp{}, err
	}
	switch {
	case key.IsZero():
		return Stamp{}, fmt.Errorf("%w for the caller %s", ErrNoKey, caller)
	case caller.Verify(key.Ed25519()) != nil:
		return Stamp{}, fmt.Errorf("%w: the key does not own the caller's number %s", ErrBadSignature, caller)
	case !key.Verify(text, signature[:]):
		return Stamp{}, fmt.Errorf("%w: the caller did not sign this method, path, target and body", ErrBadSignature)
	}
	return Stamp{Caller: caller, Time: time.Unix(seconds, 0), Nonce: nonce}, nil
}

func (r Request) text(buffer []byte, caller moltnumber.Number, at, nonce string) ([]byte, error) {
	notNonce := func(c rune) bool {
		return (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') && (c < '0' || c > '9') && c != '-'
	}
	switch {
	case r.Method == "" || !oneLine(r.Method):
		return nil, fmt.Errorf("%w method: want one word", ErrMalformed)
	case !strings.HasPrefix(r.Path, "/") || strings.Contains(r.Path, "?") || !oneLine(r.Path):
		return nil, fmt.Errorf("%w path: want one that starts with / and has no query", ErrMalformed)
	case r.Target.IsZero():
		return nil, fmt.Errorf("%w target: it is empty", ErrMalformed)
	case len(nonce) > maxNonceBytes || strings.ContainsFunc(nonce, notNonce):
		return nil, fmt.Errorf("%w nonce: want at most %d letters, digits and hyphens", ErrMalformed, maxNonceBytes)
	}
	return appendText(buffer, r.Body, strings.ToUpper(r.Method), r.Path, caller.String(), r.Target.String(), at, nonce), nil
}

// Remember records the nonce of a verified request for at least twice [Window],
// or returns [ErrReplayed] if its caller has used it before.
func (s Stamp) Remember(ctx context.Context, guard ReplayGuard, now time.Time) error {
	from := now
	if s.Time.After(now) {
		from = s.Time
	}
	return remember(ctx, guard, "request:"+s.Caller.String()+":"+s.Nonce, now, from.Add(2*Window))
}
