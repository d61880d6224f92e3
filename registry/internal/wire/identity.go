package wire

import (
	"encoding/json"
	"time"
)

// A Rotation names an agent's next key, and is signed by its current one.
type Rotation struct {
	DID          string `json:"did"`
	NewPublicKey string `json:"new_public_key"`
	Signature    string `json:"signature"`
}

// A Deactivation ends a DID, and with Cascade those below it too.
type Deactivation struct {
	DID     string `json:"did"`
	Reason  string `json:"reason"`
	Cascade bool   `json:"cascade,omitempty"`
}

// PossessionMessage names its purpose, and the URL that the agent believes it is
// talking to. Otherwise anyone who may challenge an agent (§3.1), or any other
// registry, could pass on our challenge and get the agent's API key.
func PossessionMessage(audience, id, challenge string) []byte {
	return []byte("moltrust-possession/v1\n" + audience + "\n" + id + "\n" + challenge)
}

// A ChallengeAnswer is what an agent signs to prove possession of its key.
type ChallengeAnswer struct {
	Challenge string `json:"challenge"`
	Audience  string `json:"audience"`
	ExpiresIn int    `json:"expires_in"`
}

// A Possession proves that the sender holds a private key.
type Possession struct {
	Challenge string `json:"challenge,omitempty"`
	Signature string `json:"signature,omitempty"`
	Audience  string `json:"audience,omitempty"`
}

// A Registration asks for the DID that derives from a key.
type Registration struct {
	DisplayName string `json:"display_name"`
	Platform    string `json:"platform"`
	PublicKey   string `json:"public_key"`
	Possession
	Credentials []json.RawMessage `json:"credentials,omitempty"`
	Bootstrap   *float64          `json:"bootstrap_weight,omitempty"`
}

// A Registered is the one answer that holds an API key.
type Registered struct {
	Agent
	APIKey string `json:"api_key"`
}

// A KeyReplacement asks for a new API key.
type KeyReplacement struct {
	DID string `json:"did"`
	Possession
}

// A Seed is an agent with a bootstrap weight.
type Seed struct {
	DID          string    `json:"did"`
	Weight       *float64  `json:"bootstrap_weight"`
	RegisteredAt time.Time `json:"registered_at,omitzero"`
}

// Agent is what the client reads as a registry.Agent, which describes the fields.
type Agent struct {
	DID              string    `json:"did"`
	DisplayName      string    `json:"display_name"`
	Platform         string    `json:"platform"`
	KeyProven        bool      `json:"key_proven"`
	Parent           string    `json:"parent,omitempty"`
	Principal        string    `json:"principal,omitempty"`
	PrincipalFlagged bool      `json:"principal_flagged"`
	RegisteredAt     time.Time `json:"registered_at"`
	DeactivatedAt    time.Time `json:"deactivated_at,omitzero"`
	Reason           string    `json:"deactivation_reason,omitempty"`
	Stake            *Stake    `json:"stake,omitempty"`
}

// Stake is what the client reads as a registry.Stake, which describes the fields.
type Stake struct {
	DID       string    `json:"did"`
	Reference string    `json:"reference"`
	Amount    string    `json:"amount"`
	State     string    `json:"state"`
	Settled   bool      `json:"settled"`
	Violation string    `json:"violation_hash,omitempty"`
	ExitAt    time.Time `json:"exit_at,omitzero"`
}
