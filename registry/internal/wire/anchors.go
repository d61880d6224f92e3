package wire

import (
	"encoding/json"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry/ledger"
)

// An AnchorAnswer says how far an anchor has come, and proves it once it is in a batch.
type AnchorAnswer struct {
	ID       string          `json:"id"`
	Event    string          `json:"event"`
	Hash     anchor.Hash     `json:"hash"`
	Status   string          `json:"status"`
	Artifact json.RawMessage `json:"artifact,omitempty"`
	Proof    *anchor.Proof   `json:"proof,omitempty"`
	Calldata string          `json:"calldata,omitempty"`
	Receipt  *ledger.Receipt `json:"receipt,omitempty"`
}

// AnchorService is the type of the service that names the operator's wallet (§6.3).
const AnchorService = "MolTrustAnchorWallet"

// DigestPrefix begins the id of an anchor that is a bare hash.
const DigestPrefix = "sha256:"

// ReversalEvent is the event under which a violation's reversal is anchored.
const ReversalEvent = "ViolationReversal"
