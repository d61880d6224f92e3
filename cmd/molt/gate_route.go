package main

import (
	"errors"
	"fmt"
	"mime"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/strictjson"
)

// A gateRoute is the operator's word on what a request does and costs.
type gateRoute struct {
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

// parseRoutes refuses routes that overlap. A service may ignore case or a final slash,
// so a caller could otherwise reach the dearer of two at the price of the other.
func parseRoutes(texts []string) (routes []gateRoute, err error) {
	for _, text := range texts {
		route, err := parseRoute(text)
		if err != nil {
			return nil, usagef("--route %q: %w", text, err)
		}
		if i := slices.IndexFunc(routes, route.overlaps); i >= 0 {
			return nil, usagef("the routes %q and %q overlap; a path must belong to one route, whatever its case or final slash", routes[i].text, text)
		}
		routes = append(routes, route)
	}
	return routes, nil
}

func parseRoute(text string) (r gateRoute, err error) {
	words := strings.Fields(text)
	free := len(words) == 4 && words[3] == "free"
	if !free && len(words) != 5 {
		return r, errors.New("write METHOD PATH ACTION, and then free, or an amount or body.MEMBER and its currency")
	}
	path := words[1]
	r = gateRoute{text: text, method: words[0], action: words[2]}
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
	_, errPrice := aae.Amount(cost).MarshalJSON()
	switch {
	case !routeCurrency.MatchString(r.currency):
		return r, errors.New("the currency is written in capitals, such as USD")
	case routeMember.MatchString(cost) && (r.method == http.MethodGet || r.method == http.MethodHead):
		return r, fmt.Errorf("a %s has no body to take an amount from", r.method)
	case routeMember.MatchString(cost):
		r.member = strings.Split(cost, ".")[1:]
	case errPrice != nil || cost == "null":
		return r, errors.New("the cost is an amount such as 2.50, or a member of the JSON body such as body.total")
	default:
		r.price = aae.Amount(cost)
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

func (r gateRoute) overlaps(other gateRoute) bool {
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

func (r gateRoute) matches(method string, segments []string) bool {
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

// requestSegments returns the path of a request that every service reads in one way.
func requestSegments(u *url.URL) ([]string, error) {
	if strings.Contains(strings.ToLower(u.RawPath), "%2f") {
		return nil, errors.New("the path must not hold an escaped slash")
	}
	return plainSegments(u.Path)
}

// call returns what a request to the route asks.
func (r gateRoute) call(request *http.Request, body []byte) (call aae.Call, err error) {
	query, err := url.ParseQuery(request.URL.RawQuery)
	if err != nil {
		return call, requestFault("query", "has a semicolon or a bad escape")
	}
	if overridesMethod(request, query, body) {
		return call, requestFault("_method", "would change the method behind the gate")
	}
	call = aae.Call{Action: r.action, Amount: r.price, Currency: r.currency}
	if r.member == nil {
		return call, nil
	}
	// Some frameworks merge the query into the body.
	for parameter := range query {
		name, _, _ := strings.Cut(parameter, "[")
		if strings.EqualFold(name, r.member[0]) || strings.EqualFold(name, "currency") {
			return call, requestFault("query", "must not hold the amount or its currency")
		}
	}
	if !isPlainJSON(request.Header) {
		return call, requestFault("body", "must be sent as application/json, in UTF-8 and not compressed")
	}
	call.Amount, err = r.amountIn(body)
	return call, err
}

// overridesMethod finds the parameter by which some frameworks turn a POST into another method.
func overridesMethod(request *http.Request, query url.Values, body []byte) bool {
	if query.Has("_method") {
		return true
	}
	if strictjson.Check(body) == nil && strictjson.Member(body, "_method") != nil {
		return true
	}
	if strings.Contains(strings.ToLower(request.Header.Get("Content-Type")), "multipart/") {
		return multipartMethod.Match(body)
	}
	form, _ := url.ParseQuery(string(body)) // It returns the parameters that it could read.
	return form.Has("_method")
}

var multipartMethod = regexp.MustCompile(`(?i)name="?_method\b`)

func isPlainJSON(h http.Header) bool {
	kind, parameters, err := mime.ParseMediaType(strings.Join(h.Values("Content-Type"), ","))
	charset, named := parameters["charset"]
	return err == nil && (kind == "application/json" || strings.HasPrefix(kind, "application/") && strings.HasSuffix(kind, "+json")) &&
		(!named || strings.EqualFold(charset, "utf-8")) && h.Values("Content-Encoding") == nil
}

// amountIn reads the route's member from a body that has only one reading.
func (r gateRoute) amountIn(body []byte) (amount aae.Amount, err error) {
	if err := strictjson.Check(body); err != nil {
		return "", requestFault("body", err.Error())
	}
	value, path := body, "body"
	for _, wanted := range r.member {
		var found []byte
		for name, member := range strictjson.Members(value) {
			switch {
			case string(name) == wanted:
				found = member
			case strings.EqualFold(string(name), wanted):
				return "", requestFault(path+"."+wanted, "is given in another case")
			case strings.EqualFold(string(name), "currency") && !strings.EqualFold(string(member), `"`+r.currency+`"`):
				return "", requestFault(path+".currency", "must be "+r.currency)
			}
		}
		value, path = found, path+"."+wanted
	}
	if value == nil || amount.UnmarshalJSON(value) != nil {
		return "", requestFault(path, "must be the amount in "+r.currency)
	}
	return amount, nil
}

// requestFault returns the kind of error that a gate tells its caller.
func requestFault(part, message string) error {
	return &aae.MalformedError{Faults: []aae.Fault{{Member: part, Message: message}}}
}
