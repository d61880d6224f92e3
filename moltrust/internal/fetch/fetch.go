// Package fetch makes the module's bounded GET requests.
package fetch

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltrust"
)

const timeout = 10 * time.Second

// StatusError is an answer other than 200.
type StatusError int

func (e StatusError) Error() string { return fmt.Sprintf("HTTP status %d", int(e)) }

// Guarded returns the client for addresses that someone else chose.
func Guarded(own *http.Client, allow []netip.Prefix) *http.Client {
	if own == nil {
		return netguard.Client(allow, timeout)
	}
	return Trusted(own)
}

// Trusted returns the client for an address that the user configured.
func Trusted(own *http.Client) *http.Client {
	var client http.Client
	if own != nil {
		client = *own
	}
	client.CheckRedirect = netguard.NoRedirects
	return &client
}

// BaseURL checks a configured URL, and returns it without a final slash. Keys
// and revocations are only as safe as the connection, so plain HTTP has to stay
// on this host or in a network that the user names.
func BaseURL(raw string, allow []netip.Prefix) (string, error) {
	u, err := url.Parse(raw)
	if err != nil || u.Hostname() == "" || u.User != nil || strings.ContainsAny(raw, "?#") {
		return "", errors.New("the registry URL must be https://host[/path], with no user, query or fragment")
	}
	allow = append([]netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}, allow...)
	if err := CheckScheme(u, allow); err != nil {
		return "", fmt.Errorf("registry URL: %w", err)
	}
	return strings.TrimRight(raw, "/"), nil
}

// CheckScheme demands HTTPS, except to a literal address in allow.
func CheckScheme(u *url.URL, allow []netip.Prefix) error {
	if u.Scheme == "https" {
		return nil
	}
	host := u.Hostname()
	if host == "localhost" {
		host = "127.0.0.1"
	}
	if addr, err := netip.ParseAddr(host); err == nil && u.Scheme == "http" {
		for _, network := range allow {
			if network.Contains(addr) {
				return nil
			}
		}
	}
	return errors.New("must use https, or http to an IP address in the allowed networks")
}

// Get returns the body of a 200 answer.
func Get(ctx context.Context, client *http.Client, address string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", "application/json")
	// A cache on the way would add its age to ours.
	req.Header.Set("Cache-Control", "no-cache")
	resp, err := client.Do(req)
	if err != nil {
		return nil, err
	}
	defer func() { _ = resp.Body.Close() }()
	if resp.StatusCode != http.StatusOK {
		return nil, fmt.Errorf("GET %.200q: %w", address, StatusError(resp.StatusCode))
	}
	body, err := netguard.ReadAll(resp.Body, moltrust.MaxArtifactBytes)
	if err != nil {
		return nil, fmt.Errorf("GET %.200q: %w", address, err)
	}
	return body, nil
}
