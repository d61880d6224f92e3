package moltrust

import (
	"errors"
	"fmt"
	"strings"
)

// The kinds of failure. An error from this module's verifiers matches exactly
// one of them with [errors.Is].
var (
	// ErrMalformed is a fault of syntax, schema, size or lifetime.
	ErrMalformed = errors.New("malformed")
	// ErrBadSignature is a signature that does not verify, or a signer that
	// has no right to sign: a stranger's key, a revoked key, a deactivated DID.
	ErrBadSignature = errors.New("bad signature")
	// ErrExpired means that the time of validity has passed.
	ErrExpired = errors.New("expired")
	// ErrNotYetValid means that the artifact is dated more than 30 s ahead.
	ErrNotYetValid = errors.New("not yet valid")
	// ErrRevoked means that a revocation source lists the artifact, a signer or a party.
	ErrRevoked = errors.New("revoked")
	// ErrUnreachable means that the revocation source gave no usable answer.
	ErrUnreachable = errors.New("revocation status unreachable")
	// ErrUnresolvable means that a DID's document could not be had.
	ErrUnresolvable = errors.New("unresolvable DID")
	// ErrNotAuthorized means that credentials do not grant what was asked.
	ErrNotAuthorized = errors.New("not authorized")
	// ErrDuplicate means that an id has been accepted before.
	ErrDuplicate = errors.New("duplicate id")
)

// Error says what kind of failure occurred, and where.
type Error struct {
	// Kind is one of this package's sentinel errors.
	Kind error
	// Member is the path of the JSON member at fault, such as
	// "credentialSubject.vertical". It is empty if no one member is.
	Member string
	// Err is the cause.
	Err error
}

// Error returns "kind: member: cause", without the parts that are absent.
func (e *Error) Error() string {
	text := "moltrust"
	if e.Kind != nil {
		text = e.Kind.Error()
	}
	// The sender chose some of the names, and this text ends up in logs.
	if len(e.Member) > 200 || strings.ContainsFunc(e.Member, func(r rune) bool { return r < ' ' || r > '~' }) {
		text += fmt.Sprintf(": %.200q", e.Member)
	} else if e.Member != "" {
		text += ": " + e.Member
	}
	if e.Err != nil {
		text += ": " + e.Err.Error()
	}
	return text
}

// Is reports whether target is the error's kind.
func (e *Error) Is(target error) bool { return target == e.Kind }

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Err }
