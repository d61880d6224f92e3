package certchain

import (
	"errors"
	"fmt"
)

// Why a link failed. A number that its key does not own is [moltnumber.ErrWrongKey].
var (
	ErrMalformed    = errors.New("malformed")
	ErrMissing      = errors.New("missing")
	ErrUntrusted    = errors.New("untrusted")
	ErrMismatch     = errors.New("mismatch")
	ErrBadSignature = errors.New("bad signature")
	ErrNotYetValid  = errors.New("not yet valid")
	ErrExpired      = errors.New("expired")
)

// A Link is one step of a chain.
type Link string

// The links, in the order in which they are checked.
const (
	LinkNumber       Link = "number"
	LinkRegistration Link = "registration"
	LinkCarrier      Link = "carrier"
	LinkDelegation   Link = "delegation"
)

// A LinkError names the link that could not be read, issued or verified.
type LinkError struct {
	Link Link
	Err  error
}

func (e *LinkError) Error() string { return fmt.Sprintf("certchain: %s link: %v", e.Link, e.Err) }

func (e *LinkError) Unwrap() error { return e.Err }

func fail(link Link, cause error, format string, args ...any) error {
	return &LinkError{link, fmt.Errorf("%w: %s", cause, fmt.Sprintf(format, args...))}
}

// malformed blames err, if there is one, on a link.
func malformed(link Link, err error) error {
	if err == nil {
		return nil
	}
	return &LinkError{link, fmt.Errorf("%w: %w", ErrMalformed, err)}
}

// member blames err, if there is one, on a JSON member.
func member(name string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s: %w", name, err)
}

func first(errs ...error) error {
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}
