// Package traceparent checks the W3C Trace Context value by which a trace follows a task.
package traceparent

import "regexp"

// Header is the name of the HTTP header, in canonical form.
const Header = "Traceparent"

var form = regexp.MustCompile(`^00-[0-9a-f]{32}-[0-9a-f]{16}-[0-9a-f]{2}$`)

// Clean returns value if it has the form of version 00, and otherwise "". What
// passes is safe to store, to log and to send as a header.
func Clean(value string) string {
	if value == "" || !form.MatchString(value) {
		return ""
	}
	return value
}
