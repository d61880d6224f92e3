// Package anchor makes and checks chain anchors (§6). A chain anchor is an artifact's
// hash in a blockchain transaction, which shows that the artifact existed by then.
// It has nothing to do with a trust anchor, which is an agent that scores start from:
// see [github.com/molt-go/molt/moltrust/score.WithAnchors].
//
// To record one artifact, send the [Anchor.Calldata] of its [HashJSON]. To record
// many, do the same with the root of a [NewBatch], and hand out its proofs.
// [Verify] and [VerifyInclusion] check a transaction's input and sender. The package
// does no I/O, so you send and fetch the transactions, and judge whether they are final.
package anchor

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

// The events of §6.2.
const (
	EventAgentRegistration = "AgentRegistration"
	EventViolation         = "Violation"
)

// Hash is a SHA-256 digest. Its text is lower-case hex.
type Hash [sha256.Size]byte

// HashJSON returns the hash of a JSON document's RFC 8785 form, proof included.
func HashJSON(data []byte) (Hash, error) {
	canonical, err := moltrust.Canonicalize(data)
	if err != nil {
		return Hash{}, err
	}
	return sha256.Sum256(canonical), nil
}

// ParseHash reads 64 hex digits.
func ParseHash(s string) (Hash, error) {
	var h Hash
	if len(s) == hex.EncodedLen(len(h)) {
		if _, err := hex.Decode(h[:], []byte(s)); err == nil {
			return h, nil
		}
	}
	return Hash{}, fault.Malformed("", "%.80q is not 64 hex digits", s)
}

// String returns the hash in hex.
func (h Hash) String() string { return hex.EncodeToString(h[:]) }

// MarshalText returns the hash in hex.
func (h Hash) MarshalText() ([]byte, error) { return []byte(h.String()), nil }

// UnmarshalText is [ParseHash].
func (h *Hash) UnmarshalText(text []byte) (err error) {
	*h, err = ParseHash(string(text))
	return err
}

// An Anchor is a chain anchor: the event and hash that one transaction records. For
// the trust anchors of scores, see [github.com/molt-go/molt/moltrust/score.WithAnchors].
type Anchor struct {
	// Event is 1 to 64 letters, digits, hyphens and underscores.
	Event string
	// Version is the version of the event's format. Zero means 1.
	Version int
	// Hash is that of an artifact, or the root of a batch.
	Hash Hash
}

var calldataForm = regexp.MustCompile(`^MolTrust/([\w-]{1,64})/(?:([1-9]\d{0,8}) SHA256:|v([1-9]\d{0,8})/)([0-9a-f]{64})$`)

// Calldata returns a transaction's input: "MolTrust/EVENT/VERSION SHA256:HEX".
func (a Anchor) Calldata() ([]byte, error) {
	data := fmt.Appendf(nil, "MolTrust/%s/%d SHA256:%s", a.Event, a.version(), a.Hash)
	if !calldataForm.Match(data) {
		return nil, fault.Malformed("", "event %.80q of version %d cannot be anchored", a.Event, a.Version)
	}
	return data, nil
}

func (a Anchor) version() int {
	if a.Version == 0 {
		return 1
	}
	return a.Version
}

// Parse reads calldata in the form of §6.2, or in the hosted service's form for
// batches, "MolTrust/EVENT/vVERSION/HEX".
func Parse(calldata []byte) (Anchor, error) {
	m := calldataForm.FindSubmatch(calldata)
	if m == nil {
		return Anchor{}, fault.Malformed("", "%.120q is not MolTrust/EVENT/VERSION SHA256:HEX", calldata)
	}
	version, _ := strconv.Atoi(string(m[2]) + string(m[3])) // one is empty, the other digits
	hash, err := ParseHash(string(m[4]))
	return Anchor{Event: string(m[1]), Version: version, Hash: hash}, err
}

// Transaction holds the two members of an eth_getTransactionByHash result that
// an anchor rests on. Whether the transaction is final, and on the chain that
// you expect, is for you to check.
type Transaction struct {
	// From is the sender's address: "0x" and 40 hex digits.
	From string `json:"from"`
	// Input is "0x" and the calldata in hex.
	Input string `json:"input"`
}

var addressForm = regexp.MustCompile(`^0x[0-9a-fA-F]{40}$`)

// Verify checks that the operator's wallet sent tx, and that it anchors want
// (§6.3). Another sender, event or hash is [moltrust.ErrBadSignature].
func Verify(tx Transaction, operator string, want Anchor) error {
	if !addressForm.MatchString(operator) {
		return fault.Malformed("", "the operator's wallet %.80q is not 0x and 40 hex digits", operator)
	}
	if !strings.EqualFold(tx.From, operator) {
		return fault.New(moltrust.ErrBadSignature, "from", "%.80q is not the operator's wallet %s", tx.From, operator)
	}
	const maxInput = 512
	digits, ok := strings.CutPrefix(tx.Input, "0x")
	calldata, err := hex.DecodeString(digits[:min(len(digits), maxInput)])
	if !ok || err != nil {
		return fault.Malformed("input", "is not 0x and hex digits")
	}
	got, err := Parse(calldata)
	if err != nil {
		return fault.At("input", err)
	}
	if want.Version = want.version(); got != want {
		return fault.New(moltrust.ErrBadSignature, "input", "anchors %s/%d %s, not %s/%d %s",
			got.Event, got.Version, got.Hash, want.Event, want.Version, want.Hash)
	}
	return nil
}

// VerifyInclusion is [Verify] for an artifact in a batch: want holds the
// artifact's own hash, and proof leads from it to the root that tx anchors.
func VerifyInclusion(tx Transaction, operator string, want Anchor, proof Proof) error {
	if err := proof.Verify(want.Hash, proof.Root); err != nil {
		return err
	}
	want.Hash = proof.Root
	return Verify(tx, operator, want)
}
