// Package standing is the one place where both envelope forms decide whether a
// link that is well signed has since been withdrawn. Begin with [Check].
package standing

import (
	"context"
	"errors"
	"fmt"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

// A Link is an envelope whose issuer's signature has verified, which shows that
// the issuer is not deactivated.
type Link struct {
	Issuer, Subject string
	// Refs are the questions about the envelope itself.
	Refs []revocation.Ref
}

// Check returns nil if link i of a chain, which runs from the root down, still
// stands. Checking each link covers every envelope and every party once. The
// error is [moltrust.ErrRevoked], or says why there is no answer.
func Check(ctx context.Context, r did.Resolver, source revocation.Source, chain []Link, i int) error {
	link := &chain[i]
	for _, ref := range link.Refs {
		if _, err := revocation.Check(ctx, source, ref); err != nil {
			return err
		}
	}
	parties := []string{link.Subject, link.Issuer}
	if i > 0 {
		parties = parties[:1] // the issuer is the subject of the link above
	}
	for _, id := range parties {
		if _, err := revocation.Check(ctx, source, revocation.Ref{Issuer: id}); err != nil {
			return err
		}
	}
	if i < len(chain)-1 {
		return nil // the subject has signed the link below
	}
	return checkActive(ctx, r, link.Subject)
}

// checkActive lets a DID pass that has no document, since a host may have proven
// its holder by other means.
func checkActive(ctx context.Context, r did.Resolver, id string) error {
	switch doc, err := did.Resolve(ctx, r, id); {
	case errors.Is(err, did.ErrNotFound):
		return nil
	case err != nil:
		return err
	case doc.Deactivated:
		return fmt.Errorf("%w: %s is deactivated", moltrust.ErrRevoked, id)
	}
	return nil
}
