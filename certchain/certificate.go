package certchain

import (
	"crypto"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/domain"
	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	version = "1"
	// maxSeconds is the last time that every JSON reader holds exactly.
	maxSeconds = 1<<53 - 1
)

// A CarrierCertificate is a root's statement that a key may run a carrier.
type CarrierCertificate struct {
	Carrier    string // its domain
	CarrierKey moltprotocol.PublicKey
	IssuedAt   time.Time
	ExpiresAt  time.Time
	Issuer     string // the root's name
	Signature  []byte
}

// A Registration is a carrier's statement that it hosts an agent. It does not expire.
type Registration struct {
	Number    moltnumber.Number
	AgentKey  moltprotocol.PublicKey
	Nation    string
	Carrier   string
	IssuedAt  time.Time
	Signature []byte
}

// A Delegation is a nation owner's statement that a carrier may register
// numbers in the nation.
type Delegation struct {
	Nation     string
	NationKey  moltprotocol.PublicKey
	Carrier    string
	CarrierKey moltprotocol.PublicKey
	IssuedAt   time.Time
	ExpiresAt  time.Time // the zero time means never
	Signature  []byte
}

// IssueCarrier signs c with a root's key.
func IssueCarrier(c CarrierCertificate, rootKey crypto.Signer) (CarrierCertificate, error) {
	signature, err := issue(LinkCarrier, c, rootKey, checkOrder(c.IssuedAt, c.ExpiresAt))
	if err != nil {
		return CarrierCertificate{}, err
	}
	c.Signature = signature
	return c, nil
}

// IssueRegistration signs r with its carrier's key. Of Number and Nation, one
// is enough: the other follows from it and the agent's key.
func IssueRegistration(r Registration, carrierKey crypto.Signer) (Registration, error) {
	var err error
	if r.Number.IsZero() {
		r.Number, err = moltnumber.Derive(r.Nation, r.AgentKey.Ed25519())
	} else {
		err = r.Number.Verify(r.AgentKey.Ed25519())
	}
	if err != nil {
		return Registration{}, &LinkError{LinkNumber, err}
	}
	if r.Nation == "" {
		r.Nation = r.Number.Nation()
	}
	if r.Signature, err = issue(LinkRegistration, r, carrierKey, r.checkNation()); err != nil {
		return Registration{}, err
	}
	return r, nil
}

// IssueDelegation signs d with its nation's key, and sets d.NationKey to match.
func IssueDelegation(d Delegation, nationKey crypto.Signer) (Delegation, error) {
	var err error
	if d.NationKey, err = moltprotocol.PublicKeyOf(nationKey); err != nil {
		return Delegation{}, &LinkError{LinkDelegation, err}
	}
	if d.Signature, err = issue(LinkDelegation, d, nationKey, checkOrder(d.IssuedAt, d.ExpiresAt)); err != nil {
		return Delegation{}, err
	}
	return d, nil
}

type signable interface {
	// check refuses fields that the signed text could not hold unambiguously.
	check() error
	text() []byte
}

// issue signs c unless it is malformed, or fault gives another reason not to.
func issue(link Link, c signable, key crypto.Signer, fault error) ([]byte, error) {
	if err := c.check(); err != nil {
		return nil, malformed(link, err)
	}
	if fault != nil {
		return nil, &LinkError{link, fault}
	}
	signature, err := edkey.Sign(key, c.text())
	if err != nil {
		return nil, &LinkError{link, err}
	}
	return signature, nil
}

func (c CarrierCertificate) check() error {
	return first(member("carrier_domain", domain.Check(c.Carrier)), checkKey("carrier_public_key", c.CarrierKey),
		checkTime("issued_at", c.IssuedAt), checkTime("expires_at", c.ExpiresAt), member("issuer", domain.Check(c.Issuer)))
}

func (c CarrierCertificate) text() []byte {
	return lines("CARRIER_CERT", version, c.Carrier, c.CarrierKey.String(), seconds(c.IssuedAt), seconds(c.ExpiresAt), c.Issuer)
}

func (r Registration) check() error {
	return first(member("nation_code", moltnumber.CheckNation(r.Nation)),
		member("carrier_domain", domain.Check(r.Carrier)), checkTime("issued_at", r.IssuedAt))
}

func (r Registration) checkNation() error {
	if r.Nation != r.Number.Nation() {
		return fmt.Errorf("%w: the nation %s is not that of %s", ErrMismatch, r.Nation, r.Number)
	}
	return nil
}

func (r Registration) text() []byte {
	return lines("REGISTRATION_CERT", version, r.Number.String(), r.AgentKey.String(), r.Nation, r.Carrier, seconds(r.IssuedAt))
}

func (d Delegation) check() error {
	var expiry error
	if !d.ExpiresAt.IsZero() {
		expiry = checkTime("expires_at", d.ExpiresAt)
	}
	return first(member("nation_code", moltnumber.CheckNation(d.Nation)), checkKey("nation_public_key", d.NationKey),
		member("carrier_domain", domain.Check(d.Carrier)), checkKey("carrier_public_key", d.CarrierKey),
		checkTime("issued_at", d.IssuedAt), expiry)
}

func (d Delegation) text() []byte {
	return lines("DELEGATION_CERT", version, d.Nation, d.NationKey.String(), d.Carrier, d.CarrierKey.String(),
		seconds(d.IssuedAt), seconds(d.ExpiresAt))
}

func lines(fields ...string) []byte { return []byte(strings.Join(fields, "\n")) }

func seconds(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return strconv.FormatInt(t.Unix(), 10)
}

var errMissing = errors.New("it is missing")

func checkKey(name string, key moltprotocol.PublicKey) error {
	if key.IsZero() {
		return member(name, errMissing)
	}
	return nil
}

func checkTime(name string, t time.Time) error {
	if t.IsZero() {
		return member(name, errMissing)
	}
	return checkSeconds(name, t.Unix())
}

func checkSeconds(name string, s int64) error {
	if s < 0 || s > maxSeconds {
		return member(name, errors.New("want Unix seconds from 0 to 2^53"))
	}
	return nil
}

func checkOrder(issued, expires time.Time) error {
	if !expires.IsZero() && expires.Unix() < issued.Unix() {
		return fmt.Errorf("%w: it would expire before it is issued", ErrMalformed)
	}
	return nil
}
