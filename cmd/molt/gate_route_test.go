package main

import (
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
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
		_, err := parseRoutes(strings.Split(routes, "|"))
		assert.ErrorContains(t, err, want, routes)
	}
	routes, err := parseRoutes([]string{"GET / a free", "GET /r b free", "POST /r c 1 USD", "GET /r/** d free", "GET /s/*/ e free"})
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

func TestAPaidRouteNeedsOneReadingOfItsAmount(t *testing.T) {
	route, err := parseRoute("POST /orders order body.order.total USD")
	require.NoError(t, err)
	call := func(target, kind, body string) (aae.Call, error) {
		r := httptest.NewRequest(http.MethodPost, target, nil)
		r.Header.Set("Content-Type", kind)
		return route.call(r, []byte(body))
	}
	const good = ` {"order": {"total": 10.10, "currency": "usd"}}`
	got, err := call("/orders?page=1", "application/json; charset=UTF-8", good)
	require.NoError(t, err)
	assert.Equal(t, aae.Call{Action: "order", Amount: "10.1", Currency: "USD"}, got)

	for _, body := range []string{
		``, `{}`, `[]`, `{"order":5}`, `{"order":{}}`, `{"order":{"total":""}}`, `{"order":{"total":[1]}}`, good + good,
		`{"order":{"total":1,"total":99}}`, `{"order":{"total":1,"Total":99}}`, `{"order":{"total":1},"ORDER":{"total":99}}`,
		`{"order":{"total":1,"currency":"CHF"}}`, `{"order":{"total":1},"_method":"DELETE"}`,
	} {
		_, err := call("/orders", "application/json", body)
		assert.ErrorAs(t, err, new(*aae.MalformedError), body)
	}
	for _, kind := range []string{"", "text/plain", "application/x-www-form-urlencoded", "application/json; charset=utf-16"} {
		_, err := call("/orders", kind, good)
		assert.ErrorContains(t, err, "must be sent as application/json", kind)
	}
	for _, query := range []string{"order[total]=99", "currency=CHF", "_method=DELETE", "a=1;order=2"} {
		_, err := call("/orders?"+query, "application/json", good)
		assert.ErrorAs(t, err, new(*aae.MalformedError), query)
	}
	_, err = call("/orders", "application/x-www-form-urlencoded", "a=1&%5Fmethod=DELETE")
	assert.ErrorContains(t, err, "would change the method")
	_, err = call("/orders", "multipart/form-data; boundary=b", `Content-Disposition: form-data; name="_method"`)
	assert.ErrorContains(t, err, "would change the method")
}

func FuzzGateRoute(f *testing.F) {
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
		r := httptest.NewRequest(http.MethodPost, "/", nil)
		r.Header.Set("Content-Type", "application/json")
		if call, err := route.call(r, []byte(body)); err == nil {
			require.Equal(t, strings.Fields(text)[3] == "free", call.Amount == "")
		}
	})
}
