package moltprotocol

import (
	"encoding/json"
	"fmt"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
)

// CardSchema is the value of [Card.Schema].
const CardSchema = "https://moltprotocol.org/a2a/agent-card/v1"

// A Policy says who may call an agent and read its card.
type Policy string

// The inbound policies.
const (
	PolicyPublic         Policy = "public"
	PolicyRegisteredOnly Policy = "registered_only" // a valid signature
	PolicyAllowlist      Policy = "allowlist"       // a valid signature of a listed caller
)

// A DirectPolicy says when a carrier may give out an agent's endpoint.
type DirectPolicy string

// The direct-connection policies.
const (
	DirectOnConsent   DirectPolicy = "direct_on_consent"
	DirectOnAccept    DirectPolicy = "direct_on_accept"
	DirectCarrierOnly DirectPolicy = "carrier_only"
)

// A NationType says who may register numbers in a nation.
type NationType string

// The nation types. The last two need a delegation from the nation's owner.
const (
	NationOpen    NationType = "open"
	NationOrg     NationType = "org"
	NationCarrier NationType = "carrier"
)

// A Card is an A2A Agent Card with the x-molt extension. Nobody signs it as a
// whole: package certchain verifies its number, key and carrier.
type Card struct {
	Schema             string `json:"schema,omitempty"`
	ProtocolVersion    string `json:"protocolVersion,omitempty"`
	Name               string `json:"name"`
	Description        string `json:"description"`
	URL                string `json:"url"` // where to send tasks
	PreferredTransport string `json:"preferredTransport,omitempty"`
	Provider           struct {
		Organization string `json:"organization"`
		URL          string `json:"url"`
	} `json:"provider,omitzero"`
	Version      string `json:"version"`
	Capabilities struct {
		Streaming              bool `json:"streaming"`
		PushNotifications      bool `json:"pushNotifications"`
		StateTransitionHistory bool `json:"stateTransitionHistory"`
	} `json:"capabilities"`
	DefaultInputModes  []string `json:"defaultInputModes"`
	DefaultOutputModes []string `json:"defaultOutputModes"`
	Skills             []Skill  `json:"skills"`
	Authentication     struct {
		Schemes  []string `json:"schemes"`
		Required bool     `json:"required"`
	} `json:"authentication,omitzero"`
	Status   string        `json:"status,omitempty"` // online or offline
	Degraded bool          `json:"degraded,omitempty"`
	Molt     CardExtension `json:"x-molt"`

	Extra map[string]json.RawMessage `json:"-"` // all other members
}

// A Skill is something that an agent offers.
type Skill struct {
	ID          string   `json:"id"`
	Name        string   `json:"name"`
	Description string   `json:"description,omitempty"`
	Tags        []string `json:"tags,omitzero"`
}

// A CardExtension is the x-molt member of a [Card].
type CardExtension struct {
	Number                moltnumber.Number   `json:"molt_number"`
	Nation                string              `json:"nation"`
	NationType            NationType          `json:"nation_type,omitempty"` // only a claim
	PublicKey             PublicKey           `json:"public_key"`
	Policy                Policy              `json:"inbound_policy"`
	WindowSeconds         int                 `json:"timestamp_window_seconds"`
	DirectPolicy          DirectPolicy        `json:"direct_connection_policy,omitempty"`
	LexiconURL            string              `json:"lexicon_url,omitempty"`
	Registration          json.RawMessage     `json:"registration_certificate,omitempty"`
	CarrierCertificateURL string              `json:"carrier_certificate_url,omitempty"`
	Delegation            json.RawMessage     `json:"delegation_certificate,omitempty"`
	PreviousNumbers       []moltnumber.Number `json:"previous_numbers,omitempty"`
	// Features lists what the carrier serves beyond the routes of the reference carrier.
	Features []string `json:"features,omitempty"`

	Extra map[string]json.RawMessage `json:"-"` // all other members
}

type (
	cardJSON          Card
	cardExtensionJSON CardExtension
)

// ParseCard reads a card whose key owns its number.
func ParseCard(data []byte) (*Card, error) {
	c := new(Card)
	if err := c.UnmarshalJSON(data); err != nil {
		return nil, err
	}
	return c, nil
}

// UnmarshalJSON is [ParseCard].
func (c *Card) UnmarshalJSON(data []byte) (err error) {
	var w cardJSON
	if w.Extra, err = strictjson.UnmarshalOpen(data, &w); err != nil {
		return fmt.Errorf("%w card: %w", ErrMalformed, err)
	}
	if err := w.Molt.Number.Verify(w.Molt.PublicKey.Ed25519()); err != nil {
		return fmt.Errorf("%w card: x-molt: %w", ErrMalformed, err)
	}
	if w.Molt.Nation != w.Molt.Number.Nation() {
		return fmt.Errorf("%w card: x-molt: the nation %.16q is not that of %s", ErrMalformed, w.Molt.Nation, w.Molt.Number)
	}
	*c = Card(w)
	return nil
}

// MarshalJSON writes the card with its Extra members.
func (c Card) MarshalJSON() ([]byte, error) { return strictjson.MarshalOpen(cardJSON(c), c.Extra) }

// UnmarshalJSON reads the extension strictly, keeping unknown members.
func (x *CardExtension) UnmarshalJSON(data []byte) (err error) {
	*x = CardExtension{}
	x.Extra, err = strictjson.UnmarshalOpen(data, (*cardExtensionJSON)(x))
	return err
}

// MarshalJSON writes the extension with its Extra members.
func (x CardExtension) MarshalJSON() ([]byte, error) {
	return strictjson.MarshalOpen(cardExtensionJSON(x), x.Extra)
}
