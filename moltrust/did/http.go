package did

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/molt-go/molt/moltrust/internal/fetch"
)

// NewWebResolver returns a resolver for did:web. Whoever presents a DID chooses
// the host, so it uses only HTTPS, refuses private addresses when it dials,
// follows no redirect and no proxy, and stops at 1 MiB or 10 s. It takes
// [WithAllowedNetworks] and [WithHTTPClient].
//
// The method's specification forbids an IP address as the host. One is resolved
// only if it lies in the allowed networks, whichever client is used.
func NewWebResolver(opts ...Option) Resolver {
	c := configure(opts)
	client := fetch.Guarded(c.client, c.allow)
	return ResolverFunc(func(ctx context.Context, id string) (*Document, error) {
		if !strings.HasPrefix(id, webPrefix) {
			return expect(id, nil, nil)
		}
		address, err := webURL(id, c.allow)
		if err != nil {
			return nil, unresolvable(id, err)
		}
		return download(ctx, client, address, id)
	})
}

// webURL splits on colons before it decodes, so that "%3A" is a port.
func webURL(id string, allow []netip.Prefix) (string, error) {
	if err := Check(id); err != nil {
		return "", err
	}
	parts := strings.Split(strings.TrimPrefix(id, webPrefix), ":")
	host, port, hasPort := strings.Cut(strings.ReplaceAll(parts[0], "%3a", "%3A"), "%3A")
	if host == "" || strings.Contains(host, "%") || hasPort && (port == "" || !only(port, "0123456789")) {
		return "", errors.New("the host is not a name with an optional %3A and port")
	}
	if isAddress(host) && !isAllowed(host, allow) {
		return "", errors.New("a did:web must name a domain: an IP address is resolved only in the allowed networks")
	}
	if hasPort {
		host += ":" + port
	}
	path := parts[1:]
	for _, segment := range path {
		if s, _ := url.PathUnescape(segment); s == "" || s == "." || s == ".." || strings.ContainsAny(s, `/\`) {
			return "", errors.New("a path segment is empty or leaves its folder")
		}
	}
	if len(path) == 0 {
		path = []string{".well-known"}
	}
	return "https://" + host + "/" + strings.Join(path, "/") + "/did.json", nil
}

// numericLabel matches a number as C's inet_aton and browsers read one.
var numericLabel = regexp.MustCompile(`^([0-9]+|0[xX][0-9a-fA-F]*)$`)

// isAddress reports whether host is an IPv4 address in any spelling, such as 127.1 or 0x7f000001.
// No top-level domain is a number. IPv6 needs characters that webURL has refused.
func isAddress(host string) bool {
	host = strings.TrimRight(host, ".")
	return numericLabel.MatchString(host[strings.LastIndex(host, ".")+1:])
}

// isAllowed takes the usual spelling only, since resolvers disagree about the others.
func isAllowed(host string, allow []netip.Prefix) bool {
	addr, err := netip.ParseAddr(host)
	return err == nil && slices.ContainsFunc(allow, func(network netip.Prefix) bool { return network.Contains(addr) })
}

// NewRegistryResolver returns a resolver that asks the registry at baseURL for
// did:moltrust identifiers, and for no others: a registry does not speak for
// did:web or did:key. baseURL is HTTPS, or HTTP on loopback. It takes
// [WithAllowedNetworks] and [WithHTTPClient].
func NewRegistryResolver(baseURL string, opts ...Option) (Resolver, error) {
	c := configure(opts)
	base, err := fetch.BaseURL(baseURL, c.allow)
	if err != nil {
		return nil, err
	}
	client := fetch.Trusted(c.client)
	return ResolverFunc(func(ctx context.Context, id string) (*Document, error) {
		if !strings.HasPrefix(id, moltrustPrefix) {
			return expect(id, nil, nil)
		}
		return download(ctx, client, base+"/identity/resolve/"+url.PathEscape(id), id)
	}), nil
}

func download(ctx context.Context, client *http.Client, address, id string) (*Document, error) {
	body, err := fetch.Get(ctx, client, address)
	if errors.Is(err, fetch.StatusError(http.StatusNotFound)) {
		err = ErrNotFound
	}
	if err != nil {
		return nil, unresolvable(id, err)
	}
	doc, err := ParseDocument(body)
	return expect(id, doc, err)
}
