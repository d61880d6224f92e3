package proxy

import (
	"errors"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/molt-go/molt/aae"
)

// requestSegments returns the path of a request that every service reads in one way.
func requestSegments(u *url.URL) ([]string, error) {
	if strings.Contains(strings.ToLower(u.RawPath), "%2f") {
		return nil, errors.New("the path must not hold an escaped slash")
	}
	return plainSegments(u.Path)
}

// call returns what a request that matches the route asks.
func (r Route) call(request *http.Request, body []byte) (call aae.Call, err error) {
	query, err := url.ParseQuery(request.URL.RawQuery)
	switch {
	case err != nil:
		return call, requestFault("query", "has a semicolon or a bad escape")
	case !r.speltAsIn(request.URL):
		return call, requestFault("path", "must be spelt as in the route, with no needless escape")
	case !readable(request.Header):
		return call, requestFault("body", "must not be compressed, and has one Content-Type, whose charset is UTF-8")
	case overridesMethod(request, body):
		return call, requestFault("_method", "would change the method behind the gate")
	}
	call = aae.Call{Action: r.action, Amount: r.price, Currency: r.currency}
	if r.member != nil {
		call.Amount, err = r.amount(request.Header.Get("Content-Type"), query, body)
	}
	return call, err
}

// speltAsIn reports whether a matching URL has the route's own spelling outside its wildcards.
// Express matches paths undecoded, so it gives /items/%66ree to /items/:id, not to /items/free.
func (r Route) speltAsIn(u *url.URL) bool {
	sent := strings.Split(u.EscapedPath(), "/")[1:]
	for i, want := range r.path {
		escaped := (&url.URL{Path: want, RawPath: want}).EscapedPath()
		// The segments decode alike, so only the digits of an escape can differ in case.
		if want != "*" && want != "**" && !strings.EqualFold(sent[i], escaped) {
			return false
		}
	}
	return true
}

// plainCharset matches the charsets in which ASCII is written as itself. Package mime
// is no help here: it lets "charset*" overrule "charset", and other parsers do not.
var plainCharset = regexp.MustCompile(`charset="?(utf-?8|us-ascii|iso-8859-\d+|windows-125\d)"?[ \t]*(;|$)`)

// readable reports whether the service will see in a body the characters that the gate sees.
func readable(h http.Header) bool {
	otherParameters := plainCharset.ReplaceAllString(strings.ToLower(h.Get("Content-Type")), "")
	return len(h.Values("Content-Type")) <= 1 && !strings.Contains(otherParameters, "charset") && h.Values("Content-Encoding") == nil
}

// requestFault returns the kind of error that a gate tells its caller.
func requestFault(part, message string) error {
	return &aae.MalformedError{Faults: []aae.Fault{{Member: part, Message: message}}}
}
