package wire

import "github.com/molt-go/molt/aae/jws"

// A StoredEnvelope is kept under the hash of its payload, and never changed.
type StoredEnvelope struct {
	Ref       string   `json:"aae_ref"`
	ID        string   `json:"aae_id"`
	Issuer    string   `json:"issuer"`
	Subject   string   `json:"subject"`
	Principal string   `json:"principal"`
	Envelope  string   `json:"aae_jws"`
	Ancestors []string `json:"ancestor_jws,omitempty"`
}

// RailVerified is the source of a value that the operator vouches for.
const RailVerified = "rail_verified"

// An Evaluation asks for a verdict on an action under a stored envelope.
type Evaluation struct {
	Ref     string `json:"aae_ref"`
	Context struct {
		jws.Action
		Agent       string `json:"agent_did,omitempty"`
		ValueSource string `json:"value_source,omitempty"`
	} `json:"action_context"`
	Response string `json:"subject_challenge_jws,omitempty"`
}
