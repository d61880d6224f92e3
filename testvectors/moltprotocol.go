package testvectors

import "encoding/json"

// A NumberDerive case derives a MoltNumber from a nation and a key.
type NumberDerive struct {
	Case
	Nation    string `json:"nation"`
	PublicKey string `json:"public_key"`
	Expect    struct {
		Number string `json:"number"`
	} `json:"expect"`
}

// Kind returns "number-derive".
func (NumberDerive) Kind() string { return "number-derive" }

// A NumberParse case reads a MoltNumber as a person might type it.
type NumberParse struct {
	Case
	Input  string `json:"input"`
	Expect struct {
		Number string `json:"number"`
		Error  string `json:"error"` // malformed
	} `json:"expect"`
}

// Kind returns "number-parse".
func (NumberParse) Kind() string { return "number-parse" }

// A Request case verifies a signed request. If it has the caller's private key,
// signing with the same timestamp and nonce must give the same signature.
type Request struct {
	Case
	Now        int64             `json:"now"` // Unix seconds
	Method     string            `json:"method"`
	Path       string            `json:"path"`
	Target     string            `json:"target"`
	PublicKey  string            `json:"public_key"`
	PrivateKey string            `json:"private_key"`
	Headers    map[string]string `json:"headers"`
	Body       string            `json:"body"`
	Expect     struct {
		OK    bool   `json:"ok"`
		Error string `json:"error"` // missing_header, malformed, too_old, too_new or bad_signature
	} `json:"expect"`
}

// Kind returns "request".
func (Request) Kind() string { return "request" }

// A Delivery case verifies a carrier's delivery to a webhook.
type Delivery struct {
	Case
	Now     int64             `json:"now"` // Unix seconds
	Sim     string            `json:"sim"` // a key of File.Sims
	Headers map[string]string `json:"headers"`
	Body    string            `json:"body"`
	Expect  struct {
		Attestation string `json:"attestation"`
		Caller      string `json:"caller"` // the proven caller; null below attestation A
		Error       string `json:"error"`  // as for Request, or wrong_carrier
	} `json:"expect"`
}

// Kind returns "delivery".
func (Delivery) Kind() string { return "delivery" }

// A Chain case verifies certificates against a trusted root and nation.
type Chain struct {
	Case
	Now  int64 `json:"now"` // Unix seconds
	Root struct {
		Issuer    string `json:"issuer"`
		PublicKey string `json:"public_key"`
	} `json:"root"`
	Nation struct {
		Type      string `json:"type"`
		PublicKey string `json:"public_key"`
	} `json:"nation"`
	Carrier      json.RawMessage `json:"carrier_certificate"`
	Registration json.RawMessage `json:"registration_certificate"`
	Delegation   json.RawMessage `json:"delegation_certificate"`
	Expect       struct {
		OK       bool   `json:"ok"`
		FailedAt string `json:"failed_at"` // number, registration, carrier or delegation
	} `json:"expect"`
}

// Kind returns "chain".
func (Chain) Kind() string { return "chain" }
