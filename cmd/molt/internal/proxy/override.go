package proxy

import (
	"bytes"
	"encoding/json"
	"net/http"
	"net/url"
	"regexp"
	"strings"
)

var (
	// methodParameter also matches the names that PHP, Rack or qs turn into _method.
	methodParameter = regexp.MustCompile(`(?i)^[\s\[\]]*[_.]method($|[\s\[\]\x00])`)
	methodPart      = regexp.MustCompile(`(?i)\bname\s*=\s*["']?[\s\[\]]*[_.]method\b`)
	// escapedPart matches a part whose name has an escape, and so could be _method.
	escapedPart = regexp.MustCompile(`(?i)content-disposition:.*\bname(\*|="[^"\n]*\\)`)
	// plainMultipart matches the types under which no service reads a body as a form too.
	// Rack, for one, does so if there is no boundary.
	plainMultipart = regexp.MustCompile(`^multipart/(form-data|mixed|related)(; *charset="?[\w-]+"?)?` +
		`; *boundary=([\w.+-]+|"[\w.+=-]+")(; *charset="?[\w-]+"?)?$`)
	formEscape = regexp.MustCompile(`%[[:xdigit:]]{2}|\+`)
)

// overridesMethod finds the parameter by which some frameworks turn a POST into another
// method. It reads on where a strict parser would give up, since theirs may do so too.
func overridesMethod(request *http.Request, body []byte) bool {
	kind := strings.ToLower(request.Header.Get("Content-Type"))
	body = bytes.TrimPrefix(body, []byte("\ufeff"))
	switch {
	case methodInForm(request.URL.RawQuery), methodInJSON(body):
		return true
	case strings.Contains(kind, "multipart/") && (methodPart.Match(body) || escapedPart.Match(body)):
		return true
	case plainJSON.MatchString(kind), plainMultipart.MatchString(kind):
		return false
	}
	return methodInForm(string(body))
}

func methodInForm(form string) bool {
	for pair := range strings.FieldsFuncSeq(form, func(r rune) bool { return r == '&' || r == ';' }) {
		name, _, _ := strings.Cut(pair, "=")
		// Like PHP, this decodes the good escapes of a name that has a bad one too.
		name = formEscape.ReplaceAllStringFunc(name, func(escape string) string {
			decoded, _ := url.QueryUnescape(escape) // Whatever matches is a good one.
			return decoded
		})
		if methodParameter.MatchString(name) {
			return true
		}
	}
	return false
}

// methodInJSON takes one token at a time, so neither a repeated member nor depth stops it.
func methodInJSON(body []byte) bool {
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.UseNumber()
	if token, err := decoder.Token(); err != nil || token != json.Delim('{') {
		return false
	}
	isName := true
	for depth := 1; depth > 0; {
		token, err := decoder.Token()
		if err != nil {
			return false
		}
		switch token {
		case json.Delim('{'), json.Delim('['):
			depth++
		case json.Delim('}'), json.Delim(']'):
			depth--
		case "_method":
			if depth == 1 && isName {
				return true
			}
		}
		if depth == 1 {
			isName = !isName
		}
	}
	return false
}
