// Package share bounds what one key can make the registry store. It does no I/O.
//
// A key has a daily share of bytes, which comes back evenly over a day. With the
// retention, that bounds its behavioural records. What retention never deletes
// has a limit for the key's whole life.
package share

import (
	"time"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/store"
)

const (
	day = 24 * time.Hour
	// rowBytes is what a row and its index entries take beside its content.
	rowBytes = 512
	// unregisteredPart is how many times less a key gets that has not registered.
	unregisteredPart = 32
)

// A Share is one DID's allowance. The zero Share has no limit.
type Share struct {
	did   string
	daily int64
}

// Of returns a DID's share, where daily is that of a registered agent. If that is negative there is no limit.
func Of(did string, daily int64, registered bool) Share {
	if daily < 0 {
		return Share{}
	}
	if !registered {
		daily = max(1, daily/unregisteredPart)
	}
	return Share{did, daily}
}

// DID returns whose share it is, or "" if it has no limit.
func (s Share) DID() string { return s.did }

// Check refuses a signer that has used up its daily share.
func (s Share) Check(used *store.Signer, now store.Time) error {
	if wait := used.RepaidAt.Sub(now.Add(day)); s.did != "" && wait > 0 {
		return api.TooSoon(wait, "%s has used its share of %d bytes a day", s.did, s.daily)
	}
	return nil
}

// Spend counts a row against the daily share. It may overdraw it, which [Share.Check] then notices.
func (s Share) Spend(used *store.Signer, now store.Time, bytes int) {
	if s.did == "" {
		return
	}
	if used.RepaidAt.Before(now.Time) {
		used.RepaidAt = now
	}
	// The bound keeps a tiny share from overflowing a duration.
	days := min(float64(bytes+rowBytes)/float64(s.daily), 365)
	used.RepaidAt.Time = used.RepaidAt.Add(time.Duration(days * float64(day)))
}

// KeepForGood counts a row that retention will never delete. Together they may take one day's share.
func (s Share) KeepForGood(used *store.Signer, bytes int) error {
	if s.did == "" {
		return nil
	}
	kept := used.Kept + int64(bytes+rowBytes)
	if kept > s.daily {
		return api.Conflict.Errorf("%s has used its share of %d bytes for what is kept for good: reserved ids, sub-agents and envelopes of over two years", s.did, s.daily)
	}
	used.Kept = kept
	return nil
}

// Revoke counts the revocation of an id that is not reserved. These
// have a limit of their own, so that nothing else can keep an issuer from revoking.
func (s Share) Revoke(used *store.Signer) error {
	if s.did == "" {
		return nil
	}
	if limit := max(1, s.daily/revocationBytes); used.Revocations >= limit {
		return api.Conflict.Errorf("%s has used its share of %d revocations, and the credential is still in force: retiring the key ends all that it signed", s.did, limit)
	}
	used.Revocations++
	return nil
}

// revocationBytes is how much of the daily share earns one revocation.
const revocationBytes = 128
