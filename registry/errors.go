package registry

import (
	"errors"
	"fmt"
	"net/http"

	"github.com/molt-go/molt/registry/internal/api"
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
	return target == api.Means(e.Code)
}

// malformed is the refusal that the registry would give, for input that the client does not even send.
func malformed(format string, args ...any) error {
	return &Error{Status: http.StatusBadRequest, Code: api.Malformed.Code, Message: fmt.Sprintf(format, args...)}
}
