package httpapi

import (
	"cmp"
	"encoding/json"
	"net/url"
	"slices"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

func (s *Server) serveCard(x *exchange) error {
	card, err := s.card(x.dialed)
	if err != nil {
		return err
	}
	return x.answer(card)
}

// card has the members of MoltProtocol and of both versions of A2A, so that each client finds its own.
func (s *Server) card(a *agent.Agent) (*moltprotocol.Card, error) {
	id := s.Router.Identity()
	chain, err := id.Certificates(a)
	if err != nil {
		return nil, err
	}
	nation, _ := id.Nation(a.Number.Nation())
	modes := []string{"text/plain", "application/json", "*/*"}
	card := moltprotocol.Card{
		Schema:             moltprotocol.CardSchema,
		ProtocolVersion:    "0.3.0",
		PreferredTransport: "JSONRPC",
		Version:            "1.0",
		Name:               cmp.Or(a.Name, a.Number.String()),
		Description:        cmp.Or(a.Description, "The agent with the MoltNumber "+a.Number.String()+"."),
		URL:                id.CallBase + "/" + a.Number.String() + "/tasks/send",
		DefaultInputModes:  modes,
		DefaultOutputModes: modes,
		Skills:             cardSkills(a.AllSkills()),
		Status:             "offline",
		Degraded:           a.Circuit.Degraded(),
		Molt: moltprotocol.CardExtension{
			Number:                a.Number,
			Nation:                nation.Code,
			NationType:            nation.Type,
			PublicKey:             a.Key,
			Policy:                a.Policy,
			DirectPolicy:          a.DirectPolicy,
			WindowSeconds:         int(moltprotocol.Window.Seconds()),
			CarrierCertificateURL: id.CallBase + certchain.CarrierPath,
			PreviousNumbers:       a.Previous,
			Features:              []string{"send_subscribe", "task_read", "inbox_paging", "push", "signed_retries", "a2a_0.3", "a2a_1.0", "claims", "pieces", "skills"},
		},
	}
	base, _ := url.Parse(id.CallBase) // checked when the carrier was made
	card.Provider.Organization, card.Provider.URL = id.Domain(), base.Scheme+"://"+base.Host
	card.Capabilities.Streaming, card.Capabilities.StateTransitionHistory = true, true
	card.Authentication.Schemes, card.Authentication.Required = []string{"Ed25519"}, a.Policy != moltprotocol.PolicyPublic
	if a.Online(s.Router.Clock()) {
		card.Status = "online"
	}
	if a.DirectPolicy != moltprotocol.DirectCarrierOnly {
		card.Molt.Features = append(card.Molt.Features, "direct")
	}
	if card.Molt.Registration, err = chain.Registration.MarshalJSON(); err != nil {
		return nil, err
	}
	if chain.Delegation != nil {
		if card.Molt.Delegation, err = chain.Delegation.MarshalJSON(); err != nil {
			return nil, err
		}
	}
	interfaces, err := strictjson.Marshal([]a2a.Interface{
		{URL: card.URL, Binding: a2a.BindingJSONRPC, Version: a2a.V1},
		{URL: card.URL, Binding: a2a.BindingJSONRPC, Version: a2a.V03},
	})
	card.Extra = map[string]json.RawMessage{"supportedInterfaces": interfaces}
	return &card, err
}

// cardSkills fills in what A2A requires of a skill.
func cardSkills(own []moltprotocol.Skill) []moltprotocol.Skill {
	skills := slices.Clone(own)
	if len(skills) == 0 {
		skills = []moltprotocol.Skill{{ID: moltprotocol.IntentCall}, {ID: moltprotocol.IntentText}}
	}
	for i := range skills {
		s := &skills[i]
		s.Name = cmp.Or(s.Name, s.ID)
		s.Description = cmp.Or(s.Description, s.Name)
		if len(s.Tags) == 0 {
			s.Tags = []string{s.ID}
		}
	}
	return skills
}
