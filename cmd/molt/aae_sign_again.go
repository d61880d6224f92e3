package main

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
)

func aaeSignAgainVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "sign-again --key FILE CHAIN [--trust-old-key KEY | --confirm DIGEST]",
		Short: "Sign your envelope again after a key rotation, and keep what it has spent",
		Long: `Sign your link of a chain again with your present key, and print the chain. The link
keeps its id, terms and end, so gates keep what it has spent. A new 'molt aae issue'
would start a new budget. A link that is altered, revoked or ended is refused.

The old signature shows that the terms are yours only if nobody else had the old key.
If that is so, name the key with --trust-old-key. If it may have been stolen, run this
with neither flag: it signs nothing, and shows the link and its digest. Compare all of it
with your own records, and then give the digest as --confirm. A copy with another id,
holder or end is a second budget. If you kept the link, take the digest from your copy.

The other links stay as they are. Those above yours must verify, so if several issuers
have new keys, the principal goes first. Those below are not checked, and work again
under the new signature. Each sub-agent's file has a copy of your link, so run this on each.`,
		Example: `  molt aae sign-again --key next.key --trust-old-key alice.key agent.json > agent-next.json`,
		Args:    cobra.ExactArgs(1),
	}
	f := signAgainFlags{who: addSignerFlags(cmd, addRegistryFlags(cmd))}
	cmd.Flags().StringVar(&f.oldKey, "trust-old-key", "", "your earlier `KEY`, public or as a file, which nobody else has ever had")
	cmd.Flags().StringVar(&f.confirm, "confirm", "", "the `DIGEST` of the link, which you have compared with your own records")
	cmd.MarkFlagsMutuallyExclusive("trust-old-key", "confirm")
	refuseRepeats(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := refuseEmptyFlags(cmd, "trust-old-key", "confirm"); err != nil {
			return err
		}
		chain, _, err := readHeldChain(cmd, args[0])
		if err != nil {
			return err
		}
		switch err := f.signAgain(cmd, chain); {
		case errors.Is(err, moltrust.ErrUnreachable):
			return fmt.Errorf("%w; %s", err, privateAddressHint)
		case err != nil:
			return withResolverHint(withRegistryHint(err))
		}
		data, err := json.Marshal(chain)
		if err != nil {
			return err
		}
		return printArtifact(cmd, data)
	}
	return cmd
}

type signAgainFlags struct {
	who             *signerFlags
	oldKey, confirm string
}

// signAgain replaces the signer's link of a chain.
func (f *signAgainFlags) signAgain(cmd *cobra.Command, chain []json.RawMessage) error {
	signer, document, err := f.issuer(cmd)
	if err != nil {
		return err
	}
	i := slices.IndexFunc(chain, func(link json.RawMessage) bool { return claimedIssuer(link) == signer.DID() })
	if i < 0 {
		return fmt.Errorf("%s signs for %s, which issued no link of this chain", f.who.key, signer.DID())
	}
	everyKey := keysAt(document, time.Unix(0, 0)) // No key had been replaced by then.
	link, err := f.verifyDownTo(cmd, chain[:i+1], everyKey)
	if err != nil {
		return fmt.Errorf("nothing was signed, since the chain does not hold down to your link, credentials[%d]: %w", i, err)
	}
	out := cmd.ErrOrStderr()
	// Another key that is still in force does not count, since it may be about to go.
	presentKey := withKeysInForce(document, func(key did.Key) bool { return key.ID == signer.KeyID() })
	if signedUnder(cmd.Context(), presentKey, chain[i]) {
		fmt.Fprintf(out, "your present key has signed %s already, so nothing has changed\n", printable(link.ID))
		return nil
	}
	if memberAt(chain[i], "proof", "expires") != nil {
		return errors.New("its proof has an end of its own, which a new signature would lose")
	}
	// Exactly the bytes that the old key signed are shown and signed.
	payload, err := proof.Verify(cmd.Context(), did.NewStatic(everyKey), signer.DID(), chain[i])
	if err != nil {
		return err
	}
	shown, err := json.MarshalIndent(json.RawMessage(payload), "", "  ")
	if err != nil {
		return err
	}
	fmt.Fprintln(out, printable(string(shown)))
	if err := f.checkVouchedFor(cmd.Context(), everyKey, chain[i], payload); err != nil {
		return err
	}
	var opts []proof.Option
	if textAt(chain[i], "proof", "type") == "DataIntegrityProof" {
		opts = append(opts, proof.WithDataIntegrity())
	}
	if chain[i], err = proof.Sign(signer, payload, opts...); err != nil {
		return err
	}
	fmt.Fprintf(out, "signed %s again for %s, until %s; it keeps what it has spent\n",
		printable(link.ID), link.Envelope.Terms().Validity.HolderBinding, link.Envelope.End().Format(time.RFC3339))
	if i < len(chain)-1 {
		fmt.Fprintln(out, "the links below yours are unchanged, and were not checked")
	}
	return nil
}

