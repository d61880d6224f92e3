package proxy

import (
	"net/http/httputil"
	"regexp"
	"slices"
	"strings"

	"github.com/molt-go/molt/aae"
)

// reroutingHeaders make some frameworks serve another method or path than was decided.
var reroutingHeaders = []string{
	"x-http-method-override", "x-http-method", "x-method-override", "x-original-url", "x-rewrite-url",
	// After an upgrade, the connection would carry requests that the gate does not see.
	"connection", "upgrade",
}

var headerSign = regexp.MustCompile(`[^a-z0-9]`)

// withheld reports whether a caller's header must not reach the service.
func withheld(name string) bool {
	// CGI and its heirs read an underscore as a hyphen, and some read every sign so.
	name = strings.ToLower(name)
	folded := headerSign.ReplaceAllString(name, "-")
	describesBody := strings.HasPrefix(folded, "content-") || folded == "transfer-encoding"
	return strings.HasPrefix(folded, "aae-") || strings.HasPrefix(folded, "x-forwarded-") ||
		slices.Contains(reroutingHeaders, folded) || describesBody && folded != name
}

// rewrite addresses a request to the service, and tells it what was granted.
func (p *proxy) rewrite(pr *httputil.ProxyRequest, grant *aae.Grant) {
	pr.SetURL(p.Upstream)
	h := pr.Out.Header
	for name := range h {
		if withheld(name) {
			delete(h, name)
		}
	}
	pr.Out.Trailer = nil
	pr.SetXForwarded()
	// The caller's Host header is not signed, and could choose another site of the service.
	h.Set("X-Forwarded-Host", p.URL.Host)
	h.Set("X-Forwarded-Proto", p.URL.Scheme)
	// The amount was read under this type, so a Connection header must not remove it.
	if kind := pr.In.Header.Values("Content-Type"); kind != nil {
		h["Content-Type"] = kind
	}
	h.Set("Aae-Holder", grant.Holder)
	h.Set("Aae-Principal", grant.Principal)
	h.Set("Aae-Action", grant.Call.Action)
	if grant.Call.Amount != "" {
		h.Set("Aae-Amount", string(grant.Call.Amount))
		h.Set("Aae-Currency", grant.Call.Currency)
	}
}
