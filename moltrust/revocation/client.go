package revocation

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/cache"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/fetch"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/vc"
)

const (
	defaultTTL     = 60 * time.Second
	maxAnswers     = 100_000
	maxAnswerBytes = 32 << 20
	maxLists       = 1024
	maxListBytes   = 64 << 20
)

// Config configures a [Client]. The zero value asks the endpoints that
// credentials name.
type Config struct {
	// RegistryURL is a registry that is asked about every credential, besides
	// any other place that the credential names. It is HTTPS, or HTTP on
	// loopback. Without it, a credential that names no place is refused.
	// An envelope can name only HTTPS, so the "https://" spelling of a registry
	// on plain HTTP is taken for that registry.
	RegistryURL string
	// Registry is the DID that may sign status lists for any issuer. Without
	// it, only a credential's own issuer may sign its list.
	Registry string
	// Resolver finds the keys that sign status lists. Without it, a credential
	// that names a list is refused.
	Resolver did.Resolver
	// CacheTTL is how long an answer is kept: 60 s if zero, at most 300 s, and
	// not at all if negative.
	CacheTTL time.Duration
	// AllowedNetworks are private networks that a credential's URLs may point
	// into, with plain HTTP if they give an IP address. Nil allows none.
	AllowedNetworks []netip.Prefix
	// HTTPClient replaces the client that guards against private addresses.
	// Redirects are still not followed.
	HTTPClient *http.Client
	// Clock is [time.Now] if nil.
	Clock func() time.Time
}

// Client is the [Source] that asks over HTTP. It caches answers and lists in
// bounded memory, merges concurrent look-ups, and never caches a failure.
type Client struct {
	config           Config
	guarded, trusted *http.Client
	answers          *cache.Cache[question, Status]
	lists            *cache.Cache[question, *StatusList]
}

// question is a URL, and the credential id or issuer that its answer must fit.
type question struct{ url, about string }

// NewClient returns a client.
func NewClient(c Config) (*Client, error) {
	if c.CacheTTL > maxAge {
		return nil, fmt.Errorf("revocation: CacheTTL is %v, and the most is 300 s", c.CacheTTL)
	}
	if c.RegistryURL != "" {
		var err error
		if c.RegistryURL, err = fetch.BaseURL(c.RegistryURL, c.AllowedNetworks); err != nil {
			return nil, fmt.Errorf("revocation: %w", err)
		}
	}
	if err := did.Check(c.Registry); c.Registry != "" && err != nil {
		return nil, fmt.Errorf("revocation: Registry: %w", err)
	}
	if c.Clock == nil {
		c.Clock = time.Now
	}
	c.AllowedNetworks = slices.Clone(c.AllowedNetworks)
	ttl := cmp.Or(c.CacheTTL, defaultTTL)
	return &Client{
		config:  c,
		guarded: fetch.Guarded(c.HTTPClient, c.AllowedNetworks),
		trusted: fetch.Trusted(c.HTTPClient),
		answers: cache.New[question, Status](ttl, maxAnswers, maxAnswerBytes, c.Clock),
		lists:   cache.New[question, *StatusList](ttl, maxLists, maxListBytes, c.Clock),
	}, nil
}

// Status implements [Source]. A bare DID is [Unchecked]: whether it has been
// deactivated is in its document.
func (c *Client) Status(ctx context.Context, ref Ref) (Status, error) {
	if c == nil || c.answers == nil {
		return Status{}, errors.New("the client was not made with revocation.NewClient")
	}
	if ref.ID == "" && ref.Location == (Location{}) {
		return Status{State: Unchecked}, nil
	}
	ref.Endpoint = c.asConfigured(ref.filledEndpoint())
	var places []Source
	if ref.List != "" {
		places = append(places, SourceFunc(c.askList))
	} else if ref.Endpoint != "" && !c.repeatsRegistry(ref) {
		places = append(places, SourceFunc(c.askEndpoint))
	}
	if c.config.RegistryURL != "" && ref.ID != "" {
		places = append(places, SourceFunc(c.askRegistry))
	}
	if len(places) == 0 {
		return Status{}, errors.New("the credential names no revocation endpoint or status list, and no registry is configured")
	}
	return All(places...).Status(ctx, ref)
}

// asConfigured respells an HTTPS endpoint of a registry that runs on plain HTTP.
func (c *Client) asConfigured(endpoint string) string {
	if rest, ok := strings.CutPrefix(endpoint, "https://"); ok && c.atRegistry("http://"+rest) {
		return "http://" + rest
	}
	return endpoint
}

