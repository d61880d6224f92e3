package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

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
or is that of an endorsement that was submitted.`,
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
			id, err = m.revokeFile(cmd, args[0], reason)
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
func (m *member) revokeFile(cmd *cobra.Command, path string, reason revocation.Reason) (string, error) {
	credentials, err := readCredentials(cmd, path)
	if err != nil {
		return "", err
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
	if err := m.client.Revoke(cmd.Context(), m.signer, credentials[i], reason); err != nil {
		return "", err
	}
	claims := unverifiedClaims(credentials[i])
	if _, address, _ := strings.Cut(m.url, "://"); !bytes.Contains(claims, []byte(address+"/revocation/")) {
		fmt.Fprintf(cmd.ErrOrStderr(), "The credential does not name %s, so only verifiers that ask this registry learn of the revocation.\n", m.url)
	}
	var named struct {
		ID string `json:"id"`
	}
	err = json.Unmarshal(claims, &named)
	return named.ID, err
}
