package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/proof"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
)

// uuidArgument tells the id of a credential or proof from the name of a file.
var uuidArgument = regexp.MustCompile(`^(urn:uuid:)?[[:xdigit:]]{8}(-[[:xdigit:]]{4}){3}-[[:xdigit:]]{12}$`)

const revocationReasons = "issuer_revocation, key_compromise, subject_request, policy_violation, superseded or expiry_acceleration"

func revokeVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "revoke --key FILE {CREDENTIAL | ID}",
		Short: "Revoke a credential that you issued, at a registry",
		Long: `Revoke a credential that you issued, at a registry. This cannot be undone, and running
it again changes nothing. Verifiers see it once their cache runs out, within a minute by default.

CREDENTIAL is a file, or "-", with a credential of any kind. Of a chain, the link that you
issued is revoked. The credential's terms are not sent. An ID will do if it was reserved,
or is that of an endorsement that was submitted.

If the credential tells verifiers to ask somewhere else, this fails: revoke it there too.`,
		Example: "  molt credential revoke --key principal.key credential.json",
		Args:    cobra.ExactArgs(1),
	}
	who := addSignerFlags(cmd, addRegistryFlags(cmd))
	why := cmd.Flags().String("reason", string(revocation.IssuerRevocation), "the public `REASON`: "+revocationReasons)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		reason := revocation.Reason(*why)
		if !reason.Known() {
			return usagef("--reason is %s", revocationReasons)
		}
		m, err := who.connect(cmd)
		if err != nil {
			return err
		}
		id := args[0]
		if uuidArgument.MatchString(id) {
			err = m.revokeID(cmd.Context(), id, reason)
		} else {
			id, err = m.revokeFile(cmd, who.sources, args[0], reason)
		}
		if err != nil {
			return m.explain(err)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), printable("revoked "+id))
		return err
	}
	return cmd
}

func (m *member) revokeID(ctx context.Context, id string, reason revocation.Reason) error {
	err := m.client.RevokeID(ctx, m.signer, id, reason)
	if errors.Is(err, registry.ErrNotFound) {
		return fmt.Errorf("%w; give the credential's file in place of its id", err)
	}
	return err
}

// revokeFile revokes the credential in a file that the member issued, and returns its id.
func (m *member) revokeFile(cmd *cobra.Command, sources *resolverFlags, path string, reason revocation.Reason) (string, error) {
	credentials, err := readCredentials(cmd, path)
	if err != nil {
		return "", err
	}
	// A reservation is unsigned, so a holder could pass one off as its credential.
	if textAt(credentials[0], "revocation_endpoint") != "" && memberAt(credentials[0], "proof") == nil {
		return "", fmt.Errorf("%s is a reservation: give the credential, or the reservation's id", path)
	}
	var issuers []string
	for _, credential := range credentials {
		issuers = append(issuers, claimedIssuer(credential))
	}
	if slices.Contains(issuers, "") {
		return "", fmt.Errorf("%s holds no credential: it names no issuer", path)
	}
	i := slices.Index(issuers, m.signer.DID())
	switch {
	case i < 0:
		return "", fmt.Errorf("%s was issued by %s, and only an issuer revokes; %s signs for %s, unless --issuer names another DID",
			path, strings.Join(issuers, " and "), m.path, m.signer.DID())
	case slices.Contains(issuers[i+1:], m.signer.DID()):
		return "", fmt.Errorf("%s holds several credentials of yours, so it is no chain: revoke them one by one", path)
	}
	resolver, err := sources.resolver(cmd)
	if err != nil {
		return "", err
	}
	if err := m.checkOwnSignature(cmd.Context(), resolver, credentials[i]); err != nil {
		return "", err
	}
	if err := m.client.Revoke(cmd.Context(), m.signer, credentials[i], reason); err != nil {
		return "", err
	}
	claims := unverifiedClaims(credentials[i])
	switch places := statusPlaces(claims); {
	case len(places) == 0:
		fmt.Fprintf(cmd.ErrOrStderr(), "The credential does not name %s, so only verifiers that ask this registry learn of the revocation.\n", m.url)
	case !slices.ContainsFunc(places, m.answersAt):
		return "", fmt.Errorf("%s has the revocation, but the credential tells verifiers to ask %q: revoke it there too, with --registry-url if that is a registry", m.url, places[0])
	}
	return textAt(claims, "id"), nil
}

// checkOwnSignature refuses a copy whose id its holder has changed, since revoking
// that would leave the real credential in force. A key that has been replaced counts too.
func (m *member) checkOwnSignature(ctx context.Context, resolver did.Resolver, credential []byte) error {
	document, err := did.Resolve(ctx, did.Multi(resolver, did.NewStatic(m.document)), m.signer.DID())
	if err != nil {
		return err
	}
	keys := withKeysInForce(document, func(did.Key) bool { return true })
	if bytes.HasPrefix(credential, []byte("{")) {
		_, err = proof.Verify(ctx, did.NewStatic(keys), keys.ID, credential)
	} else {
		err = verifyCompactJWS(keys, credential)
	}
	// A proof's own end is checked only after its signature.
	if err != nil && !errors.Is(err, moltrust.ErrExpired) {
		return fmt.Errorf("the credential is not as you signed it, so nothing was revoked; give your own copy: %w", err)
	}
	return nil
}

func verifyCompactJWS(document *did.Document, token []byte) error {
	dot := max(bytes.LastIndexByte(token, '.'), 0)
	signature, _ := base64.RawURLEncoding.DecodeString(string(token[dot+1:])) // What does not decode does not verify.
	if !slices.ContainsFunc(document.Keys, func(k did.Key) bool { return ed25519.Verify(k.Public, token[:dot], signature) }) {
		return moltrust.ErrBadSignature
	}
	return nil
}

// answersAt reports whether a URL is one of the revocation routes of the member's registry.
// The scheme may differ, since an envelope can name nothing but HTTPS.
func (m *member) answersAt(place string) bool {
	_, own, _ := strings.Cut(strings.ToLower(m.url), "://")
	_, named, _ := strings.Cut(strings.ToLower(place), "://")
	return strings.HasPrefix(named, own+"/revocation/")
}
