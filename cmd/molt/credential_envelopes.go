package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
)

// verifyEnvelopes verifies a chain as a gate would that trusts its first issuer.
func (f *verifierFlags) verifyEnvelopes(cmd *cobra.Command, data []byte) (report artifact.Report, err error) {
	if !f.receivedAt.IsZero() {
		return report, usagef("--received-at does not apply to a chain of envelopes, which counts only while its keys are in force")
	}
	config := aae.Config{Clock: f.at.orNow}
	config.Supervision, _ = cmd.Flags().GetBool("supervised")
	config.Widening, _ = cmd.Flags().GetBool("allow-widening")
	if config.Resolver, config.Revocation, err = f.trust(cmd); err != nil {
		return report, err
	}
	credentials, err := splitCredentials(data)
	if err != nil {
		return report, err
	}
	principal := claimedIssuer(credentials[0])
	if did.Check(principal) != nil {
		return report, malformedFile(errors.New("the first of its credentials names no DID as its issuer"))
	}
	if !bytes.Contains(data, []byte(`"mandate"`)) {
		return report, malformedFile(errors.New("its credentials hold no envelope; 'molt credential verify-chain' decides on such a chain"))
	}
	config.Principals = []string{principal}
	v, err := aae.NewVerifier(config)
	if err != nil {
		return report, err
	}
	links, err := v.VerifyChain(cmd.Context(), credentials)
	if err != nil {
		return report, withKind(err)
	}
	return f.reportEnvelopes(links), nil
}

// withKind gives a denial a kind of failure that --json can name, if it has none.
func withKind(denial error) error {
	kind := moltrust.ErrNotAuthorized
	switch reason := aae.ReasonOf(denial); {
	case errors.As(denial, new(*moltrust.Error)), errors.Is(denial, context.Canceled):
		return denial
	case reason == aae.Malformed:
		kind = moltrust.ErrMalformed
	case reason == aae.CredentialExpired:
		kind = moltrust.ErrExpired
	case reason == aae.NotYetValid:
		kind = moltrust.ErrNotYetValid
	case reason == aae.CredentialRevoked:
		kind = moltrust.ErrRevoked
	}
	return &moltrust.Error{Kind: kind, Err: denial}
}

func (f *verifierFlags) reportEnvelopes(links []aae.Link) artifact.Report {
	report := artifact.Report{Kind: "AgentAuthorizationEnvelope", ID: links[len(links)-1].ID}
	for _, link := range links {
		v := link.Envelope.Terms().Validity
		report.Proven = append(report.Proven, fmt.Sprintf("%s signed the envelope %s for %s", v.Issuer, link.ID, v.HolderBinding))
	}
	report.Proven = append(report.Proven, "every envelope is in force at "+f.at.orNow().UTC().Format(time.RFC3339))
	report.NotChecked = []string{
		"whether " + links[0].Envelope.Terms().Validity.Issuer + " is a principal to trust",
		"whether the presenter is the holder",
		"whether it allows a given request, which 'molt aae eval' decides, and how much of a budget is left",
	}
	if len(links) > 1 {
		report.Proven = append(report.Proven, "each envelope is one that its parent may delegate")
	}
	if f.skip {
		report.NotChecked = append(report.NotChecked, "whether an envelope is revoked")
	} else {
		report.Proven = append(report.Proven, "no envelope is revoked, by the revocation source")
	}
	return report
}
