package certchain

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/molt-go/molt/internal/domain"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
)

// Where the well-known documents are served.
const (
	RootPath    = "/.well-known/molt-root.json"    // a [Root]
	CarrierPath = "/.well-known/molt-carrier.json" // a [CarrierDocument]
	NationPath  = "/.well-known/molt-nation.json"  // a [NationDocument]
)

const maxFileBytes = 4 << 20

// A Document is a certificate or a well-known document.
type Document interface {
	CarrierCertificate | Registration | Delegation | Root | CarrierDocument | NationDocument
}

// Parse reads a document strictly. It verifies no signature.
func Parse[D Document](data []byte) (D, error) {
	var d, zero D
	if err := any(&d).(json.Unmarshaler).UnmarshalJSON(data); err != nil {
		return zero, err
	}
	return d, nil
}

// Load is [Parse] for a file, which may have a byte-order mark or be UTF-16.
func Load[D Document](path string) (d D, err error) {
	data, err := textfile.Read(path, maxFileBytes)
	if err != nil {
		return d, err
	}
	if d, err = Parse[D](data); err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return d, err
}

// A Root is an authority that certifies carriers. Its JSON is molt-root.json.
// Fetching that from the carrier under test proves nothing: get it another way.
type Root struct {
	Issuer string
	Key    moltprotocol.PublicKey
}

// PublishedRoot returns the root that moltprotocol.org published in March 2026.
// Nothing trusts it unless you put it in a [Trust].
func PublishedRoot() Root {
	key, _ := moltprotocol.ParsePublicKey("MCowBQYDK2VwAyEAHPtJzq6PvOOcvxJGQLnwU3-S5Xalqx7wtWRgKjgCj-0")
	return Root{"moltprotocol.org", key}
}

type keyFormat struct {
	Algorithm string `json:"key_algorithm"`
	Encoding  string `json:"key_encoding"`
}

var ed25519Format = keyFormat{"Ed25519", "base64url SPKI DER"}

func (r *reader) format(f keyFormat) {
	if f.Algorithm != "" && f.Algorithm != ed25519Format.Algorithm {
		r.note(fmt.Errorf("key_algorithm: %.40q is not Ed25519", f.Algorithm))
	}
}

func (r *reader) blame(file string) error {
	if r.err == nil {
		return nil
	}
	return fmt.Errorf("certchain: %w %s: %w", ErrMalformed, file, r.err)
}

type rootJSON struct {
	Version string `json:"version"`
	Issuer  string `json:"issuer"`
	Key     string `json:"public_key"`
	keyFormat
}

// MarshalJSON writes molt-root.json.
func (root Root) MarshalJSON() ([]byte, error) {
	r := reader{first(member("issuer", domain.Check(root.Issuer)), checkKey("public_key", root.Key))}
	if err := r.blame("molt-root.json"); err != nil {
		return nil, err
	}
	return json.Marshal(rootJSON{version, root.Issuer, root.Key.String(), ed25519Format})
}

// UnmarshalJSON reads molt-root.json.
func (root *Root) UnmarshalJSON(data []byte) error {
	var w rootJSON
	r := reader{strictjson.Unmarshal(data, &w)}
	r.version(w.Version)
	r.format(w.keyFormat)
	r.note(member("issuer", domain.Check(w.Issuer)))
	*root = Root{w.Issuer, r.key("public_key", w.Key)}
	return r.blame("molt-root.json")
}

// A CarrierDocument is molt-carrier.json. The domain and key that it repeats
// beside the certificate must be the certificate's.
type CarrierDocument struct {
	Certificate CarrierCertificate
}

type carrierDocumentJSON struct {
	Version    string `json:"version"`
	Carrier    string `json:"carrier_domain"`
	CarrierKey string `json:"carrier_public_key"`
	keyFormat
	Certificate *CarrierCertificate `json:"certificate"`
}

// MarshalJSON writes molt-carrier.json.
func (d CarrierDocument) MarshalJSON() ([]byte, error) {
	c := d.Certificate
	return json.Marshal(carrierDocumentJSON{version, c.Carrier, c.CarrierKey.String(), ed25519Format, &c})
}

