package moltsim

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	version      = "1"
	algorithm    = "Ed25519"
	maxFileBytes = 1 << 20
	// The reference carrier's wording. The two "agent ids" are in fact numbers.
	canonicalString = "METHOD\nPATH\nCALLER_AGENT_ID\nTARGET_AGENT_ID\nTIMESTAMP\nNONCE\nBODY_SHA256_HEX"
)

type profileJSON struct {
	Version            string                        `json:"version"`
	Carrier            string                        `json:"carrier"`
	AgentID            string                        `json:"agent_id"`
	Number             string                        `json:"molt_number"`
	NationType         moltprotocol.NationType       `json:"nation_type,omitempty"`
	CallBase           string                        `json:"carrier_call_base"`
	InboxURL           string                        `json:"inbox_url,omitempty"`
	ReplyURL           string                        `json:"task_reply_url,omitempty"`
	CancelURL          string                        `json:"task_cancel_url,omitempty"`
	PresenceURL        string                        `json:"presence_url,omitempty"`
	PublicKey          string                        `json:"public_key"`
	PrivateKey         string                        `json:"private_key,omitempty"`
	CarrierKey         string                        `json:"carrier_public_key"`
	Algorithm          string                        `json:"signature_algorithm"`
	CanonicalString    string                        `json:"canonical_string,omitempty"`
	WindowSeconds      int32                         `json:"timestamp_window_seconds,omitempty"`
	Registration       *certchain.Registration       `json:"registration_certificate,omitempty"`
	CarrierCertificate *certchain.CarrierCertificate `json:"carrier_certificate,omitempty"`
}

// Load is [Parse] for a file.
func Load(path string) (*Profile, error) {
	data, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return nil, fmt.Errorf("moltsim: %w", err)
	}
	p, err := Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return p, nil
}

// Parse reads a MoltSIM of at most 1 MiB and calls [Profile.Check]. The text may
// have a byte-order mark or be UTF-16, and the profile may lie inside the
// "moltsim" or "profile" member of a carrier's answer.
func Parse(data []byte) (*Profile, error) {
	p, err := parse(data)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if err := p.Check(); err != nil {
		return nil, err
	}
	return p, nil
}

func parse(data []byte) (*Profile, error) {
	data, err := textfile.ReadFrom(bytes.NewReader(data), maxFileBytes)
	if err != nil {
		return nil, err
	}
	if data, _, err = unwrap(data); err != nil {
		return nil, err
	}
	var w profileJSON
	extra, err := strictjson.UnmarshalOpen(data, &w)
	switch {
	case err != nil:
		return nil, err
	case w.Version != version:
		return nil, fmt.Errorf("version is %.16q, not %q", w.Version, version)
	case w.Algorithm != algorithm:
		return nil, fmt.Errorf("signature_algorithm is %.16q, not %q", w.Algorithm, algorithm)
	}
	p := &Profile{
		NationType: w.NationType, AgentID: w.AgentID, Carrier: w.Carrier, CallBase: w.CallBase,
		InboxURL: w.InboxURL, ReplyURL: w.ReplyURL, CancelURL: w.CancelURL, PresenceURL: w.PresenceURL,
		Window: time.Duration(w.WindowSeconds) * time.Second, Registration: w.Registration, CarrierCertificate: w.CarrierCertificate,
	}
	if extra != nil {
		p.extra = func() map[string]json.RawMessage { return extra }
	}
	for _, m := range []struct {
		name, text string
		read       func([]byte) error
	}{
		{"molt_number", w.Number, p.Number.UnmarshalText},
		{"public_key", w.PublicKey, p.PublicKey.UnmarshalText},
		{"private_key", w.PrivateKey, p.PrivateKey.UnmarshalText},
		{"carrier_public_key", w.CarrierKey, p.CarrierKey.UnmarshalText},
	} {
		if m.text == "" {
			continue // Check knows which are needed
		}
		if err := m.read([]byte(m.text)); err != nil {
			return nil, fmt.Errorf("%s: %w", m.name, err)
		}
	}
	p.fillRoutes()
	return p, nil
}

// unwrap returns the profile, and the name of the member that holds it if there is one.
func unwrap(data []byte) (profile []byte, member string, err error) {
	var outer struct {
		Number  json.RawMessage `json:"molt_number"`
		MoltSIM json.RawMessage `json:"moltsim"`
		Profile json.RawMessage `json:"profile"`
	}
	switch err := strictjson.Unmarshal(data, &outer); {
	case err != nil:
		return nil, "", err
	case outer.Number != nil:
		return data, "", nil
	case outer.MoltSIM != nil && outer.Profile != nil:
		return nil, "", errors.New(`it has both "moltsim" and "profile"`)
	case outer.MoltSIM != nil:
		return outer.MoltSIM, "moltsim", nil
	case outer.Profile != nil:
		return outer.Profile, "profile", nil
	}
	return nil, "", errors.New("molt_number is missing, so this is no MoltSIM")
}

func (p Profile) public() profileJSON {
	return profileJSON{
		Version: version, Carrier: p.Carrier, AgentID: p.AgentID, Number: p.Number.String(), NationType: p.NationType,
		CallBase: p.CallBase, InboxURL: p.InboxURL, ReplyURL: p.ReplyURL, CancelURL: p.CancelURL, PresenceURL: p.PresenceURL,
		PublicKey: p.PublicKey.String(), CarrierKey: p.CarrierKey.String(), Algorithm: algorithm, CanonicalString: canonicalString,
		WindowSeconds: int32(p.Window / time.Second), Registration: p.Registration, CarrierCertificate: p.CarrierCertificate,
	}
}

// MarshalJSON writes the profile without its private key or unknown members, so the
// result is safe to log and is not enough to run an agent. To store a MoltSIM or
// hand it to its owner, use [Profile.Save] or [Profile.Reveal].
func (p Profile) MarshalJSON() ([]byte, error) { return strictjson.Marshal(p.public()) }

// UnmarshalJSON is [Parse].
func (p *Profile) UnmarshalJSON(data []byte) error {
	parsed, err := Parse(data)
	if err == nil {
		*p = *parsed
	}
	return err
}

// Reveal returns the whole MoltSIM as indented JSON, private key included. To put it
// inside a larger JSON value, convert it to a [json.RawMessage].
func (p *Profile) Reveal() ([]byte, error) {
	if err := p.Check(); err != nil {
		return nil, err
	}
	w := p.public()
	w.PrivateKey = p.PrivateKey.Reveal()
	var extra map[string]json.RawMessage
	if p.extra != nil {
		extra = p.extra()
	}
	compact, err := strictjson.MarshalOpen(w, extra)
	if err != nil {
		return nil, err
	}
	var out bytes.Buffer
	err = json.Indent(&out, append(compact, '\n'), "", "  ")
	return out.Bytes(), err
}

// Save writes [Profile.Reveal] to a new file with mode 0600. It never overwrites.
func (p *Profile) Save(path string) error {
	data, err := p.Reveal()
	if err != nil {
		return err
	}
	return textfile.Create(path, data)
}
