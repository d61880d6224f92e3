package proxy

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/molt-go/molt/aae"
)

// A Route is the operator's word on what a request does and costs.
type Route struct {
	text, method string
	path         []string // the segments; the last is empty after a final slash
	action       string
	// A route that has a currency has either a price or the path of a member of the body.
	currency string
	price    aae.Amount
	member   []string
}

var (
	routeMethod   = regexp.MustCompile(`^[A-Z]+$`)
	routeCurrency = regexp.MustCompile(`^[A-Z]{3,4}$`)
	routeMember   = regexp.MustCompile(`^body(\.[\w-]+)+$`)
	// routeWildcard finds every wildcard and placeholder but a * that is a whole segment.
	routeWildcard = regexp.MustCompile(`[{}]|/:|[^/]\*|\*[^/]`)
)

// ParseRoutes refuses routes that overlap. A service may ignore case or a final slash,
// so a caller could otherwise reach the dearer of two at the price of the other.
func ParseRoutes(texts []string) (routes []Route, err error) {
	for _, text := range texts {
		route, err := parseRoute(text)
		if err != nil {
			return nil, fmt.Errorf("%q: %w", text, err)
		}
		if i := slices.IndexFunc(routes, route.overlaps); i >= 0 {
			return nil, fmt.Errorf("the routes %q and %q overlap; a path must belong to one route, whatever its case or final slash", routes[i].text, text)
		}
		routes = append(routes, route)
	}
	return routes, nil
}

func parseRoute(text string) (r Route, err error) {
	words := strings.Fields(text)
	free := len(words) == 4 && words[3] == "free"
	if !free && len(words) != 5 {
		return r, errors.New("write METHOD PATH ACTION, and then free, or an amount or body.MEMBER and its currency")
	}
	path := words[1]
	r = Route{text: text, method: words[0], action: words[2]}
	if r.path, err = plainSegments(path); err != nil {
		return r, err
	}
	switch {
	case !routeMethod.MatchString(r.method):
		return r, errors.New("the method is written in capitals, such as GET")
	case routeWildcard.MatchString(strings.TrimSuffix(path, "/**")):
		return r, errors.New("the wildcards of a path are * for a whole segment, and a final /** for all that is below")
	case path == "/health" || path == "/live":
		return r, errors.New("the gate answers that path itself")
	case strings.ContainsAny(r.action, "*{}"):
		return r, errors.New("the action is a name, and has no wildcard")
	case free:
		return r, nil
	}
	cost := words[3]
	r.currency = words[4]
	price, isPrice := plainAmount(aae.Amount(cost))
	switch {
	case !routeCurrency.MatchString(r.currency):
		return r, errors.New("the currency is written in capitals, such as USD")
	case routeMember.MatchString(cost) && (r.method == http.MethodGet || r.method == http.MethodHead):
		return r, fmt.Errorf("a %s has no body to take an amount from", r.method)
	case routeMember.MatchString(cost):
		r.member = strings.Split(cost, ".")[1:]
	case !isPrice:
		return r, errors.New("the cost is an amount such as 2.50, or a member of the JSON body such as body.total")
	default:
		r.price = price
	}
	return r, nil
}

// plainSegments splits a decoded path. It refuses one that a service might decode,
// clean or cut into another.
func plainSegments(path string) ([]string, error) {
	if !strings.HasPrefix(path, "/") {
		return nil, errors.New("the path must begin with a slash")
	}
	if strings.ContainsAny(path, `\;%?#`) || strings.ContainsFunc(path, unicode.IsControl) || !utf8.ValidString(path) {
		return nil, errors.New(`the path must not hold \ ; % ? #, a control character or invalid UTF-8`)
	}
	segments := strings.Split(path[1:], "/")
	for i, segment := range segments {
		finalSlash := segment == "" && i == len(segments)-1
		if !finalSlash && strings.TrimFunc(segment, func(r rune) bool { return r == '.' || unicode.IsSpace(r) }) == "" {
			return nil, errors.New("the path must not have an empty segment, nor one of dots")
		}
	}
	return segments, nil
}

func (r Route) overlaps(other Route) bool {
	isEmpty := func(segment string) bool { return segment == "" }
	a, b := slices.DeleteFunc(slices.Clone(r.path), isEmpty), slices.DeleteFunc(slices.Clone(other.path), isEmpty)
	if r.method != other.method {
		return false
	}
	for i := range min(len(a), len(b)) {
		switch {
		case a[i] == "**" || b[i] == "**":
			return true
		case a[i] != "*" && b[i] != "*" && !strings.EqualFold(a[i], b[i]):
			return false
		}
	}
	return len(a) == len(b)
}

func (r Route) matches(method string, segments []string) bool {
	if method != r.method || len(segments) < len(r.path) {
		return false
	}
	for i, want := range r.path {
		switch {
		case want == "**":
			return segments[i] != ""
		case want == "*" && segments[i] != "":
		case want != segments[i]:
			return false
		}
	}
	return len(segments) == len(r.path)
}
