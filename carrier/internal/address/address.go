// Package address checks the URLs that a carrier is given. Its errors complete a
// sentence, and never repeat a URL, which may hold a token.
package address

import (
	"errors"
	"net/url"
	"strings"
)

// Parse accepts a plain http or https URL.
func Parse(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	switch {
	case len(text) > 2048:
		return nil, errors.New("is over 2,048 bytes")
	case err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || strings.Contains(text, " "):
		return nil, errors.New("must be an http or https URL")
	case u.User != nil || strings.Contains(text, "#"):
		return nil, errors.New("cannot hold a user name, password or fragment")
	}
	return u, nil
}

// Base accepts a URL to which paths can be added, and drops its final slash.
func Base(text string) (string, error) {
	u, err := Parse(text)
	if err != nil {
		return "", err
	}
	if strings.Contains(text, "?") {
		return "", errors.New("cannot hold a query")
	}
	return strings.TrimRight(u.String(), "/"), nil
}

// Hide takes the URL out of an HTTP client's error.
func Hide(err error) error {
	var withURL *url.Error
	if errors.As(err, &withURL) {
		return withURL.Err
	}
	return err
}
