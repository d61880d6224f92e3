package standing

import (
	"fmt"
	"net/url"
	"regexp"
	"strings"
)

var endpointID = regexp.MustCompile(`(?i)/revocation/(?:aae/)?((?:urn:uuid:)?[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12})$`)

// ID returns the id under which to issue an envelope: the chosen one, or else the
// one that its revocation endpoint asks a registry about, or "". It refuses two
// that differ, since revoking the one would leave the other in force.
func ID(chosen, endpoint string) (string, error) {
	var named string
	if u, err := url.Parse(endpoint); err == nil {
		if match := endpointID.FindStringSubmatch(u.Path); match != nil {
			named = strings.ToLower(match[1])
		}
	}
	bare := func(id string) string { return strings.TrimPrefix(strings.ToLower(id), "urn:uuid:") }
	switch {
	case chosen == "":
		return named, nil
	case named != "" && bare(named) != bare(chosen):
		return "", fmt.Errorf("asks about %s, so revoking %.80s would have no effect there; write {id} for the id", named, chosen)
	}
	return chosen, nil
}
