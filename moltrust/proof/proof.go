// Package proof signs and verifies any JSON object as MolTrust does. Begin with
// [Sign] and [Verify]. For the specification's own artifacts use package
// artifact, which also checks their schema, time and revocation.
//
// The default is the proof of §2.1: an Ed25519 signature, in base58btc
// multibase, over the RFC 8785 form of the object without its proof. Its type
// reads Ed25519Signature2020, but it is not the W3C suite of that name, which
// signs RDF. The proof's own members are unsigned, and nothing here trusts them.
// [WithDataIntegrity] chooses W3C eddsa-jcs-2022, which other libraries verify.
//
// A signature says nothing about what kind of object it covers. Give each kind
// a type member, and check it in the payload.
//
// # Verifying with Digital Bazaar's libraries
//
// The npm package @digitalbazaar/vc verifies a credential that has an eddsa-jcs-2022
// proof, and vc-bitstring-status-list reads its bit in a registry's status list,
// which always has that proof. The program e2e/npm/w3c/verify.mjs does both. Mind
// these points:
//
//   - Pass verifyMatchingIssuers: false, since the registry signs the list for every
//     issuer. Then check yourself that the list is the registry's.
//   - A revoked credential is still "verified". The bit is in "status".
//   - The libraries do not look at a key's "revoked" or a document's "deactivated",
//     so have your document loader refuse such keys.
//   - W3C wants an id to be a URL, so write a reserved id as urn:uuid:ID.
package proof

import (
	"context"
	"time"

	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/object"
	"github.com/molt-go/molt/moltrust/internal/signing"
)

// An Option changes how an object is signed or verified.
type Option struct{ apply func(*config) }

type config struct {
	member        string
	dataIntegrity bool
	clock         func() time.Time
	received      time.Time
}

func configure(opts []Option) config {
	c := config{member: signing.Member}
	for _, opt := range opts {
		if opt.apply != nil {
			opt.apply(&c)
		}
	}
	if c.clock == nil {
		c.clock = time.Now
	}
	return c
}

// WithMember names the member that holds the proof. The default is "proof".
func WithMember(name string) Option { return Option{func(c *config) { c.member = name }} }

// WithDataIntegrity signs with eddsa-jcs-2022. [Verify] always accepts both.
func WithDataIntegrity() Option { return Option{func(c *config) { c.dataIntegrity = true }} }

// WithClock sets the clock for a proof's created and expires members. The
// default is [time.Now].
func WithClock(now func() time.Time) Option { return Option{func(c *config) { c.clock = now }} }

// WithReceivedAt tells [Verify] when you received the object, by your own
// records, so that a key revoked since then still verifies it.
func WithReceivedAt(t time.Time) Option { return Option{func(c *config) { c.received = t }} }

// Sign returns a JSON object with a proof added, in RFC 8785 form. It refuses
// a number that this form would round.
func Sign(signer *did.Signer, data []byte, opts ...Option) ([]byte, error) {
	c := configure(opts)
	o, err := object.ParseExact(data)
	if err != nil {
		return nil, err
	}
	return signing.Sign(signer, o, c.member, c.dataIntegrity, c.clock())
}

// Verify checks that an assertion key of the DID signer signed data. It returns
// the signed payload: the object without its proof, in RFC 8785 form. Read your
// values from that, and not from data.
func Verify(ctx context.Context, r did.Resolver, signer string, data []byte, opts ...Option) ([]byte, error) {
	c := configure(opts)
	o, err := object.Parse(data)
	if err != nil {
		return nil, err
	}
	sig := signing.Read(o, c.member)
	if err := o.Err(); err != nil {
		return nil, err
	}
	if err := sig.Verify(ctx, r, signer, c.clock(), c.received); err != nil {
		return nil, err
	}
	return o.Without(c.member), nil
}
