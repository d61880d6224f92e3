package registry

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/wire"
)

const (
	defaultCacheTTL = 30 * time.Second
	maxCacheTTL     = 300 * time.Second // §2.11.4
	callTimeout     = 10 * time.Second
	maxAnswerBytes  = 16 << 20
)

// ClientConfig sets up a [Client].
type ClientConfig struct {
	// URL is the registry's, and is required. DID documents and revocation
	// answers are unsigned, so it must be HTTPS, or HTTP to an address on
	// loopback or in AllowedNetworks.
	URL string
	// OperatorKey is the only key that may sign for the registry, besides those
	// that it has signed a rotation to, and those that one of these says are still
	// in force. Nil takes the keys that the registry publishes at URL.
	OperatorKey ed25519.PublicKey
	// AdminKey is sent as X-Admin-Key, for the operator's routes. Empty sends none.
	AdminKey string
	// Hosted reads scores and wallets in the forms of the hosted MolTrust
	// service. That service signs only the score itself and its dates, and has
	// no revocation route, so [Client.Status] then fails.
	Hosted bool
	// CacheTTL is how long a document, score or revocation answer is kept: 30 s
	// if zero, at most 300 s, and not at all if negative. What the client itself
	// changes shows at once.
	CacheTTL time.Duration
	// AllowedNetworks are private networks that a credential's revocation
	// endpoint may point into. The registry's own is always allowed.
	AllowedNetworks []netip.Prefix
	// HTTPClient makes the calls to the registry, and to nothing else. Nil means
	// a default one. Redirects are never followed.
	HTTPClient *http.Client
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// A Client calls a registry, and verifies every signature in what it returns.
// It is a did.Resolver and a revocation.Source, and [Client.Score] fits
// aae.Config. It is safe for concurrent use.
//
// A refusal is an [*Error], and an outage matches [ErrUnavailable].
type Client struct {
	*connection
	authorize   func(http.Header) // a closure, so that fmt cannot reach the key
	scoreMethod *string           // nil takes any
}

// A connection is what the clients from one [NewClient] share.
type connection struct {
	config         ClientConfig
	http, outbound *http.Client
	resolver       did.Resolver

	documents  atomic.Pointer[did.Cache] // in front of resolver; nil if nothing is cached
	operator   memo[*did.Document]
	scores     memo[score.Response]
	wallets    memo[Wallet]
	revocation statusSource
}

// NewClient checks the settings. It does not call the registry.
func NewClient(config ClientConfig) (*Client, error) {
	c, err := newClient(config)
	if err != nil {
		return nil, fmt.Errorf("registry: %w", err)
	}
	return c, nil
}

func newClient(config ClientConfig) (*Client, error) {
	if config.CacheTTL > maxCacheTTL {
		return nil, errors.New("ClientConfig.CacheTTL is at most 300 s")
	}
	if config.OperatorKey != nil {
		if err := edkey.Check(config.OperatorKey); err != nil {
			return nil, fmt.Errorf("ClientConfig.OperatorKey: %w", err)
		}
	}
	config.URL = strings.TrimRight(config.URL, "/")
	config.OperatorKey, config.AllowedNetworks = slices.Clone(config.OperatorKey), slices.Clone(config.AllowedNetworks)
	config.CacheTTL = cmp.Or(config.CacheTTL, defaultCacheTTL)
	if config.Clock == nil {
		config.Clock = time.Now
	}
	own := *cmp.Or(config.HTTPClient, &http.Client{Transport: newTransport()})
	own.CheckRedirect = netguard.NoRedirects
	authorize := sending(wire.AdminKeyHeader, config.AdminKey)
	config.AdminKey = ""
	c := &connection{config: config, http: &own, outbound: netguard.Client(config.AllowedNetworks, 0)}
	own.Transport = &keyWatch{next: cmp.Or(own.Transport, http.DefaultTransport), changed: c.forgetOperator}
	c.outbound.Transport = statusTransport{config.URL + "/revocation/", own.Transport, c.outbound.Transport}

	var err error
	if c.resolver, err = did.NewRegistryResolver(config.URL, did.WithHTTPClient(c.http), did.WithAllowedNetworks(config.AllowedNetworks...)); err != nil {
		return nil, err
	}
	c.emptyDocuments()
	return &Client{connection: c, authorize: authorize}, nil
}

func (c *connection) emptyDocuments() {
	if c.config.CacheTTL > 0 {
		c.documents.Store(did.NewCache(c.resolver, did.WithCacheTTL(c.config.CacheTTL), did.WithClock(c.config.Clock)))
	}
}

func sending(name, key string) func(http.Header) {
	return func(h http.Header) {
		if key != "" {
			h.Set(name, key)
		}
	}
}

// newTransport keeps enough connections for a busy gate, where the default keeps two.
func newTransport() http.RoundTripper {
	return &http.Transport{Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, MaxIdleConnsPerHost: 64, IdleConnTimeout: 90 * time.Second}
}

func (c *Client) unmade() bool { return c == nil || c.connection == nil }

// WithAPIKey returns a client that acts as the agent with that key, and shares c's caches.
func (c *Client) WithAPIKey(key string) *Client {
	if c.unmade() {
		return c
	}
	agent := *c
	agent.authorize = sending(wire.APIKeyHeader, cmp.Or(key, "-")) // an empty key must not pass for none
	return &agent
}

// Call makes a request to a route that has no method of its own, such as
// "/swarm/stats". It sends request as JSON unless that is nil, and decodes the
// answer into answer unless that is nil. It verifies no signature.
func (c *Client) Call(ctx context.Context, method, path string, request, answer any) error {
	body, err := c.exchange(ctx, method, path, request)
	if err != nil || answer == nil {
		return err
	}
	return decodeAnswer(body, answer)
}

func decodeAnswer(body []byte, answer any) error {
	if err := strictjson.Unmarshal(body, answer); err != nil {
		return badAnswer("%w", err)
	}
	return nil
}

func badAnswer(format string, args ...any) error {
	return fmt.Errorf("registry: %w answer: %w", moltrust.ErrMalformed, fmt.Errorf(format, args...))
}

func (c *Client) get(ctx context.Context, path string, answer any) error {
	return c.Call(ctx, http.MethodGet, path, nil, answer)
}

func (c *Client) post(ctx context.Context, path string, request, answer any) error {
	return c.Call(ctx, http.MethodPost, path, request, answer)
}

// at adds someone else's text to a path as one segment.
func at(prefix, segment string) string {
	if strings.Trim(segment, ".") == "" { // "", "." and ".." would name another route
		return prefix + strings.Repeat("%2E", max(1, len(segment)))
	}
	return prefix + url.PathEscape(segment)
}

func (c *Client) newRequest(ctx context.Context, method, path string, request any) (*http.Request, error) {
	if !strings.HasPrefix(path, "/") {
		return nil, errors.New("a path begins with /")
	}
	var body io.Reader
	if request != nil {
		data, ready := request.(json.RawMessage)
		if !ready {
			var err error
			if data, err = strictjson.Marshal(request); err != nil {
				return nil, err
			}
		}
		body = bytes.NewReader(data)
	}
	r, err := http.NewRequestWithContext(ctx, method, c.config.URL+path, body)
	if err != nil {
		return nil, err
	}
	r.Header.Set("Accept", "application/json")
	if body != nil {
		r.Header.Set("Content-Type", "application/json")
	}
	c.authorize(r.Header)
	return r, nil
}

// exchange returns the answer's body, also beside an [*Error].
func (c *Client) exchange(ctx context.Context, method, path string, request any) ([]byte, error) {
	if c.unmade() {
		return nil, errNotMade
	}
	limited, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	r, err := c.newRequest(limited, method, path, request)
	if err != nil {
		return nil, fmt.Errorf("registry: %w request: %w", moltrust.ErrMalformed, err)
	}
	var body []byte
	response, err := c.http.Do(r)
	if err == nil {
		defer response.Body.Close()
		body, err = netguard.ReadAll(response.Body, maxAnswerBytes)
	}
	switch {
	// None of these is an outage, which a gate may be set to let pass.
	case err != nil && (ctx.Err() != nil || errors.Is(err, netguard.ErrTooLarge) || errors.As(err, new(*tls.CertificateVerificationError))):
		return nil, fmt.Errorf("registry: %w", err)
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrUnavailable, err)
	case response.StatusCode == http.StatusOK:
		return body, nil
	}
	refused := new(Error)
	if json.Unmarshal(body, refused) != nil || refused.Code == "" {
		*refused = Error{Message: http.StatusText(response.StatusCode)}
	}
	refused.Status = response.StatusCode
	return body, refused
}

