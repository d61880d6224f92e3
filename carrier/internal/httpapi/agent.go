package httpapi

import (
	"net/netip"
	"slices"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// This file has the routes by which an agent looks after itself.

func (s *Server) serveHeartbeat(x *exchange) error {
	now, err := s.Router.Touch(x.ctx, x.dialed)
	if err != nil {
		return err
	}
	return x.answer(map[string]any{"ok": true, "lastSeenAt": isoTime(now)})
}

func (s *Server) servePushURL(x *exchange) error {
	var in struct {
		URL *string `json:"url"`
	}
	if err := strictjson.Unmarshal(x.body, &in); err != nil || in.URL == nil {
		return refusal.BadRequest(`Invalid request body: want {"url": "..."}`)
	}
	if *in.URL != "" {
		u, err := address.Parse(*in.URL)
		if err != nil {
			return refusal.BadRequest("The push URL %s", err)
		}
		// A name is checked when it is dialled. An address can be refused here and now.
		if addr, err := netip.ParseAddr(u.Hostname()); err == nil && netguard.Check(addr, s.AllowedNetworks) != nil {
			return refusal.BadRequest("The push URL's address is not public")
		}
	}
	err := s.Router.ChangeOwnProfile(x.ctx, x.target, func(p *agent.Profile) { p.PushURL, p.OwnersPush = *in.URL, false })
	if err != nil {
		return err
	}
	return x.answer(map[string]bool{"ok": true})
}

// maxSkillBytes is small because every task to an agent reads its profile.
const maxSkillBytes = 32 << 10

func (s *Server) serveSkills(x *exchange) error {
	if len(x.body) > maxSkillBytes {
		return refusal.BadRequest("The skills are over %d bytes", maxSkillBytes)
	}
	var in struct {
		Skills []moltprotocol.Skill `json:"skills"`
	}
	err := strictjson.Unmarshal(x.body, &in)
	if err != nil || in.Skills == nil || slices.ContainsFunc(in.Skills, func(skill moltprotocol.Skill) bool { return skill.ID == "" }) {
		return refusal.BadRequest(`Invalid request body: want {"skills": [{"id": "...", "name": "..."}]}`)
	}
	if err := s.Router.ChangeOwnProfile(x.ctx, x.target, func(p *agent.Profile) { p.Published = in.Skills }); err != nil {
		return err
	}
	return x.answer(map[string]bool{"ok": true})
}

// serveCarrierKey notes which of the carrier's keys the agent's MoltSIM now holds.
func (s *Server) serveCarrierKey(x *exchange) error {
	var in struct {
		Key moltprotocol.PublicKey `json:"carrier_public_key"`
	}
	if err := strictjson.Unmarshal(x.body, &in); err != nil || in.Key.IsZero() {
		return refusal.BadRequest(`Invalid request body: want {"carrier_public_key": "KEY"}`)
	}
	if !s.Router.Identity().InForce(in.Key) {
		return refusal.New(moltprotocol.CodeConflict, "That is none of the carrier's keys in force")
	}
	if err := s.Router.ChangeOwnProfile(x.ctx, x.target, func(p *agent.Profile) { p.CarrierKey = in.Key }); err != nil {
		return err
	}
	return x.answer(map[string]bool{"ok": true})
}

func (s *Server) serveDirectVerify(x *exchange) error {
	var in struct {
		Token  string            `json:"upgradeToken"`
		Caller moltnumber.Number `json:"caller"`
	}
	if err := strictjson.Unmarshal(x.body, &in); err != nil || in.Token == "" || in.Caller.IsZero() {
		return refusal.BadRequest(`Invalid request body: want {"upgradeToken": "...", "caller": "NUMBER"}`)
	}
	key, err := s.Router.RedeemToken(x.ctx, x.dialed, in.Token, in.Caller)
	if err != nil {
		return err
	}
	return x.answer(map[string]any{"valid": true, "callerNumber": in.Caller, "callerPublicKey": key})
}
