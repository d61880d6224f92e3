// Package statekey names the counters in an aae.State. Its output is stored, so
// it must never change.
package statekey

import (
	"crypto/sha256"
	"encoding/hex"
	"iter"
	"strconv"
	"strings"
	"time"
)

// Margin is how long a place outlasts what it guards, so that a replica whose
// clock runs ahead does not free it while another would still accept a repeat.
const Margin = 5 * time.Minute

// Of returns 64 hex digits that differ for any two lists of parts.
func Of(parts ...string) string {
	text := make([]byte, 0, 256)
	for _, part := range parts {
		text = strconv.AppendInt(text, int64(len(part)), 10)
		text = append(append(text, ':'), part...)
	}
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:])
}

// Budget is the kind of counter for the budget of an envelope that ends at end.
// A total that has expired thus never returns under its key, where an old
// reservation could be given back to it.
func Budget(end time.Time) string { return "budget until " + end.UTC().Format(time.RFC3339Nano) }

// Owner returns the aae.Claim.Owner for a chain's parties, from the principal down.
// New keys cost nothing, so an agent answers for all below it. A principal whom the
// verifier alone trusts has nobody to share with, and is left out.
func Owner(parties, trusted []string) string {
	if len(trusted) == 1 {
		parties = parties[1:]
	}
	names := make([]string, len(parties))
	for i, id := range parties {
		names[i] = Of("owner", id)[:20]
	}
	return strings.Join(names, "/")
}

// Levels yields "a" and then "a/b" for the owner "a/b", and nothing for "".
func Levels(owner string) iter.Seq[string] {
	return func(yield func(string) bool) {
		for end := 0; end < len(owner); end++ {
			if n := strings.IndexByte(owner[end:], '/'); n >= 0 {
				end += n
			} else {
				end = len(owner)
			}
			if !yield(owner[:end]) {
				return
			}
		}
	}
}
