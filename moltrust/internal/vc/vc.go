// Package vc reads the members that all verifiable credentials share.
package vc

import (
	"fmt"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
)

// The base contexts of the W3C data model, and its base type.
const (
	ContextV1 = "https://www.w3.org/2018/credentials/v1"
	ContextV2 = "https://www.w3.org/ns/credentials/v2"
	Type      = "VerifiableCredential"
)

// Skew is how far ahead of the verifier's clock an issuer's may run.
const Skew = 30 * time.Second

// Issuer reads the issuer, which is a DID or an object with that id.
func Issuer(o *object.Object) string {
	if o.Has("issuer") && !o.IsString("issuer") {
		return o.Object("issuer").Checked("id", did.Check)
	}
	return o.Checked("issuer", did.Check)
}

// Date is a time, and the member that held it.
type Date struct {
	time.Time
	Member string
}

// ReadDate reads a required time.
func ReadDate(o *object.Object, name string) Date { return Date{o.Time(name), o.Path(name)} }

// Period is a time of validity. An artifact that never ends has no Until.Member.
type Period struct{ From, Until Date }

// ReadPeriod reads a credential's dates by either version's names. If both
// names are present they must agree, or two readers could differ.
func ReadPeriod(o *object.Object, maxLife time.Duration) Period {
	either := func(v1, v2 string) Date {
		if !o.Has(v2) {
			return ReadDate(o, v1)
		}
		date := ReadDate(o, v2)
		if o.Has(v1) && !o.Time(v1).Equal(date.Time) {
			o.Fail(v2, "disagrees with %s", v1)
		}
		return date
	}
	p := Period{either("issuanceDate", "validFrom"), either("expirationDate", "validUntil")}
	if life := p.Until.Sub(p.From.Time); life <= 0 {
		o.Fail(p.Until.Member, "is not after %s", p.From.Member)
	} else if life > maxLife {
		limit := fmt.Sprintf("%.0f seconds", maxLife.Seconds())
		if days := maxLife.Hours() / 24; days >= 1 {
			limit = fmt.Sprintf("%.0f days", days)
		}
		o.Fail(p.Until.Member, "makes it last more than %s", limit)
	}
	return p
}

// Check reports whether now lies in the period. There is no grace at its end.
func (p Period) Check(now time.Time) error {
	if p.Until.Member != "" && !now.Before(p.Until.Time) {
		return fault.New(moltrust.ErrExpired, p.Until.Member, "ended at %s", object.FormatTime(p.Until.Time))
	}
	if p.From.After(now.Add(Skew)) {
		return fault.New(moltrust.ErrNotYetValid, p.From.Member, "%s is in the future", object.FormatTime(p.From.Time))
	}
	return nil
}
