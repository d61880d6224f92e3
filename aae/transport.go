package aae

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
)

// TransportConfig holds the settings of a [Transport].
type TransportConfig struct {
	// URL is the service, and is required. A request that is not for it or a path
	// below it, such as after a redirect, goes out with no credentials.
	URL string
	// Credentials run from the principal's down to the agent's own. One is required.
	Credentials []json.RawMessage
	// Signer is the holder, and signs each request's method, URL, body and
	// credentials. Nil signs nothing, for a gate that has its own Presenter.
	Signer *did.Signer
	// Base sends the requests. Nil means [http.DefaultTransport].
	Base http.RoundTripper
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// A Transport is an [http.RoundTripper] that presents credentials to a [Gate].
// It holds a request's body in memory to sign it, and is safe for concurrent use.
type Transport struct {
	config  TransportConfig
	encoded []string
	digest  [sha256.Size]byte // of encoded
}

// NewTransport checks c and returns a transport.
func NewTransport(c TransportConfig) (*Transport, error) {
	var err error
	if c.URL, err = baseURL(c.URL); err != nil {
		return nil, fmt.Errorf("aae: TransportConfig.URL %w", err)
	}
	if n := len(c.Credentials); n == 0 || n > artifact.MaxChainLength {
		return nil, fmt.Errorf("aae: TransportConfig.Credentials must hold 1 to %d credentials", artifact.MaxChainLength)
	}
	if c.Base == nil {
		c.Base = http.DefaultTransport
	}
	if c.Clock == nil {
		c.Clock = time.Now
	}
	t := &Transport{config: c}
	for i, credential := range c.Credentials {
		var compact bytes.Buffer
		if err := json.Compact(&compact, credential); err != nil {
			return nil, fmt.Errorf("aae: %w %w", moltrust.ErrMalformed, atLink(i, err))
		}
		t.encoded = append(t.encoded, base64.RawURLEncoding.EncodeToString(compact.Bytes()))
	}
	t.digest = credentialsDigest(t.encoded)
	return t, nil
}

// RoundTrip implements [http.RoundTripper].
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if t == nil || t.encoded == nil || r == nil || r.URL == nil {
		return nil, errors.New("aae: RoundTrip needs a Transport from NewTransport, and a request with a URL")
	}
	address := origin(r.URL) + r.URL.RequestURI()
	if rest, ok := strings.CutPrefix(address, t.config.URL); !ok || rest != "" && rest[0] != '/' && rest[0] != '?' {
		return t.config.Base.RoundTrip(r)
	}
	r = r.Clone(r.Context())
	if r.Header == nil {
		r.Header = http.Header{}
	}
	r.Header[credentialHeader] = slices.Clone(t.encoded)
	if t.config.Signer != nil {
		if err := t.sign(r, address); err != nil {
			return nil, fmt.Errorf("aae: signing the request: %w", err)
		}
	}
	return t.config.Base.RoundTrip(r)
}

func (t *Transport) sign(r *http.Request, address string) (err error) {
	var body []byte
	if r.Body != nil && r.Body != http.NoBody {
		body, err = io.ReadAll(r.Body)
		if err = errors.Join(err, r.Body.Close()); err != nil {
			return err
		}
		r.Body, r.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	}
	s := subject{requestDomain, cmp.Or(r.Method, http.MethodGet), []string{address}, t.digest, body}
	proof, err := s.sign(t.config.Signer, t.config.Clock())
	r.Header.Set(proofHeader, proof)
	return err
}
