package registry

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/registry/internal/store"
)

var (
	// ErrNotFound means that the registry does not know what was asked for.
	ErrNotFound = errors.New("registry: not found")
	// ErrUnavailable means that the registry could not be reached, or answered
	// with a 5xx status. Trying again may help.
	ErrUnavailable = errors.New("registry: unavailable")
)

// An Error is a registry's refusal. With [errors.Is] it matches [ErrNotFound],
// [ErrUnavailable], or the error of package moltrust that its code stands for,
// such as moltrust.ErrDuplicate. A deactivated DID is moltrust.ErrRevoked.
type Error struct {
	// Status is the HTTP status.
	Status int `json:"-"`
	// Code is one of those listed in the OpenAPI file, such as "duplicate".
	Code string `json:"error"`
	// Message names the cause, for people.
	Message string `json:"message"`
}

// Error returns the status, code and message.
func (e *Error) Error() string {
	return fmt.Sprintf("registry: %d %s: %s", e.Status, e.Code, e.Message)
}

// Is reports whether target is what the refusal stands for.
func (e *Error) Is(target error) bool {
	switch {
	case e.Status == http.StatusNotFound:
		return target == ErrNotFound
	case e.Status >= http.StatusInternalServerError:
		return target == ErrUnavailable
	}
	for _, c := range causes {
		if c.code == e.Code {
			return target == c.means
		}
	}
	return false
}

// A cause is a kind of refusal.
type cause struct {
	status int
	code   string
	means  error
}

var (
	malformed       = cause{http.StatusBadRequest, "malformed", moltrust.ErrMalformed}
	unauthenticated = cause{http.StatusUnauthorized, "unauthenticated", moltrust.ErrNotAuthorized}
	badSignature    = cause{http.StatusUnauthorized, "bad_signature", moltrust.ErrBadSignature}
	forbidden       = cause{http.StatusForbidden, "forbidden", moltrust.ErrNotAuthorized}
	notFound        = cause{http.StatusNotFound, "not_found", ErrNotFound}
	wrongMethod     = cause{http.StatusMethodNotAllowed, "method_not_allowed", nil}
	duplicate       = cause{http.StatusConflict, "duplicate", moltrust.ErrDuplicate}
	conflict        = cause{http.StatusConflict, "conflict", nil}
	deactivated     = cause{http.StatusGone, "deactivated", moltrust.ErrRevoked}
	tooLarge        = cause{http.StatusRequestEntityTooLarge, "too_large", moltrust.ErrMalformed}
	expired         = cause{http.StatusUnprocessableEntity, "expired", moltrust.ErrExpired}
	notYetValid     = cause{http.StatusUnprocessableEntity, "not_yet_valid", moltrust.ErrNotYetValid}
	revoked         = cause{http.StatusUnprocessableEntity, "revoked", moltrust.ErrRevoked}
	unresolvable    = cause{http.StatusUnprocessableEntity, "unresolvable", moltrust.ErrUnresolvable}
	unreachable     = cause{http.StatusUnprocessableEntity, "revocation_unreachable", moltrust.ErrUnreachable}
	rejected        = cause{http.StatusUnprocessableEntity, "envelope_rejected", moltrust.ErrNotAuthorized}
	rateLimited     = cause{http.StatusTooManyRequests, "rate_limited", nil}
	unavailable     = cause{http.StatusServiceUnavailable, "unavailable", ErrUnavailable}

	// causes holds those that stand for an error of moltrust. Where two stand
	// for the same, the first is the one that a verifier's error becomes.
	causes = []cause{malformed, badSignature, forbidden, duplicate, expired, notYetValid, revoked, unresolvable, unreachable,
		unauthenticated, deactivated, tooLarge, rejected}
)

func (c cause) errorf(format string, args ...any) error {
	return &Error{Status: c.status, Code: c.code, Message: fmt.Sprintf(format, args...)}
}

// An ownFault is the registry's, whatever it wraps or is wrapped in. Unmarked,
// a database error that passed through a verifier would look like the caller's.
type ownFault struct{ error }

func (e ownFault) Unwrap() error { return e.error }

// refusal returns the answer for an error that is the caller's, or nil.
func refusal(err error) *Error {
	if errors.As(err, new(ownFault)) {
		return nil
	}
	if own := (*Error)(nil); errors.As(err, &own) {
		return own
	}
	for _, c := range causes {
		if errors.Is(err, c.means) {
			return &Error{Status: c.status, Code: c.code, Message: err.Error()}
		}
	}
	return nil
}

// about words the store's "no such row" and "row exists" for a caller.
func about(err error, format string, args ...any) error {
	switch {
	case errors.Is(err, store.ErrNotFound):
		return notFound.errorf("there is no "+format, args...)
	case errors.Is(err, store.ErrDuplicate):
		return duplicate.errorf("there is already a record of "+format, args...)
	}
	return err
}

// exists tells a row that is missing from a query that failed.
func exists(err error) (bool, error) {
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}
