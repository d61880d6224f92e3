package proxy

import (
	"net/http"
	"net/url"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestRoutesAreChecked(t *testing.T) {
	for routes, want := range map[string]string{
		"GET /a x":                                "write METHOD PATH ACTION",
		"GET /a x 5":                              "write METHOD PATH ACTION",
		"GET /a x free USD":                       "the cost is",
		"GET /a x -5 USD":                         "the cost is",
		"POST /a x header.Price USD":              "the cost is",
		"GET /a x 5 usd":                          "capitals",
		"get /a x free":                           "capitals",
		"GET /a x body.total USD":                 "no body",
		"GET a x free":                            "begin with a slash",
		"GET /a/{id} x free":                      "wildcards",
		"GET /a/:id x free":                       "wildcards",
		"GET /a* x free":                          "wildcards",
		"GET /**/a x free":                        "wildcards",
		"GET /a x/* free":                         "no wildcard",
		"GET /health x free":                      "itself",
		"GET /** x free|GET /report y 5 USD":      "overlap",
		"GET /*/b x free|GET /a/* y 5 USD":        "overlap",
		"GET /Report x free|GET /report/ y 5 USD": "overlap",
	} {
		_, err := ParseRoutes(strings.Split(routes, "|"))
		assert.ErrorContains(t, err, want, routes)
	}
	routes, err := ParseRoutes([]string{"GET / a free", "GET /r b free", "POST /r c 1 USD", "GET /r/** d free", "GET /s/*/ e free"})
	require.NoError(t, err)
	for target, want := range map[string]string{"/": "a", "/r": "b", "/R": "", "/r/": "", "/r/1": "d", "/r/1/2/": "d", "/s/1/": "e", "/s/1": "", "/s/": ""} {
		segments, err := plainSegments(target)
		require.NoError(t, err)
		got := ""
		for _, route := range routes {
			if route.matches(http.MethodGet, segments) {
				got += route.action
			}
		}
		assert.Equal(t, want, got, target)
	}
}

func FuzzRoute(f *testing.F) {
	f.Add("POST /orders/* order body.total USD", "/orders/7", `{"total": 5}`)
	f.Add("POST /** order 5 USD", "/a/b/", "")
	f.Fuzz(func(t *testing.T, text, target, body string) {
		if _, err := plainSegments(target); err == nil {
			require.Equal(t, strings.TrimSuffix(target, "/"), strings.TrimSuffix(path.Clean(target), "/"))
		}
		route, err := parseRoute(text)
		if err != nil {
			return
		}
		require.True(t, route.overlaps(route))
		u, err := url.ParseRequestURI(target)
		if err != nil {
			return
		}
		if segments, err := requestSegments(u); err != nil || !route.matches(route.method, segments) {
			return
		}
		r := &http.Request{URL: u, Header: http.Header{"Content-Type": {jsonType}}}
		if call, err := route.call(r, []byte(body)); err == nil {
			require.Equal(t, strings.Fields(text)[3] == "free", call.Amount == "")
		}
	})
}
