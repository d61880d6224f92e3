package wire

import (
	"encoding/json"
	"time"

	"github.com/molt-go/molt/moltrust/artifact"
)

// MaxArtifactBytes bounds what is stored for good and listed by the hundred. A
// plain endorsement or proof is under 1 KiB.
const MaxArtifactBytes = 16 << 10

// A ViolationRequest is the record of §2.7, in which the registry fills the gaps.
type ViolationRequest struct {
	ID      string `json:"id,omitempty"`
	Subject struct {
		Agent     string `json:"agentDid"`
		Principal string `json:"principalDid,omitempty"`
	} `json:"subject"`
	Violation struct {
		Type          artifact.ViolationType `json:"type"`
		InteractionID string                 `json:"interactionProofId,omitempty"`
		Description   string                 `json:"description,omitempty"`
	} `json:"violation"`
	Adjudication struct {
		Type        string    `json:"adjudicatorType,omitempty"`
		Reference   string    `json:"adjudicatorReference"`
		ConfirmedAt time.Time `json:"confirmedAt,omitzero"`
	} `json:"adjudication"`
	Signature json.RawMessage `json:"registrySignature,omitempty"`
}

// A ReversalRequest names the decision that reverses a violation.
type ReversalRequest struct {
	Reference string `json:"adjudicatorReference"`
}

// A ViolationItem is a signed record, with its signed reversal if it has one.
type ViolationItem struct {
	Record   json.RawMessage `json:"record"`
	Reversal json.RawMessage `json:"reversal,omitempty"`
}
