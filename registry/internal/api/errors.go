package api

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/ledger"
)

// An Error is a refusal as it is sent. The client reads it as a registry.Error.
type Error struct {
	Status  int    `json:"-"`
	Code    string `json:"error"`
	Message string `json:"message"`
	// RetryAfter is the wait that goes with a 429.
	RetryAfter time.Duration `json:"-"`
}

// Error returns the status, code and message.
func (e *Error) Error() string {
	return fmt.Sprintf("registry: %d %s: %s", e.Status, e.Code, e.Message)
}

// Means returns the error of package moltrust that a code stands for, or nil.
func Means(code string) error {
	for _, c := range causes {
		if c.Code == code {
			return c.means
		}
	}
	return nil
}

// Is reports whether target is what the refusal stands for.
func (e *Error) Is(target error) bool { return target == Means(e.Code) }

// A Cause is a kind of refusal.
type Cause struct {
	status int
	Code   string
	means  error
}

// The causes of a refusal.
var (
	Malformed       = Cause{http.StatusBadRequest, "malformed", moltrust.ErrMalformed}
	Unauthenticated = Cause{http.StatusUnauthorized, "unauthenticated", moltrust.ErrNotAuthorized}
	BadSignature    = Cause{http.StatusUnauthorized, "bad_signature", moltrust.ErrBadSignature}
	PaymentRequired = Cause{http.StatusPaymentRequired, "payment_required", nil}
	Forbidden       = Cause{http.StatusForbidden, "forbidden", moltrust.ErrNotAuthorized}
	NotFound        = Cause{http.StatusNotFound, "not_found", nil}
	WrongMethod     = Cause{http.StatusMethodNotAllowed, "method_not_allowed", nil}
	Duplicate       = Cause{http.StatusConflict, "duplicate", moltrust.ErrDuplicate}
	Conflict        = Cause{http.StatusConflict, "conflict", nil}
	NotFinal        = Cause{http.StatusConflict, "not_final", ledger.ErrNotFinal}
	Deactivated     = Cause{http.StatusGone, "deactivated", moltrust.ErrRevoked}
	TooLarge        = Cause{http.StatusRequestEntityTooLarge, "too_large", moltrust.ErrMalformed}
	Expired         = Cause{http.StatusUnprocessableEntity, "expired", moltrust.ErrExpired}
	NotYetValid     = Cause{http.StatusUnprocessableEntity, "not_yet_valid", moltrust.ErrNotYetValid}
	Revoked         = Cause{http.StatusUnprocessableEntity, "revoked", moltrust.ErrRevoked}
	Unresolvable    = Cause{http.StatusUnprocessableEntity, "unresolvable", moltrust.ErrUnresolvable}
	Unreachable     = Cause{http.StatusUnprocessableEntity, "revocation_unreachable", moltrust.ErrUnreachable}
	Rejected        = Cause{http.StatusUnprocessableEntity, "envelope_rejected", moltrust.ErrNotAuthorized}
	rateLimited     = Cause{http.StatusTooManyRequests, "rate_limited", nil}
	Unavailable     = Cause{http.StatusServiceUnavailable, "unavailable", nil}

	// causes holds those that stand for an error of moltrust or ledger. Where two stand
	// for the same, the first is the one that a verifier's error becomes.
	causes = []Cause{Malformed, BadSignature, Forbidden, Duplicate, Expired, NotYetValid, Revoked, Unresolvable, Unreachable,
		Unauthenticated, Deactivated, TooLarge, Rejected, NotFinal}
)

// Errorf returns a refusal with this cause.
func (c Cause) Errorf(format string, args ...any) error {
	return &Error{Status: c.status, Code: c.Code, Message: fmt.Sprintf(format, args...)}
}

// TooSoon returns the refusal of a call that will be taken after a wait.
func TooSoon(wait time.Duration, format string, args ...any) error {
	return &Error{Status: rateLimited.status, Code: rateLimited.Code, Message: fmt.Sprintf(format, args...), RetryAfter: wait}
}

type fault struct{ error }

// Fault marks an error as the registry's own, whatever it wraps or is wrapped in.
// Unmarked, a database error that passed through a verifier would look like the caller's.
func Fault(err error) error { return fault{err} }

// IsFault reports whether err was marked by [Fault].
func IsFault(err error) bool { return errors.As(err, new(fault)) }

func (e fault) Unwrap() error { return e.error }

// Refusal returns the answer for an error that is the caller's, or nil.
func Refusal(err error) *Error {
	if IsFault(err) {
		return nil
	}
	if own := (*Error)(nil); errors.As(err, &own) {
		return own
	}
	for _, c := range causes {
		if errors.Is(err, c.means) {
			return &Error{Status: c.status, Code: c.Code, Message: err.Error()}
		}
	}
	return nil
}

// About words the store's "no such row" and "row exists" for a caller.
func About(err error, format string, args ...any) error {
	switch {
	case errors.Is(err, store.ErrNotFound):
		return NotFound.Errorf("there is no "+format, args...)
	case errors.Is(err, store.ErrDuplicate):
		return Duplicate.Errorf("there is already a record of "+format, args...)
	}
	return err
}

// Exists tells a row that is missing from a query that failed.
func Exists(err error) (bool, error) {
	if errors.Is(err, store.ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}
