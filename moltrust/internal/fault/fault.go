// Package fault builds the module's errors so that each has exactly one kind.
package fault

import (
	"errors"
	"fmt"
	"strings"

	"github.com/molt-go/molt/moltrust"
)

// New returns an error of a kind about a member.
func New(kind error, member, format string, args ...any) error {
	return &moltrust.Error{Kind: kind, Member: member, Err: fmt.Errorf(format, args...)}
}

// Malformed is New for the most common kind.
func Malformed(member, format string, args ...any) error {
	return New(moltrust.ErrMalformed, member, format, args...)
}

// Wrap gives err a new kind. A kind that err already has stays in the text but
// no longer matches: a malformed DID document makes a credential unresolvable,
// not malformed.
func Wrap(kind error, subject string, err error) error {
	cause := err
	if inner := (*moltrust.Error)(nil); errors.As(err, &inner) {
		cause = inner.Err
	}
	text := strings.TrimPrefix(err.Error(), kind.Error()+": ")
	if !strings.HasPrefix(text, subject) {
		text = subject + ": " + text
	}
	return &moltrust.Error{Kind: kind, Err: &retold{text, cause}}
}

type retold struct {
	text  string
	cause error
}

func (r *retold) Error() string { return r.text }
func (r *retold) Unwrap() error { return r.cause }

// At places err under member. An error without a kind becomes malformed.
func At(member string, err error) error {
	if err == nil {
		return nil
	}
	var inner *moltrust.Error
	if !errors.As(err, &inner) {
		return &moltrust.Error{Kind: moltrust.ErrMalformed, Member: member, Err: err}
	}
	return &moltrust.Error{Kind: inner.Kind, Member: Join(member, inner.Member), Err: inner.Err}
}

// Join joins two parts of a member's path.
func Join(parent, child string) string {
	if parent == "" || child == "" {
		return parent + child
	}
	return parent + "." + child
}
