// Package domain checks the names of carriers and roots.
package domain

import "fmt"

// Check accepts a host name with an optional port. That keeps the name to one
// line of a signed text and to one header value.
func Check(name string) error {
	if name == "" || len(name) > 260 {
		return fmt.Errorf("a domain has 1 to 260 characters, not %d", len(name))
	}
	for _, c := range name {
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !alphanumeric && c != '.' && c != '-' && c != ':' {
			return fmt.Errorf("a domain cannot hold %q", c)
		}
	}
	return nil
}
