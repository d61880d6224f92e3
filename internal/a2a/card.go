package a2a

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
)

// Where a server keeps its card, below its base URL.
const (
	CardPath    = "/.well-known/agent-card.json"
	OldCardPath = "/.well-known/agent.json" // before 0.3
)

// BindingJSONRPC is the one binding that this package speaks.
const BindingJSONRPC = "JSONRPC"

// An Interface is one way to reach a server. It encodes as an element of a card's supportedInterfaces.
type Interface struct {
	URL     string  `json:"url"`
	Binding string  `json:"protocolBinding"`
	Version Version `json:"protocolVersion"`
	Tenant  string  `json:"tenant,omitempty"`
}

// A Card is what a client needs of an Agent Card.
type Card struct {
	Name         string `json:"name"`
	Description  string `json:"description"`
	Capabilities struct {
		Streaming  bool        `json:"streaming"`
		Extensions []Extension `json:"extensions"`
	} `json:"capabilities"`
	InputModes  []string `json:"defaultInputModes"`
	OutputModes []string `json:"defaultOutputModes"`
	Skills      []Skill  `json:"skills"`

	// Interface is the first of the card's that this package speaks. Its URL is the server's word, and unchecked.
	Interface Interface `json:"-"`
}

// An Extension is an addition to A2A that a server knows.
type Extension struct {
	URI      string `json:"uri"`
	Required bool   `json:"required"`
}

// A Skill is something that an agent offers.
type Skill struct {
	ID          string   `json:"id"`
	Name        string   `json:"name"`
	Description string   `json:"description"`
	Tags        []string `json:"tags"`
}

type cardJSON struct {
	Card
	Interfaces []Interface `json:"supportedInterfaces"`

	// These are the members of 0.3.
	URL        string `json:"url"`
	Transport  string `json:"preferredTransport"`
	Additional []struct {
		URL       string `json:"url"`
		Transport string `json:"transport"`
	} `json:"additionalInterfaces"`
}

// ReadCard reads a card of either version, or of both. It must offer JSON-RPC.
func ReadCard(data []byte) (Card, error) {
	var w cardJSON
	if err := strictjson.Unmarshal(data, &w); err != nil {
		return Card{}, fmt.Errorf("not an A2A card: %w", err)
	}
	var others []string
	for _, offer := range w.offers() {
		version, spoken := parseVersion(string(offer.Version))
		if offer.URL == "" {
			continue
		}
		if spoken && strings.EqualFold(offer.Binding, BindingJSONRPC) {
			w.Interface = Interface{URL: offer.URL, Binding: BindingJSONRPC, Version: version}
			if version == V1 {
				w.Interface.Tenant = offer.Tenant
			}
			return w.Card, nil
		}
		others = append(others, offer.Binding+" "+string(offer.Version))
	}
	if others == nil {
		return Card{}, errors.New(`not an A2A card: it has neither "supportedInterfaces" nor a "url"`)
	}
	return Card{}, fmt.Errorf("the card offers %.200q, but only JSON-RPC of A2A %s and %s is spoken here", strings.Join(others, ", "), V1, V03)
}

// offers lists the card's interfaces, best first.
func (w *cardJSON) offers() []Interface {
	offers := w.Interfaces
	// Whatever number stands beside "url", the server has the methods of 0.3, which 0.2 had too.
	offers = append(offers, Interface{URL: w.URL, Binding: cmp.Or(w.Transport, BindingJSONRPC), Version: V03})
	for _, more := range w.Additional {
		offers = append(offers, Interface{URL: more.URL, Binding: more.Transport, Version: V03})
	}
	return offers
}