// list yields what open makes of each item of a paged list, and stops after an error.
func list[Item, T any](ctx context.Context, c *Client, path string, open func(Item) (T, error)) iter.Seq2[T, error] {
	return pages(func(cursor string) (p wire.Page[Item], err error) {
		body, err := c.exchange(ctx, http.MethodGet, path+"?cursor="+url.QueryEscape(cursor), nil)
		if err != nil {
			return p, err
		}
		// A page is not signed, and open reads each artifact strictly. Read strictly
		// as a whole, a page would be too deep if one artifact had all of its 64 levels.
		if err := json.Unmarshal(body, &p); err != nil {
			return p, badAnswer("%w", err)
		}
		return p, nil
	}, open)
}

var errSkip = errors.New("leave this item out")

func pages[Item, T any](load func(cursor string) (wire.Page[Item], error), open func(Item) (T, error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		var none T
		for cursor := ""; ; {
			p, err := load(cursor)
			if err == nil && p.NextCursor != "" && (p.NextCursor == cursor || len(p.Items) == 0) {
				err = badAnswer("the list does not advance")
			}
			if err != nil {
				yield(none, err)
				return
			}
			for _, item := range p.Items {
				if v, err := open(item); errors.Is(err, errSkip) {
					continue
				} else if err != nil {
					yield(none, err)
					return
				} else if !yield(v, nil) {
					return
				}
			}
			cursor = p.NextCursor
			if cursor == "" {
				return
			}
		}
	}
}
