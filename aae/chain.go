package aae

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/molt-go/molt/aae/internal/standing"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

// A chain is signed from a principal down. Its lists have an entry for each link.
type chain struct {
	links    []Link
	seals    []seal
	standing []standing.Link
	tariff
	// narrows is set once each link is known to narrow the one above. From then
	// on calls share the chain, and nothing in it changes.
	narrows bool
}

func (c *chain) leaf() *Link { return &c.links[len(c.links)-1] }

var errStranger = errors.New("the issuer may not issue this link")

// authenticate checks signatures and who made them.
func (v *Verifier) authenticate(ctx context.Context, credentials []json.RawMessage) (*chain, error) {
	if v.zero() {
		return nil, deny(Unavailable, errNoVerifier)
	}
	if err := checkLength(credentials); err != nil {
		return nil, err
	}
	if c := v.seen.find(credentials); c != nil {
		if sealed, err := v.stillSealed(ctx, c); sealed || err != nil {
			return c, err
		}
	}
	return v.verifySignatures(ctx, credentials)
}

func checkLength(credentials []json.RawMessage) error {
	switch n := len(credentials); {
	case n == 0:
		return deny(CredentialMissing, nil)
	case n > artifact.MaxChainLength:
		return deny(DelegationInvalid, fmt.Errorf("the chain has %d credentials, and the most is %d", n, artifact.MaxChainLength))
	}
	return nil
}

func (v *Verifier) verifySignatures(ctx context.Context, credentials []json.RawMessage) (*chain, error) {
	c := new(chain)
	issuers, stranger := v.config.Principals, false
	// These are what the link at hand was verified with, and what it asked.
	var document *did.Document
	var refs []revocation.Ref
	artifacts, err := artifact.NewVerifier(artifact.Config{
		Clock: v.config.Clock,
		// Only those who may issue the next link have keys, so a stranger's
		// credential neither verifies nor makes this host fetch anything.
		Resolver: did.ResolverFunc(func(ctx context.Context, id string) (*did.Document, error) {
			stranger = !slices.Contains(issuers, id)
			if stranger {
				return nil, errStranger
			}
			var err error
			document, err = v.config.Resolver.Resolve(ctx, id)
			return document, err
		}),
		// The questions wait until the presenter is proven.
		Revocation: revocation.SourceFunc(func(_ context.Context, ref revocation.Ref) (revocation.Status, error) {
			refs = append(refs, ref)
			return revocation.Status{State: revocation.Unchecked}, nil
		}),
	})
	if err != nil {
		return nil, classify(err)
	}
	for i, data := range credentials {
		document, refs = nil, nil
		link, expires, err := verifyLink(ctx, artifacts, data, v.options)
		if err == nil && !slices.Contains(issuers, link.validity().Issuer) {
			// Trust must not rest on how module moltrust happens to find keys.
			stranger, err = true, errStranger
		}
		switch {
		case stranger && i == 0:
			return nil, deny(IssuerUntrusted, atLink(i, err))
		case stranger:
			return nil, deny(DelegationInvalid, atLink(i, err))
		case err != nil:
			return nil, classify(atLink(i, err))
		}
		holder := link.validity().HolderBinding
		c.links = append(c.links, link)
		c.seals = append(c.seals, newSeal(data, document, v.config.Clock(), expires))
		c.standing = append(c.standing, standing.Link{Issuer: link.validity().Issuer, Subject: holder, Refs: refs})
		issuers = []string{holder}
	}
	c.tariff = newTariff(c.links, v.config.Principals)
	return c, nil
}

func atLink(i int, err error) error { return fmt.Errorf("credentials[%d]: %w", i, err) }

// checkStanding checks that no link or party has been withdrawn, and that each
// link only narrows.
func (v *Verifier) checkStanding(ctx context.Context, c *chain, credentials []json.RawMessage) error {
	for i := range c.standing {
		if err := standing.Check(ctx, v.config.Resolver, v.config.Revocation, c.standing, i); err != nil {
			return classify(err)
		}
	}
	if c.narrows {
		return nil
	}
	for i := range c.links {
		if err := checkLink(c.links[:i], &c.links[i], v.options); err != nil {
			return deny(DelegationInvalid, atLink(i, err))
		}
	}
	c.narrows = true
	v.seen.add(credentials, c)
	return nil
}

func checkLink(above []Link, child *Link, o options) error {
	holder := child.validity().HolderBinding
	if holder == child.validity().Issuer || slices.ContainsFunc(above, func(l Link) bool { return l.validity().Issuer == holder }) {
		return fmt.Errorf("the chain is cyclic: it returns to %s", holder)
	}
	if len(above) == 0 {
		return nil
	}
	parent := &above[len(above)-1]
	if (parent.Authorization == nil) != (child.Authorization == nil) {
		// A link that stands alone would shed its parent's actions and vertical.
		return errors.New("the chain mixes embedded envelopes with those that stand alone")
	}
	if child.Authorization != nil {
		if err := artifact.CheckDelegation(*parent.Authorization, *child.Authorization); err != nil {
			return err
		}
	}
	return checkAttenuation(parent.Envelope, child.Envelope, o)
}