// repeatsRegistry reports whether a credential's endpoint asks what askRegistry does.
func (c *Client) repeatsRegistry(ref Ref) bool {
	rest, ok := strings.CutPrefix(ref.Endpoint, c.config.RegistryURL+"/revocation/")
	return c.config.RegistryURL != "" && ref.ID != "" && ok && strings.TrimPrefix(rest, "aae/") == url.PathEscape(ref.ID)
}

func (c *Client) askRegistry(ctx context.Context, ref Ref) (Status, error) {
	ref.Endpoint = c.config.RegistryURL + "/revocation/" + url.PathEscape(ref.ID)
	return c.askEndpoint(ctx, ref)
}

func (c *Client) askEndpoint(ctx context.Context, ref Ref) (Status, error) {
	ref.Endpoint = ref.EndpointURL()
	return c.answers.Get(ctx, question{ref.Endpoint, ref.ID}, func() (item cache.Item[Status], err error) {
		body, u, err := c.get(ctx, ref.Endpoint)
		if err != nil {
			return item, err
		}
		var r Response
		if err := r.UnmarshalJSON(body); err != nil {
			return item, err
		}
		// An envelope's endpoint may know it by an id of its own.
		if r.CredentialID != ref.ID && r.CredentialID != path.Base(u.Path) {
			return item, fault.Malformed("credentialId", "the answer is about %.80q", r.CredentialID)
		}
		item.Bytes = 256 + len(ref.Endpoint) + len(ref.ID) + len(body)
		if r.Revoked {
			item.Value = Status{State: Revoked, RevokedAt: r.RevokedAt, Reason: r.Reason}
			return item, nil
		}
		if !r.CheckedAt.IsZero() {
			item.Until = r.CheckedAt.Add(maxAge)
			if c.config.Clock().After(item.Until.Add(vc.Skew)) {
				return item, fault.New(moltrust.ErrExpired, "checkedAt", "the answer of %s is stale", object.FormatTime(r.CheckedAt))
			}
		}
		item.Value = Status{State: Good}
		return item, nil
	})
}

func (c *Client) askList(ctx context.Context, ref Ref) (Status, error) {
	// A registry's list is fetched once for all issuers.
	q, issuers := question{ref.List, ref.Issuer}, []string{ref.Issuer, c.config.Registry}
	if c.config.Registry != "" && c.atRegistry(ref.List) {
		q, issuers = question{url: ref.List}, []string{c.config.Registry}
	}
	list, err := c.lists.Get(ctx, q, func() (item cache.Item[*StatusList], err error) {
		body, _, err := c.get(ctx, ref.List)
		if err != nil {
			return item, err
		}
		list, err := VerifyStatusList(ctx, c.config.Resolver, issuers, ref.List, body, c.config.Clock())
		if err != nil {
			return item, fmt.Errorf("status list: %w", err)
		}
		return cache.Item[*StatusList]{Value: list, Bytes: cap(list.Bits.bits) + len(body), Until: list.ValidUntil}, nil
	})
	if err != nil {
		return Status{}, err
	}
	state, err := list.Bits.State(ref.Index)
	return Status{State: state}, err
}

// atRegistry reports whether a URL is one of the registry's revocation routes.
// A credential gets no other path of that host past the address guard.
func (c *Client) atRegistry(address string) bool {
	rest, ok := strings.CutPrefix(address, c.config.RegistryURL+"/revocation/")
	rest, _, _ = strings.Cut(rest, "?")
	rest, err := url.PathUnescape(rest)
	return c.config.RegistryURL != "" && ok && err == nil && !strings.Contains(rest, "..")
}

// get fetches a URL. Of its errors, only an outage is moltrust.ErrUnreachable.
func (c *Client) get(ctx context.Context, address string) ([]byte, *url.URL, error) {
	u, err := url.Parse(address)
	if err != nil || u.Hostname() == "" || u.User != nil {
		return nil, nil, fmt.Errorf("%.200q is not a URL with a host and no user", address)
	}
	client := c.trusted
	if !c.atRegistry(address) {
		if err := fetch.CheckScheme(u, c.config.AllowedNetworks); err != nil {
			return nil, nil, fmt.Errorf("%.200q %w", address, err)
		}
		client = c.guarded
	}
	body, err := fetch.Get(ctx, client, address)
	var status fetch.StatusError
	var certificate *tls.CertificateVerificationError
	switch {
	case err == nil:
		return body, u, nil
	case errors.As(err, &status) && status < http.StatusInternalServerError,
		errors.As(err, &certificate), errors.Is(err, netguard.ErrForbidden), errors.Is(err, netguard.ErrTooLarge):
		return nil, nil, err
	}
	return nil, nil, &moltrust.Error{Kind: moltrust.ErrUnreachable, Err: err}
}
