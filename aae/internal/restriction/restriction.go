// Package restriction knows the names that restrict, so that both envelope forms
// refuse one that stands where it would have no effect. Begin with [Misplaced].
package restriction

import (
	"fmt"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
)

// names are those of either envelope form, of JWT and of W3C credentials, folded.
// Words that could as well label a harmless note, such as "scope", are left out.
var names = []string{
	"mandate", "constraints", "validity", "limits", "obligations",
	"actions", "allowedactions", "deniedactions", "resources", "toolallowlist", "alloweddomains", "jurisdictions",
	"notbefore", "nbf", "validfrom", "notafter", "exp", "validuntil", "expires", "expiresat", "expirationdate",
	"ttl", "maxsessionduration", "alloweddays", "allowedhours",
	"singleuse", "ratelimit", "maxtransactionsperhour",
	"budget", "totalbudget", "maxtransactionvalue", "counterpartyminscore",
	"autonomousthreshold", "stepupthreshold", "approvalthreshold", "requirehumanapprovalabove",
	"revocationcheck", "revocationendpoint", "credentialstatus",
}

var separators = strings.NewReplacer("_", "", "-", "")

// Fold makes one name of "singleUse", "single_use" and "Single-Use".
func Fold(name string) string { return strings.ToLower(separators.Replace(name)) }

// Named reports whether a member of that name is plainly meant to restrict.
func Named(name string) bool { return slices.Contains(names, Fold(name)) }

// Misplaced returns an error for the first member of a JSON object that is [Named]
// like a restriction, and is not among those that are read there.
func Misplaced(object []byte, read ...string) error {
	for key := range strictjson.Members(object) {
		if name := string(key); Named(name) && !slices.Contains(read, name) {
			return fmt.Errorf("%.64q would have no effect here; the members are %s", name, strings.Join(read, ", "))
		}
	}
	return nil
}
