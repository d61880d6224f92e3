package testvectors

import (
	"encoding/json"
	"time"
)

// An Artifact case verifies a signed artifact against File.Documents and
// File.Registry.
type Artifact struct {
	Case
	Now      int64  `json:"now"` // Unix seconds
	Artifact string `json:"artifact"`
	Expect   struct {
		OK bool `json:"ok"`
		// Error is malformed (syntax, schema or lifetime), signature (the
		// signature, or the signer's right to sign) or time.
		Error string `json:"error"`
	} `json:"expect"`
}

// Kind returns "artifact".
func (Artifact) Kind() string { return "artifact" }

// An Authorization case asks whether a chain of credentials from a trusted
// principal lets an agent take an action, given File.Documents.
type Authorization struct {
	Case
	Now         int64    `json:"now"` // Unix seconds
	Principal   string   `json:"principal"`
	Agent       string   `json:"agent"`
	Action      string   `json:"action"`
	Vertical    string   `json:"vertical"`
	Credentials []string `json:"credentials"` // from the root down
	Expect      struct {
		OK bool `json:"ok"`
	} `json:"expect"`
}

// Kind returns "authorization".
func (Authorization) Kind() string { return "authorization" }

// An AAEEnvelope case asks whether an envelope is well-formed.
type AAEEnvelope struct {
	Case
	Envelope   json.RawMessage `json:"envelope"`
	Supervised bool            `json:"supervised"`
	Expect     struct {
		OK bool `json:"ok"`
	} `json:"expect"`
}

// Kind returns "aae-envelope".
func (AAEEnvelope) Kind() string { return "aae-envelope" }

// An AAEDecision case evaluates a request against an envelope.
type AAEDecision struct {
	Case
	Envelope json.RawMessage `json:"envelope"`
	Request  json.RawMessage `json:"request"`
	Expect   struct {
		Reason   string `json:"reason"`
		Requires string `json:"requires"` // step_up or human_approval, where that alone is lacking
	} `json:"expect"`
}

// Kind returns "aae-decision".
func (AAEDecision) Kind() string { return "aae-decision" }

// An AAEAttenuation case asks whether a child envelope only narrows its parent.
type AAEAttenuation struct {
	Case
	Parent json.RawMessage `json:"parent"`
	Child  json.RawMessage `json:"child"`
	Expect struct {
		OK bool `json:"ok"`
		// Witness is an action that the child's mandate permits and the
		// parent's does not. Any other such action is as good.
		Witness string `json:"witness"`
	} `json:"expect"`
}

// Kind returns "aae-attenuation".
func (AAEAttenuation) Kind() string { return "aae-attenuation" }

// A Score case computes trust scores from evidence that is already verified.
type Score struct {
	Case
	Now      time.Time         `json:"now"`
	Anchors  []string          `json:"anchors"` // null for none
	Evidence []json.RawMessage `json:"evidence"`
	// Expect holds each DID's score and breakdown. Numbers agree to within 0.001.
	Expect map[string]map[string]any `json:"expect"`
}

// Kind returns "score".
func (Score) Kind() string { return "score" }
