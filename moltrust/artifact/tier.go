package artifact

import "strconv"

// Tier is a level of assurance about who is behind a DID (§2.9). A greater value
// is more assurance, and the zero value is the least. The specification's
// numbers run the other way, and are what String prints.
type Tier int

// The trust tiers.
const (
	// TierSelfDeclared is Tier 3: nobody else vouches for the DID.
	TierSelfDeclared Tier = iota
	// TierBehavioral is Tier 2: others have endorsed it, or signed proofs with it.
	TierBehavioral
	// TierOrganization is Tier 1: it has an organization's credential.
	TierOrganization
	// TierKYC is Tier 0: an accredited provider knows who it is.
	TierKYC
)

// String returns the specification's name, such as "Tier 0".
func (t Tier) String() string { return "Tier " + strconv.Itoa(int(TierKYC-t)) }

// TierOf returns the highest tier that evidence gives the DID subject. What is
// about other DIDs is ignored, and so are one-sided proofs. New keys can make
// Tier 2 for each other, so weigh it with a score.
//
// The specification defines no credential for Tier 1. If you have tied the DID
// to an organization yourself, by its domain or an ERC-8004 entry, take
// max(TierOf(...), TierOrganization).
func TierOf(subject string, evidence ...Artifact) Tier {
	tier := TierSelfDeclared
	if subject == "" {
		return tier
	}
	for _, item := range evidence {
		switch v := item.(type) {
		case Verified[Identity]:
			if v.claims.Subject == subject {
				return TierKYC
			}
		case Verified[Endorsement]:
			if v.claims.Subject == subject {
				tier = max(tier, TierBehavioral)
			}
		case Verified[Interaction]:
			if in := v.claims; !in.OneSided && (in.Initiator.DID == subject || in.Responder.DID == subject) {
				tier = max(tier, TierBehavioral)
			}
		}
	}
	return tier
}
