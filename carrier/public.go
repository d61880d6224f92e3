package carrier

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const lookupPath = "/api/registry/lookup/"

// servePublic serves what lies under no number.
func (c *Carrier) servePublic(x *exchange, path string) error {
	var document any
	maxAge := "3600"
	_, number, isLookup := strings.Cut(path, lookupPath)
	switch {
	case isLookup:
	case strings.HasSuffix(path, certchain.RootPath):
		document, maxAge = c.cfg.Root, "86400"
	case strings.HasSuffix(path, certchain.CarrierPath):
		document = certchain.CarrierDocument{Certificate: c.cfg.Certificate}
	case strings.HasSuffix(path, certchain.NationPath):
		document = c.nationDocument()
	default:
		return errNoRoute
	}
	if err := x.allow(http.MethodGet); err != nil {
		return err
	}
	if c.blocksPeer(x) {
		return errBlocked
	}
	if err := c.limit(x); err != nil {
		return err
	}
	if isLookup {
		return c.serveLookup(x, number)
	}
	x.w.Header().Set("Cache-Control", "public, max-age="+maxAge)
	x.w.Header().Set("Access-Control-Allow-Origin", "*")
	return x.answer(document)
}

func (c *Carrier) nationDocument() certchain.NationDocument {
	document := certchain.NationDocument{Carrier: c.domain}
	for _, n := range c.cfg.Nations {
		if d := n.Delegation; d != nil && (d.ExpiresAt.IsZero() || c.cfg.Clock().Unix() <= d.ExpiresAt.Unix()) {
			document.Nations = append(document.Nations, certchain.NationEntry{Type: n.Type, Name: cmp.Or(n.Name, n.Code), Delegation: *d})
		}
	}
	return document
}

// A lookupAnswer repeats the domain and base at the top, where the reference's client reads them.
type lookupAnswer struct {
	Number   moltnumber.Number  `json:"moltNumber"`
	Nation   string             `json:"nationCode"`
	Route    moltprotocol.Route `json:"carrier"`
	Domain   string             `json:"carrierDomain"`
	CallBase string             `json:"callBaseUrl"`
}

func (c *Carrier) serveLookup(x *exchange, text string) error {
	number, _ := moltnumber.Parse(text) // nobody has the zero number
	switch _, err := c.agent(x.ctx, number); {
	case errors.Is(err, ErrNotFound) || errors.Is(err, ErrRetired):
		return x.answerStatus(http.StatusNotFound, map[string]string{"error": "Number not found in registry"})
	case err != nil:
		return err
	}
	return x.answer(lookupAnswer{number, number.Nation(), c.Route(), c.domain, c.cfg.CallBase})
}

// certificates are an agent's chain, for a carrier that it calls.
type certificates struct {
	Registration certchain.Registration       `json:"registration_certificate"`
	Carrier      certchain.CarrierCertificate `json:"carrier_certificate"`
	Delegation   *certchain.Delegation        `json:"delegation_certificate,omitempty"`
}

// certificates signs the registration anew, so that it outlasts a change of the carrier's key.
func (c *Carrier) certificates(a *agent) (certificates, error) {
	key, err := a.key()
	if err != nil {
		return certificates{}, err
	}
	nation, _ := c.nation(a.number.Nation())
	registration, err := certchain.IssueRegistration(certchain.Registration{
		Number: a.number, AgentKey: key, Carrier: c.domain, IssuedAt: time.Unix(a.Issued, 0),
	}, c.cfg.Key)
	return certificates{registration, c.cfg.Certificate, nation.Delegation}, err
}

func (c *Carrier) serveCertificates(x *exchange) error {
	chain, err := c.certificates(x.dialed)
	if err != nil {
		return err
	}
	return x.answer(chain)
}

func (c *Carrier) serveCard(x *exchange) error {
	a := x.dialed
	chain, err := c.certificates(a)
	if err != nil {
		return err
	}
	nation, _ := c.nation(a.number.Nation())
	modes := []string{"text", "data", "file"}
	card := moltprotocol.Card{
		Schema: moltprotocol.CardSchema, ProtocolVersion: "0.3.0", PreferredTransport: "JSONRPC", Version: "1.0",
		Name: cmp.Or(a.Name, a.Number), Description: a.Description, URL: c.cfg.CallBase + "/" + a.Number + "/tasks/send",
		DefaultInputModes: modes, DefaultOutputModes: modes, Skills: cardSkills(a.Skills),
		Status: "offline", Degraded: a.Failures >= degradedAfter,
		Molt: moltprotocol.CardExtension{
			Number: a.number, Nation: nation.Code, NationType: nation.Type, PublicKey: chain.Registration.AgentKey,
			Policy: a.Policy, DirectPolicy: a.DirectPolicy, WindowSeconds: int(moltprotocol.Window.Seconds()),
			CarrierCertificateURL: c.cfg.CallBase + certchain.CarrierPath, PreviousNumbers: a.Previous,
			Features: []string{"send_subscribe", "task_read", "inbox_paging", "push", "signed_retries", "a2a_0.3"},
		},
	}
	base, _ := url.Parse(c.cfg.CallBase) // checked by New
	card.Provider.Organization, card.Provider.URL = c.domain, base.Scheme+"://"+base.Host
	card.Capabilities.Streaming, card.Capabilities.StateTransitionHistory = true, true
	card.Authentication.Schemes, card.Authentication.Required = []string{"Ed25519"}, a.Policy != moltprotocol.PolicyPublic
	if a.online(c.now()) {
		card.Status = "online"
	}
	if a.DirectPolicy != moltprotocol.DirectCarrierOnly {
		card.Molt.Features = append(card.Molt.Features, "direct")
	}
	if card.Molt.Registration, err = chain.Registration.MarshalJSON(); err != nil {
		return err
	}
	if chain.Delegation != nil {
		if card.Molt.Delegation, err = chain.Delegation.MarshalJSON(); err != nil {
			return err
		}
	}
	return x.answer(card)
}

// cardSkills fills in what A2A requires of a skill.
func cardSkills(skills []moltprotocol.Skill) []moltprotocol.Skill {
	if skills = slices.Clone(skills); len(skills) == 0 {
		skills = []moltprotocol.Skill{{ID: moltprotocol.IntentCall}, {ID: moltprotocol.IntentText}}
	}
	for i := range skills {
		s := &skills[i]
		s.Name = cmp.Or(s.Name, s.ID)
		s.Description, s.Tags = cmp.Or(s.Description, s.Name), append([]string{}, s.Tags...)
	}
	return skills
}
