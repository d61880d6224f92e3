// Package binding checks that the owner of a MoltNumber controls a domain.
//
// Begin with [GenerateClaim]. Give the claimant [Claim.File] to publish at
// [Claim.URL], or [Claim.Record] to publish at [Claim.RecordName], and then call
// [VerifyFile] or [VerifyDNS]. Success proves control of exactly that domain at
// that moment: nothing about its parent, and nothing about later.
package binding

import (
	"crypto/rand"
	"crypto/subtle"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/molt-go/molt/moltnumber"
)

var (
	// ErrMalformed means that a claim has no valid domain, number or token.
	ErrMalformed = errors.New("binding: malformed claim")
	// ErrExpired means that a claim's token is past its 72 hours.
	ErrExpired = errors.New("binding: the claim has expired")
	// ErrUnreachable means that the file or record could not be fetched.
	ErrUnreachable = errors.New("binding: the proof is unreachable")
	// ErrNotProven means that what the domain publishes does not match the claim.
	ErrNotProven = errors.New("binding: the domain does not confirm the claim")
)

const (
	tokenBytes    = 32
	tokenLifetime = 72 * time.Hour
)

// The last label starts with a letter, which rules out an IP address.
var dnsName = regexp.MustCompile(`^([a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?\.)+[a-z]([a-z0-9-]{0,61}[a-z0-9])?$`)

// A Claim is a verifier's record of a pending proof. The verifier makes and
// keeps it, and never takes one from the claimant.
type Claim struct {
	Domain    string            `json:"domain"`
	Number    moltnumber.Number `json:"molt_number"`
	Token     string            `json:"token"`
	ExpiresAt time.Time         `json:"expires_at"`
}

// GenerateClaim starts a claim with a new token that lasts 72 hours.
func GenerateClaim(domain string, number moltnumber.Number, now time.Time) (Claim, error) {
	token := make([]byte, tokenBytes)
	_, _ = rand.Read(token) // never fails
	c := Claim{
		Domain:    strings.TrimSuffix(strings.ToLower(domain), "."),
		Number:    number,
		Token:     hex.EncodeToString(token),
		ExpiresAt: now.Add(tokenLifetime),
	}
	if err := c.check(now); err != nil {
		return Claim{}, err
	}
	return c, nil
}

// URL returns where the claimant serves [Claim.File].
func (c Claim) URL() string { return "https://" + c.Domain + "/.well-known/moltnumber.txt" }

// File returns the content of the well-known file.
func (c Claim) File() string { return fmt.Sprintf("moltnumber: %s\ntoken: %s\n", c.Number, c.Token) }

// RecordName returns where the claimant publishes [Claim.Record].
func (c Claim) RecordName() string { return "_moltnumber." + c.Domain }

// Record returns the value of the TXT record.
func (c Claim) Record() string { return fmt.Sprintf("moltnumber=%s token=%s", c.Number, c.Token) }

func (c Claim) check(now time.Time) error {
	token, err := hex.DecodeString(c.Token)
	switch {
	case len(c.Domain) > 253 || !dnsName.MatchString(c.Domain):
		return fmt.Errorf("%w: %.80q is not a lower-case ASCII domain name", ErrMalformed, c.Domain)
	case c.Number.IsZero():
		return fmt.Errorf("%w: no number", ErrMalformed)
	case err != nil || len(token) < tokenBytes:
		return fmt.Errorf("%w: a token is at least %d bytes in hex", ErrMalformed, tokenBytes)
	case now.After(c.ExpiresAt):
		return ErrExpired
	}
	return nil
}

// match checks the fields of one file or record, each a name, the separator and a value.
func (c Claim) match(fields []string, separator string) error {
	values := map[string]string{}
	for _, field := range fields {
		name, value, _ := strings.Cut(field, separator)
		name = strings.ToLower(strings.TrimSpace(name))
		if name != "moltnumber" && name != "token" {
			continue
		}
		if _, twice := values[name]; twice {
			return fmt.Errorf("%w: it gives %s twice", ErrNotProven, name)
		}
		values[name] = strings.TrimSpace(value)
	}
	number, err := moltnumber.Parse(values["moltnumber"])
	switch {
	case err != nil:
		return fmt.Errorf("%w: it has no well-formed moltnumber", ErrNotProven)
	case number != c.Number:
		return fmt.Errorf("%w: it names %s", ErrNotProven, number)
	case subtle.ConstantTimeCompare([]byte(values["token"]), []byte(c.Token)) != 1:
		return fmt.Errorf("%w: its token is missing or differs", ErrNotProven)
	}
	return nil
}
