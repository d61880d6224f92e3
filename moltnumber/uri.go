package moltnumber

import (
	"fmt"
	"net/url"
	"strings"
)

// A URI is a link to an agent, such as "molt:NUMBER?intent=text&body=Hi". Two
// URIs name the same agent if their Number fields are equal.
type URI struct {
	Number Number
	Intent string // optional
	Body   string // optional text for the first message
}

// ParseURI reads a molt: URI. It ignores a fragment and unknown parameters.
func ParseURI(text string) (URI, error) {
	scheme, rest, _ := strings.Cut(strings.TrimSpace(text), ":")
	if !strings.EqualFold(scheme, "molt") {
		return URI{}, fmt.Errorf("%w URI: it must start with molt: and a number", ErrMalformed)
	}
	if strings.HasPrefix(rest, "//") {
		return URI{}, fmt.Errorf("%w URI: write molt:NUMBER, without //", ErrMalformed)
	}
	rest, _, _ = strings.Cut(rest, "#")
	rest, query, _ := strings.Cut(rest, "?")
	number, err := Parse(rest)
	if err != nil {
		return URI{}, err
	}
	u := URI{Number: number}
	fields := map[string]*string{"intent": &u.Intent, "body": &u.Body}
	for pair := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(pair, "=")
		field, known := fields[name]
		if !known {
			continue
		}
		if field == nil {
			return URI{}, fmt.Errorf("%w URI: %s is given twice", ErrMalformed, name)
		}
		if *field, err = url.QueryUnescape(value); err != nil {
			return URI{}, fmt.Errorf("%w URI: %s: %w", ErrMalformed, name, err)
		}
		fields[name] = nil
	}
	return u, nil
}

// String returns the URI with its parameters escaped.
func (u URI) String() string {
	text, separator := "molt:"+u.Number.text, "?"
	for _, p := range [][2]string{{"intent", u.Intent}, {"body", u.Body}} {
		if p[1] != "" {
			// Not every reader takes + for a space; all take %20.
			text += separator + p[0] + "=" + strings.ReplaceAll(url.QueryEscape(p[1]), "+", "%20")
			separator = "&"
		}
	}
	return text
}
