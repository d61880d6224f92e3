// Package statekey names the counters in an aae.State. Its output is stored, so
// it must never change.
package statekey

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"
)

// Margin is how long a place outlasts what it guards, so that a replica whose
// clock runs ahead does not free it while another would still accept a repeat.
const Margin = 5 * time.Minute

// Of returns 64 hex digits that differ for any two lists of parts.
func Of(parts ...string) string {
	h := sha256.New()
	for _, part := range parts {
		fmt.Fprintf(h, "%d:%s", len(part), part)
	}
	return hex.EncodeToString(h.Sum(nil))
}
