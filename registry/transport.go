package registry

import (
	"bytes"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/molt-go/molt/registry/internal/api"
)

// inProcess is the transport of [Registry.Client].
type inProcess struct{ registry *Registry }

func (t inProcess) RoundTrip(request *http.Request) (*http.Response, error) {
	if request.Body != nil {
		defer request.Body.Close()
	}
	base, err := url.Parse(t.registry.client.config.URL)
	if err != nil {
		return nil, err
	}
	w := &recorder{header: http.Header{}}
	ctx := api.InProcess(request.Context())
	http.StripPrefix(base.Path, t.registry).ServeHTTP(w, request.WithContext(ctx))
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	return &http.Response{StatusCode: w.status, Header: w.header, Body: io.NopCloser(&w.Buffer), Request: request}, nil
}

type recorder struct {
	bytes.Buffer
	header http.Header
	status int
}

func (w *recorder) Header() http.Header { return w.header }

func (w *recorder) WriteHeader(status int) { w.status = status }

// A statusTransport fetches the URLs that credentials name. The registry's own
// revocation routes go the way that the user configured, which may lead into a
// private network. Every other URL goes through the address guard.
type statusTransport struct {
	prefix            string
	registry, guarded http.RoundTripper
}

func (t statusTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	address, err := url.Parse(asConfigured(t.prefix, request.URL.String()))
	if err != nil || !strings.HasPrefix(address.String(), t.prefix) || strings.Contains(address.Path, "..") {
		return t.guarded.RoundTrip(request)
	}
	request = request.Clone(request.Context())
	request.URL = address
	return t.registry.RoundTrip(request)
}

// asConfigured takes the HTTPS spelling of a registry on plain HTTP for that
// registry. An envelope can name nothing but HTTPS, even during development.
func asConfigured(prefix, address string) string {
	if rest, ok := strings.CutPrefix(address, "https"+strings.TrimPrefix(prefix, "http")); ok {
		return prefix + rest
	}
	return address
}
