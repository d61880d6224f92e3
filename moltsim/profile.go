// Package moltsim reads, checks, issues and saves MoltSIMs. A MoltSIM is the JSON
// file that a carrier gives an agent once. It holds the agent's number and private
// key, and the carrier's address and public key.
//
// An agent reads its file with [Load], and passes the [Profile] to package moltua.
// A service that embeds package carrier gets a Profile from Carrier.Enroll. Only a
// carrier of your own making needs [Issue].
//
// # The private key
//
// Keep a MoltSIM as you would a password. So that the key cannot leak by accident,
// fmt, log/slog and [encoding/json.Marshal] all leave it out. What json.Marshal
// writes still loads, but the agent cannot send with it. To store a MoltSIM or hand
// it to its owner, use [Profile.Save] or [Profile.Reveal].
package moltsim

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"time"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/domain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

var (
	// ErrMalformed means that a MoltSIM cannot be read, or lacks a member.
	ErrMalformed = errors.New("moltsim: malformed")
	// ErrMismatch means that a MoltSIM's keys, number and certificates do not belong together.
	ErrMismatch = errors.New("moltsim: mismatch")
)

// A Profile is a MoltSIM. Encoding one as JSON leaves out its private key, also
// when it is a field of another value. [Profile.Reveal] returns the whole file.
type Profile struct {
	Number     moltnumber.Number
	NationType moltprotocol.NationType // optional
	AgentID    string                  // the carrier's own name for the agent
	PublicKey  moltprotocol.PublicKey
	// PrivateKey is zero if the agent brought its own key, or if the file was written
	// by json.Marshal. Such a profile can verify deliveries, but needs the key to send.
	PrivateKey moltprotocol.PrivateKey

	Carrier    string // its domain
	CarrierKey moltprotocol.PublicKey
	CallBase   string // the URL below which the carrier serves each number, with no final slash

	// The agent's own routes, which are derived from CallBase where a file
	// lacks them. In ReplyURL and CancelURL, ":id" stands for a task's id.
	InboxURL, ReplyURL, CancelURL, PresenceURL string

	Window time.Duration // the clock skew that the carrier accepts; zero if it does not say

	Registration       *certchain.Registration       // optional
	CarrierCertificate *certchain.CarrierCertificate // optional

	// extra returns unknown members. They might be secret, so it is a closure, which fmt cannot print.
	extra func() map[string]json.RawMessage
}

// Check returns nil if p is complete, its keys match each other and its number,
// and its certificates match it. Whether a root vouches for the carrier is a
// separate question: see [Profile.Chain].
func (p *Profile) Check() error {
	if p == nil {
		return fmt.Errorf("%w: there is no profile", ErrMalformed)
	}
	if err := p.checkForm(); err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if err := p.checkMatch(); err != nil {
		return fmt.Errorf("%w: %w", ErrMismatch, err)
	}
	return nil
}

func (p *Profile) checkForm() error {
	switch {
	case p.Number.IsZero():
		return errors.New("molt_number is missing")
	case p.AgentID == "":
		return errors.New("agent_id is missing")
	case p.PublicKey.IsZero():
		return errors.New("public_key is missing")
	case p.CarrierKey.IsZero():
		return errors.New("carrier_public_key is missing")
	case p.Window < 0:
		return errors.New("timestamp_window_seconds is negative")
	}
	if err := domain.Check(p.Carrier); err != nil {
		return fmt.Errorf("carrier: %w", err)
	}
	if !isHTTP(p.CallBase) || strings.ContainsAny(p.CallBase, "?#") {
		return errors.New("carrier_call_base must be an http or https URL with no query")
	}
	for _, r := range p.routes() {
		if *r.url != "" && !isHTTP(*r.url) {
			return fmt.Errorf("%s must be an http or https URL", r.member)
		}
	}
	return nil
}

func isHTTP(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Host != ""
}

func (p *Profile) checkMatch() error {
	if !p.PrivateKey.IsZero() && p.PrivateKey.PublicKey() != p.PublicKey {
		return errors.New("private_key does not belong to public_key")
	}
	if err := p.Number.Verify(p.PublicKey.Ed25519()); err != nil {
		return fmt.Errorf("public_key: %w", err)
	}
	if r := p.Registration; r != nil {
		if r.Number != p.Number || r.AgentKey != p.PublicKey {
			return fmt.Errorf("registration_certificate is for another number or key (%s)", r.Number)
		}
		if err := r.Verify(p.Carrier, p.CarrierKey); err != nil {
			return fmt.Errorf("registration_certificate: %w", err)
		}
	}
	if c := p.CarrierCertificate; c != nil && (c.Carrier != p.Carrier || c.CarrierKey != p.CarrierKey) {
		return fmt.Errorf("carrier_certificate is for another domain or key (%s)", c.Carrier)
	}
	return nil
}

// Chain returns the profile's certificates, for [certchain.Trust.Verify]. A
// MoltSIM holds no delegation: add one if the nation needs it.
func (p *Profile) Chain() (certchain.Chain, error) {
	missing := func(link certchain.Link) error {
		return &certchain.LinkError{Link: link, Err: fmt.Errorf("%w: the MoltSIM has no %s_certificate", certchain.ErrMissing, link)}
	}
	switch err := p.Check(); {
	case err != nil:
		return certchain.Chain{}, err
	case p.Registration == nil:
		return certchain.Chain{}, missing(certchain.LinkRegistration)
	case p.CarrierCertificate == nil:
		return certchain.Chain{}, missing(certchain.LinkCarrier)
	}
	return certchain.Chain{Registration: *p.Registration, Carrier: *p.CarrierCertificate}, nil
}

type route struct {
	member string
	url    *string
	path   string
}

func (p *Profile) routes() []route {
	return []route{
		{"inbox_url", &p.InboxURL, "/tasks"},
		{"task_reply_url", &p.ReplyURL, "/tasks/:id/reply"},
		{"task_cancel_url", &p.CancelURL, "/tasks/:id/cancel"},
		{"presence_url", &p.PresenceURL, "/presence/heartbeat"},
	}
}

// fillRoutes accepts a base with or without the agent's number, as carriers issue both.
func (p *Profile) fillRoutes() {
	own := "/" + p.Number.String()
	p.CallBase = strings.TrimSuffix(strings.TrimRight(p.CallBase, "/"), own)
	for _, r := range p.routes() {
		if *r.url == "" {
			*r.url = p.CallBase + own + r.path
		}
	}
}
