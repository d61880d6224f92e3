package aae

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/aae/internal/statekey"
	"github.com/molt-go/molt/moltrust/artifact"
)

// No specification says how an envelope travels over HTTP, so these are ours.
const (
	// One line for each credential, from the root down, in unpadded base64url.
	credentialHeader = "Aae-Credential"
	// "time.nonce.signature", over [proofMessage].
	proofHeader = "Aae-Proof"
	proofWindow = time.Minute
)

var proofFormat = regexp.MustCompile(`^((\d{1,12})\.([0-9a-f]{32}))\.([\w-]{86})$`)

// proofMessage binds a signature to one request for one service. The bare nonce
// of §3.1 would let any service that the agent calls relay a challenge to it.
func proofMessage(method, address, stamp string, credentials []string, body []byte) []byte {
	return fmt.Appendf(nil, "molt-go:aae-proof:v1\n%s\n%s\n%s\n%x\n%x",
		method, address, stamp, sha256.Sum256([]byte(strings.Join(credentials, ","))), sha256.Sum256(body))
}

// origin spells a URL's scheme and host in one way.
func origin(u *url.URL) string {
	port := map[string]string{"http": ":80", "https": ":443"}[u.Scheme]
	return u.Scheme + "://" + strings.TrimSuffix(strings.ToLower(u.Host), port)
}

// baseURL returns the origin and path of a service, without a final slash.
func baseURL(text string) (string, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(text, "?#") {
		return "", errors.New("must be a URL such as https://hotel.example")
	}
	return origin(u) + strings.TrimRight(u.EscapedPath(), "/"), nil
}

// headerCredentials returns the encoded credentials, also where a proxy has
// joined the lines. It stops one past the longest chain.
func headerCredentials(h http.Header) (list []string) {
	for _, line := range h.Values(credentialHeader) {
		for text := range strings.SplitSeq(line, ",") {
			if list = append(list, strings.TrimSpace(text)); len(list) > artifact.MaxChainLength {
				return list
			}
		}
	}
	return list
}

// A requestProof is a presenter's signature on a request, to be tried on the
// holder's keys.
type requestProof struct {
	messages  [][]byte // one for each URL that the client may have called
	signature []byte
	nonce     string
	signed    time.Time
	// problem says why the proof did not count.
	problem error
}

func readProof(r *http.Request, base string, body []byte, now time.Time) *requestProof {
	parts := proofFormat.FindStringSubmatch(strings.Join(r.Header.Values(proofHeader), ","))
	if parts == nil {
		return &requestProof{problem: fmt.Errorf("the %s header is missing or malformed", proofHeader)}
	}
	seconds, _ := strconv.ParseInt(parts[2], 10, 64) // at most 12 digits
	p := &requestProof{nonce: parts[3], signed: time.Unix(seconds, 0)}
	if now.Sub(p.signed).Abs() > proofWindow {
		p.problem = errors.New("the proof's time is more than 60 s from now")
		return p
	}
	p.signature, p.problem = base64.RawURLEncoding.Strict().DecodeString(parts[4])
	for _, address := range calledAt(base, r) {
		p.messages = append(p.messages, proofMessage(r.Method, address, parts[1], headerCredentials(r.Header), body))
	}
	return p
}

// calledAt returns the URLs by which a client can have sent r to the service at base.
func calledAt(base string, r *http.Request) []string {
	sent, err := url.ParseRequestURI(r.RequestURI) // http.StripPrefix changes r.URL
	if err != nil {
		sent = r.URL
	}
	target := sent.RequestURI()
	switch path, _, _ := strings.Cut(target, "?"); {
	case !strings.HasPrefix(path, "/"):
		return nil // it would lengthen base into the URL of another service
	case path == "/":
		return []string{base + target, base + target[1:]} // a proxy that strips "/v1" makes "/" of it
	}
	return []string{base + target}
}

// madeBy reports whether key made the proof, and if so uses it up.
func (p *requestProof) madeBy(ctx context.Context, v *Verifier, key ed25519.PublicKey) bool {
	signs := func(message []byte) bool { return ed25519.Verify(key, message, p.signature) }
	if p.problem != nil || !slices.ContainsFunc(p.messages, signs) {
		return false
	}
	// The look-ups since readProof must not outlast the memory of the nonce.
	now := v.config.Clock()
	if now.Sub(p.signed) > proofWindow {
		p.problem = errors.New("the proof has expired")
		return false
	}
	p.problem = v.claim(ctx, []quota{{
		Claim{Key: statekey.Of("proof", string(key), p.nonce), Limit: 1, Expires: p.signed.Add(2 * proofWindow)},
		Decision{Reason: HolderBindingMismatch}, errors.New("the proof has been used before"),
	}}, now, true)
	return p.problem == nil
}

// explain adds what went wrong with the proof to the denial that it caused.
func (p *requestProof) explain(err error) error {
	if ReasonOf(err) != HolderBindingMismatch {
		return err
	}
	if d := (*Denial)(nil); errors.As(p.problem, &d) {
		return d
	}
	d := asDenial(err)
	d.Err = cmp.Or(d.Err, p.problem, errors.New("no key of the holder signed this request for this URL"))
	return d
}
