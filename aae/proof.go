package aae

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/aae/internal/statekey"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

const (
	proofWindow = time.Minute

	// These keep a proof for an HTTP request from passing for one of a [Binding].
	requestDomain = "molt-go:aae-proof:v1"
	bindingDomain = "molt-go:aae-call-proof:v1"
)

// A Binding is what a proof of the holder's key is good for, where calls do not
// travel as HTTP requests of their own. Agent and service each work it out.
type Binding struct {
	// Method is the kind of call, such as "tools/call". Address names the service,
	// which takes it from its own settings and never from the call. Each is one
	// line, and is required.
	Method, Address string
	// Body is all else that the service will act on.
	Body []byte
}

// SignProof returns the holder's proof for one call with these credentials, which
// have to reach the service byte for byte. It is good once, within 60 s of now.
func SignProof(signer *did.Signer, credentials []json.RawMessage, b Binding, now time.Time) (string, error) {
	s, err := b.subject(credentials)
	if err != nil {
		return "", fmt.Errorf("aae: %w", err)
	}
	proof, err := s.sign(signer, now)
	if err != nil {
		return "", fmt.Errorf("aae: signing the proof: %w", err)
	}
	return proof, nil
}

// AuthorizeProof is [Verifier.Authorize] for a presenter who sent the result of
// [SignProof]. Whatever in call is the caller's word has to come from b.Body.
func (v *Verifier) AuthorizeProof(ctx context.Context, call Call, proof string, b Binding) (*Grant, error) {
	s, err := b.subject(call.Credentials)
	if err != nil {
		return nil, deny(Malformed, err)
	}
	return v.authorize(ctx, call, func(c *chain) error { return v.checkProof(ctx, c, proof, s, call.DryRun) })
}

func (b Binding) subject(credentials []json.RawMessage) (*subject, error) {
	if b.Method == "" || b.Address == "" || strings.Contains(b.Method+b.Address, "\n") {
		return nil, fmt.Errorf("%w binding: its Method and Address must each be one line", moltrust.ErrMalformed)
	}
	return &subject{bindingDomain, b.Method, []string{b.Address}, credentialsDigest(encodeCredentials(credentials)), b.Body}, nil
}

// A subject binds a signature to one call for one service. The bare nonce of §3.1
// would let any service that the agent calls relay a challenge to it.
type subject struct {
	domain, method string
	addresses      []string // each by which the caller may have reached the service
	credentials    [sha256.Size]byte
	body           []byte
}

// messages returns what is signed, for each address.
func (s *subject) messages(stamp string) (list [][]byte) {
	body := sha256.Sum256(s.body)
	for _, address := range s.addresses {
		list = append(list, fmt.Appendf(nil, "%s\n%s\n%s\n%s\n%x\n%x", s.domain, s.method, address, stamp, s.credentials[:], body[:]))
	}
	return list
}

func (s *subject) sign(signer *did.Signer, now time.Time) (string, error) {
	stamp := fmt.Sprintf("%d.%s", now.Unix(), did.GenerateNonce())
	signature, err := signer.Sign(nil, s.messages(stamp)[0], nil)
	return stamp + "." + base64.RawURLEncoding.EncodeToString(signature), err
}

// A signedStamp is a proof that has been read: "time.nonce.signature".
type signedStamp struct {
	stamp, nonce string
	time         time.Time
	signature    []byte
}

func readProof(text string) (p signedStamp, ok bool) {
	digits, rest, _ := strings.Cut(text, ".")
	nonce, signature, _ := strings.Cut(rest, ".")
	if len(digits) > 12 || len(nonce) != 32 || strings.Trim(nonce, "0123456789abcdef") != "" || len(signature) != 86 {
		return p, false
	}
	seconds, err := strconv.ParseUint(digits, 10, 63)
	if err != nil {
		return p, false
	}
	p = signedStamp{stamp: digits + "." + nonce, nonce: nonce, time: time.Unix(int64(seconds), 0)}
	p.signature, err = base64.RawURLEncoding.Strict().DecodeString(signature)
	return p, err == nil
}

var errOtherSigner = errors.New("no key of the holder signed this request for this URL or address")

// checkProof checks that the holder of c signed s, and uses the proof up.
func (v *Verifier) checkProof(ctx context.Context, c *chain, text string, s *subject, dryRun bool) error {
	p, ok := readProof(text)
	if !ok {
		return c.unbound(fmt.Errorf("the proof (over HTTP, the %s header) is missing or malformed", proofHeader))
	}
	if v.config.Clock().Sub(p.time).Abs() > proofWindow {
		return c.unbound(errors.New("the proof's time is more than 60 s from now"))
	}
	messages := s.messages(p.stamp)
	key, err := v.holderKey(ctx, c, func(key ed25519.PublicKey) bool {
		return slices.ContainsFunc(messages, func(message []byte) bool { return ed25519.Verify(key, message, p.signature) })
	}, errOtherSigner)
	// A dry run does not look for the nonce either: a gate that enforces may have
	// taken it for this very request.
	if err != nil || dryRun {
		return err
	}
	// The look-up must not outlast the memory of the nonce.
	now := v.config.Clock()
	if now.Sub(p.time) > proofWindow {
		return c.unbound(errors.New("the proof has expired"))
	}
	nonce := Claim{Key: statekey.Of("proof", string(key), p.nonce), Limit: 1, Expires: p.time.Add(2 * proofWindow), Owner: c.owner}
	switch before, err := Charge(ctx, v.config.State, now, Bill{Claims: []Claim{nonce}}); {
	case err != nil:
		return deny(Unavailable, err)
	case before.Counts[0] > 0:
		return &Denial{Decision{Reason: HolderBindingMismatch}, errors.New("the proof has been used before")}
	}
	return nil
}
