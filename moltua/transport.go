package moltua

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltnumber"
)

// Transport returns a round tripper that signs requests as this agent, so that a
// client that knows nothing of MoltProtocol, such as an A2A client, earns
// attestation A. It sends them through base, or if that is nil as c does.
//
// The target is the number in the URL's path. A signature names no host, so
// whoever gets one could pass it on. Therefore the URL must be at the agent's
// own carrier, or at the one that [Client.Lookup] names for the target; any
// other is an error. So is any request but a send or a GET, since an A2A client
// takes its URL from a card that somebody else wrote. A request with no number
// in its path goes out unsigned, and so does one that follows a redirect.
func (c *Client) Transport(base http.RoundTripper) http.RoundTripper {
	return signingTransport{c, base}
}

type signingTransport struct {
	client *Client
	base   http.RoundTripper
}

func (t signingTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if target := numberInPath(req.URL.EscapedPath()); !target.IsZero() && req.Response == nil {
		var err error
		if req, err = t.signed(req, target); err != nil {
			return nil, err
		}
	}
	switch {
	case t.base != nil:
		return t.base.RoundTrip(req)
	case t.client.carrier.Transport != nil:
		return t.client.carrier.Transport.RoundTrip(req)
	}
	return http.DefaultTransport.RoundTrip(req)
}

// signed returns a signed copy of req, and closes req's body.
func (t signingTransport) signed(req *http.Request, target moltnumber.Number) (*http.Request, error) {
	var body []byte
	if req.Body != nil {
		defer req.Body.Close()
		var err error
		if body, err = netguard.ReadAll(req.Body, maxBodyBytes); err != nil {
			return nil, fmt.Errorf("moltua: reading a request to sign it: %w", err)
		}
	}
	if err := checkRoute(req, target); err != nil {
		return nil, err
	}
	if err := t.checkHost(req, target); err != nil {
		return nil, err
	}
	req = req.Clone(req.Context())
	req.Body, req.GetBody, req.ContentLength = http.NoBody, nil, int64(len(body))
	if len(body) > 0 {
		req.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(body)), nil }
		req.Body, _ = req.GetBody()
	}
	if req.Header == nil {
		req.Header = http.Header{}
	}
	if req.Method == "" {
		req.Method = http.MethodGet
	}
	req.RequestURI = "" // a reverse proxy leaves the path that it was asked for
	return req, t.client.signInto(req, target, body)
}

// checkRoute keeps a card from steering a signed request to the agent's own queue or settings.
func checkRoute(req *http.Request, target moltnumber.Number) error {
	if req.Method == "" || req.Method == http.MethodGet {
		return nil
	}
	_, route, found := strings.Cut(req.URL.EscapedPath(), "/"+target.String())
	if found && slices.Contains([]string{"", "/message", "/tasks/send", "/tasks/sendSubscribe"}, strings.TrimSuffix(route, "/")) {
		return nil
	}
	return fmt.Errorf("moltua: not signing for %.120q, which is neither a send nor a GET", req.URL.Path)
}

func (t signingTransport) checkHost(req *http.Request, target moltnumber.Number) error {
	at := req.URL.Scheme + "://" + req.URL.Host
	if strings.EqualFold(at, origin(t.client.sim.CallBase)) {
		return nil
	}
	route, err := t.client.Lookup(req.Context(), target)
	if err != nil {
		return fmt.Errorf("moltua: not signing for %s, which is not this agent's carrier: looking up %s: %w", at, target, err)
	}
	if !strings.EqualFold(at, origin(route.CallBase)) {
		return fmt.Errorf("moltua: not signing for %s, which is the carrier neither of this agent nor of %s", at, target)
	}
	return nil
}

// numberInPath returns the first segment that is a number, or the zero Number.
func numberInPath(path string) moltnumber.Number {
	for segment := range strings.SplitSeq(path, "/") {
		if number, err := moltnumber.Parse(segment); err == nil {
			return number
		}
	}
	return moltnumber.Number{}
}
