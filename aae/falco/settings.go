package falco

import (
	"fmt"
	"net/url"
	"strings"

	"github.com/molt-go/molt/moltrust"
)

// By default Falco stops at the first rule that matches, so one of its own would hide
// ours, and it does not trace write. The JSON settings make alerts that ParseAlert reads.
const settings = `rule_matching: all
base_syscalls:
  all: true
json_output: true
json_include_tags_property: true
json_include_output_fields_property: true
`

// Settings returns the part of falco.yaml that the rules of [NewPolicy] need.
//
// Unless registryURL is empty, it also has Falco post its alerts to that MolTrust
// registry. Falco can send no header, so the reporter key is the password in the URL.
// Falco reads it from its environment variable MOLT_REPORTER_KEY.
func Settings(registryURL string) ([]byte, error) {
	if registryURL == "" {
		return []byte(settings), nil
	}
	// Falco would take a "$" for the start of a variable.
	u, err := url.Parse(registryURL)
	if err != nil || u.Scheme != "https" && u.Scheme != "http" || u.Host == "" || strings.ContainsAny(registryURL, "@?#$") {
		return nil, fmt.Errorf(`falco: %w: the registry's URL must be HTTPS or HTTP, without "@", "?", "#" or "$"`, moltrust.ErrMalformed)
	}
	address := u.Scheme + "://falco:${MOLT_REPORTER_KEY}@" + u.Host + strings.TrimRight(u.EscapedPath(), "/") + "/vc/ipr/submit"
	return fmt.Appendf([]byte(settings), "http_output:\n  enabled: true\n  url: %+q\n", address), nil
}
