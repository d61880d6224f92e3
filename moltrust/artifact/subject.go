package artifact

import (
	"context"
	"slices"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
	"github.com/molt-go/molt/moltrust/internal/object"
)

// WithSubjectCheck has the issuer verify a credential's subject before it signs (§7.1).
// The subject's DID must resolve by r within ctx, be active, and have a key in force with
// which it can prove itself. That catches a mistyped or retired DID. To learn that the
// DID is your counterpart's, use [Verifier.VerifyResponse].
//
// The option changes nothing for an artifact that is no credential.
func WithSubjectCheck(ctx context.Context, r did.Resolver) Option {
	return Option{func(i *issuer) {
		i.checkSubject = func(id string) error { return checkSubject(ctx, r, id) }
	}}
}

func checkSubject(ctx context.Context, r did.Resolver, id string) error {
	document, err := did.Resolve(ctx, r, id)
	if err != nil {
		return err
	}
	if document.Deactivated {
		return fault.New(moltrust.ErrRevoked, "", "%s is deactivated", id)
	}
	canProveItself := slices.ContainsFunc(document.Keys, func(key did.Key) bool {
		_, err := document.Key(key.ID, did.Authentication)
		return err == nil
	})
	if !canProveItself {
		return fault.New(moltrust.ErrUnresolvable, "", "%s has no authentication key in force", id)
	}
	return nil
}

// verifySubject applies [WithSubjectCheck] to an artifact that is about to be signed.
func (i *issuer) verifySubject(o *object.Object) error {
	if i.checkSubject == nil || !o.Has(subjectMember) {
		return nil
	}
	id := o.Object(subjectMember).String("id")
	if err := o.Err(); err != nil {
		return err
	}
	if err := i.checkSubject(id); err != nil {
		return fault.At(subjectMember+".id", err)
	}
	return nil
}
