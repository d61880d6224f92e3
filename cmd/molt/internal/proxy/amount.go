package proxy

import (
	"net/url"
	"regexp"
	"strings"
	"unicode"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/strictjson"
)

// plainJSON matches the one content type under which every service reads a body as the
// gate does. Under application/x+json, for one, Express reads no body at all.
var plainJSON = regexp.MustCompile(`^(?i:application/json([ \t]*;[ \t]*charset=(utf-8|"utf-8"))?)$`)

// amount returns the route's member of a request that has only one reading.
func (r Route) amount(contentType string, query url.Values, body []byte) (aae.Amount, error) {
	// Some frameworks merge the query into the body, where a[b], a.b and [a] all set a.
	for parameter := range query {
		name := strings.TrimLeft(parameter, " []")
		if end := strings.IndexAny(name, "[].\x00"); end >= 0 {
			name = name[:end]
		}
		if alike(name, r.member[0]) || alike(parameter, r.member[0]) || alike(name, "currency") {
			return "", requestFault("query", "must not hold the amount or its currency")
		}
	}
	if !plainJSON.MatchString(contentType) {
		return "", requestFault("body", "must be sent as application/json, in UTF-8")
	}
	if err := strictjson.Check(body); err != nil {
		return "", requestFault("body", err.Error())
	}
	return r.amountIn(body)
}

func (r Route) amountIn(body []byte) (aae.Amount, error) {
	value, path := body, "body"
	for _, wanted := range r.member {
		var found []byte
		for name, member := range strictjson.Members(value) {
			switch {
			case string(name) == wanted:
				found = member
			case alike(string(name), wanted):
				return "", requestFault(path+"."+wanted, "is given in another spelling")
			case alike(string(name), "currency") && !strings.EqualFold(string(member), `"`+r.currency+`"`):
				return "", requestFault(path+".currency", "must be "+r.currency)
			}
		}
		value, path = found, path+"."+wanted
	}
	var written aae.Amount
	if written.UnmarshalJSON(value) == nil {
		if amount, ok := plainAmount(written); ok {
			return amount, nil
		}
	}
	return "", requestFault(path, "must be the amount in "+r.currency+", such as 2.50")
}

// plainAmount returns a valid amount's shortest spelling, which nobody takes for octal.
func plainAmount(written aae.Amount) (aae.Amount, bool) {
	text, err := written.MarshalJSON()
	return aae.Amount(text), err == nil && string(text) != "null"
}

// alike reports whether a service could take two names for one. Many ignore case,
// and some also read unit_price as unitPrice.
func alike(a, b string) bool {
	fold := func(r rune) rune {
		if !unicode.IsLetter(r) && !unicode.IsDigit(r) {
			return -1
		}
		return unicode.ToLower(unicode.ToUpper(r))
	}
	return strings.Map(fold, a) == strings.Map(fold, b)
}