// issuer returns the signer and its DID's document, which lists the earlier keys.
func (f *signAgainFlags) issuer(cmd *cobra.Command) (*did.Signer, *did.Document, error) {
	key, err := f.who.load(cmd)
	if err != nil {
		return nil, nil, err
	}
	if len(key.accounts) > 0 {
		if err := f.who.useRegistry(key); err != nil {
			return nil, nil, err
		}
	}
	signer, err := f.who.identify(cmd, key)
	if err != nil {
		return nil, nil, err
	}
	document, err := f.who.currentDocument(cmd, key, signer.DID())
	if err != nil {
		return nil, nil, err
	}
	if document == nil {
		return nil, nil, usagef("the earlier keys of %s are unknown: give its document as --issuer, or its DID as --issuer with --registry-url", signer.DID())
	}
	signer, err = key.signerIn(document)
	return signer, document, err
}

// verifyDownTo verifies a chain as a gate would have before its last issuer's rotation, and returns the last link.
func (f *signAgainFlags) verifyDownTo(cmd *cobra.Command, chain []json.RawMessage, everyKey *did.Document) (aae.Link, error) {
	sources := verifierFlags{resolverFlags: f.who.sources, online: true}
	resolver, revocations, err := sources.trust(cmd)
	if err != nil {
		return aae.Link{}, err
	}
	peeked, err := aae.PeekChain(chain, aae.WithSupervision(), aae.WithWidening())
	if err != nil {
		return aae.Link{}, err
	}
	// An envelope that has yet to begin needs the new signature too.
	at := time.Now()
	if start := peeked[len(chain)-1].Envelope.Terms().Validity.IssuedAt; at.Before(start) {
		at = start
	}
	verifier, err := aae.NewVerifier(aae.Config{
		Principals: []string{claimedIssuer(chain[0])},
		Resolver:   did.Multi(did.NewStatic(everyKey), resolver),
		Revocation: revocations,
		Clock:      func() time.Time { return at },
		// Each gate decides these for itself.
		Supervision: true, Widening: true,
	})
	if err != nil {
		return aae.Link{}, err
	}
	links, err := verifier.VerifyChain(cmd.Context(), chain)
	if err != nil {
		return aae.Link{}, err
	}
	return links[len(links)-1], nil
}

// checkVouchedFor needs the issuer's word for the old key, or for this very link. Nothing
// in a link tells it from one that the thief of that key has made and backdated.
func (f *signAgainFlags) checkVouchedFor(ctx context.Context, everyKey *did.Document, link, payload []byte) error {
	sum := sha256.Sum256(payload)
	digest := hex.EncodeToString(sum[:])
	switch {
	case f.confirm == digest:
		return nil
	case f.confirm != "":
		return errors.New("nothing was signed, since this is not the link that --confirm names")
	case f.oldKey == "":
		return fmt.Errorf("nothing was signed yet. An earlier key of yours signed the link above, but a thief of that key could have too.\n"+
			"If nobody else ever had the key, name it with --trust-old-key.\n"+
			"Otherwise compare all of it with your own records, above all the id, the holder and the end, and then add --confirm %s", digest)
	}
	old, err := publicKey(f.oldKey)
	if err != nil {
		return fmt.Errorf("--trust-old-key: %w", err)
	}
	trusted := withKeysInForce(everyKey, func(key did.Key) bool { return key.Public.Equal(old.Ed25519()) })
	if !signedUnder(ctx, trusted, link) {
		return fmt.Errorf("nothing was signed, since the link is signed by %s, which is not the key of --trust-old-key",
			printable(textAt(link, "proof", "verificationMethod")))
	}
	return nil
}

// signedUnder reports whether a key that is in force in the document signed the credential.
func signedUnder(ctx context.Context, document *did.Document, credential []byte) bool {
	_, err := proof.Verify(ctx, did.NewStatic(document), document.ID, credential)
	return err == nil
}
