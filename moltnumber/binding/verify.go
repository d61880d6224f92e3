package binding

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/textfile"
)

const (
	timeout      = 10 * time.Second
	maxRedirects = 5
	maxFileBytes = 64 << 10
)

// An Option changes how a claim is verified.
type Option struct{ apply func(*config) }

type config struct {
	clock     func() time.Time
	client    *http.Client
	allowed   []netip.Prefix
	lookupTXT func(context.Context, string) ([]string, error)
}

// WithClock sets the clock that decides whether a claim has expired.
func WithClock(now func() time.Time) Option { return Option{func(c *config) { c.clock = now }} }

// WithAllowedNetworks lets [VerifyFile] reach these private networks.
func WithAllowedNetworks(networks ...netip.Prefix) Option {
	return Option{func(c *config) { c.allowed = networks }}
}

// WithHTTPClient makes [VerifyFile] use client, which then has to keep requests
// away from private addresses itself. The other limits still apply.
func WithHTTPClient(client *http.Client) Option { return Option{func(c *config) { c.client = client }} }

// WithTXTLookup makes [VerifyDNS] use lookup, such as a [net.Resolver]'s LookupTXT.
func WithTXTLookup(lookup func(ctx context.Context, name string) ([]string, error)) Option {
	return Option{func(c *config) { c.lookupTXT = lookup }}
}

func configure(opts []Option) config {
	var c config
	for _, opt := range opts {
		if opt.apply != nil {
			opt.apply(&c)
		}
	}
	if c.clock == nil {
		c.clock = time.Now
	}
	if c.lookupTXT == nil {
		c.lookupTXT = net.DefaultResolver.LookupTXT
	}
	return c
}

// VerifyFile returns nil if the domain serves the claim's file. It uses HTTPS
// to public addresses only, follows at most 5 redirects within the host, and
// gives up after 10 seconds or 64 KiB.
func VerifyFile(ctx context.Context, claim Claim, opts ...Option) error {
	cfg := configure(opts)
	if err := claim.check(cfg.clock()); err != nil {
		return err
	}
	if cfg.client == nil {
		cfg.client = netguard.Client(cfg.allowed, 0)
		defer cfg.client.CloseIdleConnections()
	}
	client := *cfg.client
	client.CheckRedirect = sameHost

	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, claim.URL(), nil)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	res, err := client.Do(req)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	defer res.Body.Close()
	if res.StatusCode/100 != 2 {
		return fmt.Errorf("%w: %s answered %d", ErrUnreachable, claim.URL(), res.StatusCode)
	}
	text, err := textfile.ReadFrom(res.Body, maxFileBytes) // somebody saved it with an editor
	if err != nil {
		return fmt.Errorf("%w: %s: %w", ErrUnreachable, claim.URL(), err)
	}
	return claim.match(strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' }), ":")
}

func sameHost(req *http.Request, via []*http.Request) error {
	switch {
	case len(via) > maxRedirects:
		return fmt.Errorf("more than %d redirects", maxRedirects)
	case req.URL.Scheme != "https":
		return errors.New("a redirect leaves HTTPS")
	case !strings.EqualFold(strings.TrimSuffix(req.URL.Host, ":443"), via[0].URL.Host):
		return errors.New("a redirect leaves the host")
	}
	return nil
}

// VerifyDNS returns nil if one TXT record holds both the claim's number and its token.
func VerifyDNS(ctx context.Context, claim Claim, opts ...Option) error {
	cfg := configure(opts)
	if err := claim.check(cfg.clock()); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	// The final dot keeps the resolver's search domains from answering in the domain's place.
	records, err := cfg.lookupTXT(ctx, claim.RecordName()+".")
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnreachable, err)
	}
	err = fmt.Errorf("%w: %s has no TXT record", ErrNotProven, claim.RecordName())
	for _, record := range records {
		if err = claim.match(strings.Fields(record), "="); err == nil {
			break
		}
	}
	return err
}
