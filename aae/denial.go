package aae

import (
	"errors"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
)

// A Denial is the error of a [Verifier]. Its Decision is fit to send to the
// caller, and is all that it marshals to.
type Denial struct {
	Decision
	// Err is the cause, if there is more to say. It may name internal addresses,
	// so it is for the verifier's own log.
	Err error `json:"-"`
}

// Error returns the decision and the cause.
func (d *Denial) Error() string {
	if d.Err == nil {
		return "aae: " + d.String()
	}
	return "aae: " + d.String() + ": " + d.Err.Error()
}

// Unwrap returns the cause.
func (d *Denial) Unwrap() error { return d.Err }

// ReasonOf returns the reason behind an error of a [Verifier]: [Allowed] for
// nil, and [Unavailable] for an error that is no [*Denial].
func ReasonOf(err error) Reason {
	if err == nil {
		return Allowed
	}
	return asDenial(err).Reason
}

func asDenial(err error) *Denial {
	if d := (*Denial)(nil); errors.As(err, &d) && d != nil {
		return d
	}
	return deny(Unavailable, err)
}

func deny(reason Reason, cause error) *Denial { return &Denial{Decision{Reason: reason}, cause} }

// classify gives the reason for an error of module moltrust.
func classify(err error) *Denial {
	for _, kind := range []struct {
		err    error
		reason Reason
	}{
		{moltrust.ErrRevoked, CredentialRevoked},
		{moltrust.ErrUnreachable, RevocationUnreachable},
		{did.ErrNotFound, SignatureInvalid},
		{moltrust.ErrUnresolvable, Unavailable},
		{moltrust.ErrBadSignature, SignatureInvalid},
		{moltrust.ErrExpired, CredentialExpired},
		{moltrust.ErrNotYetValid, NotYetValid},
		{moltrust.ErrMalformed, Malformed},
	} {
		if errors.Is(err, kind.err) {
			return deny(kind.reason, err)
		}
	}
	return deny(Unavailable, err)
}