// UnmarshalJSON reads molt-carrier.json.
func (d *CarrierDocument) UnmarshalJSON(data []byte) error {
	var w carrierDocumentJSON
	r := reader{strictjson.Unmarshal(data, &w)}
	r.version(w.Version)
	r.format(w.keyFormat)
	switch c := w.Certificate; {
	case c == nil:
		r.note(member("certificate", errMissing))
	case c.Carrier != w.Carrier || c.CarrierKey.String() != w.CarrierKey:
		r.note(errors.New("its certificate is for another domain or key"))
	default:
		d.Certificate = *c
	}
	return r.blame("molt-carrier.json")
}

// A NationDocument is molt-nation.json: the delegations that a carrier holds.
type NationDocument struct {
	Carrier string
	Nations []NationEntry
}

// A NationEntry is what a carrier says about one nation. Only the delegation is signed.
type NationEntry struct {
	Type           moltprotocol.NationType
	Name           string
	VerifiedDomain string
	Delegation     Delegation
}

// Delegations returns the document's delegations, for a [Chain].
func (d NationDocument) Delegations() []Delegation {
	list := make([]Delegation, len(d.Nations))
	for i, entry := range d.Nations {
		list[i] = entry.Delegation
	}
	return list
}

type nationDocumentJSON struct {
	Version string                     `json:"version"`
	Carrier string                     `json:"carrier_domain"`
	Nations map[string]nationEntryJSON `json:"nations"`
}

type nationEntryJSON struct {
	Code           string                  `json:"nation_code"`
	Type           moltprotocol.NationType `json:"nation_type"`
	Name           string                  `json:"nation_name"`
	Key            string                  `json:"nation_public_key"`
	VerifiedDomain *string                 `json:"verified_domain"`
	Delegation     grantJSON               `json:"delegation"`
}

// A grantJSON is a delegation less the members that its entry has.
type grantJSON struct {
	Carrier    string `json:"carrier_domain"`
	CarrierKey string `json:"carrier_public_key"`
	IssuedAt   *int64 `json:"issued_at"`
	ExpiresAt  *int64 `json:"expires_at"`
	Signature  string `json:"signature"`
}

// MarshalJSON writes molt-nation.json, which has room for one delegation a nation.
func (d NationDocument) MarshalJSON() ([]byte, error) {
	w := nationDocumentJSON{version, d.Carrier, map[string]nationEntryJSON{}}
	for _, entry := range d.Nations {
		c := entry.Delegation
		if _, twice := w.Nations[c.Nation]; twice {
			return nil, fmt.Errorf("certchain: %w molt-nation.json: it lists %s twice", ErrMalformed, c.Nation)
		}
		var verified *string
		if entry.VerifiedDomain != "" {
			verified = &entry.VerifiedDomain
		}
		w.Nations[c.Nation] = nationEntryJSON{
			c.Nation, entry.Type, entry.Name, c.NationKey.String(), verified,
			grantJSON{c.Carrier, c.CarrierKey.String(), unix(c.IssuedAt), unix(c.ExpiresAt), encode(c.Signature)},
		}
	}
	return json.Marshal(w)
}

// UnmarshalJSON reads molt-nation.json.
func (d *NationDocument) UnmarshalJSON(data []byte) error {
	var w nationDocumentJSON
	r := reader{strictjson.Unmarshal(data, &w)}
	r.version(w.Version)
	r.note(member("carrier_domain", domain.Check(w.Carrier)))
	if w.Nations == nil {
		r.note(member("nations", errMissing))
	}
	*d = NationDocument{Carrier: w.Carrier}
	for _, code := range slices.Sorted(maps.Keys(w.Nations)) {
		e := w.Nations[code]
		if e.Code != code {
			r.note(fmt.Errorf("the entry %.16q has the nation_code %.16q", code, e.Code))
		}
		g := e.Delegation
		delegation, err := delegationJSON{version, e.Code, e.Key, g.Carrier, g.CarrierKey, g.IssuedAt, g.ExpiresAt, g.Signature}.read()
		r.note(member(fmt.Sprintf("%.16q", code), err))
		entry := NationEntry{Type: e.Type, Name: e.Name, Delegation: delegation}
		if e.VerifiedDomain != nil {
			entry.VerifiedDomain = *e.VerifiedDomain
		}
		d.Nations = append(d.Nations, entry)
	}
	return r.blame("molt-nation.json")
}
