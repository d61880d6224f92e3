package main

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/registry"
)

func submitProofVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "submit {--registry-url URL | --key FILE} PROOF",
		Short: "Give a proof to a registry, and print its id",
		Long: `Give a proof to a registry, where it counts towards both parties' scores, and print its id.
Both parties have to be registered there. Anyone may submit it, within 72 hours of its time,
and submitting it again changes nothing. --key serves only to find your registry.`,
		Example: "  molt proof submit --registry-url http://127.0.0.1:8090 proof.json",
		Args:    cobra.ExactArgs(1),
	}
	who := addOptionalSignerFlags(cmd, addRegistryFlags(cmd))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := who.registryClient(cmd)
		if err != nil {
			return err
		}
		proof, id, err := readProof(cmd, args[0])
		if err != nil {
			return err
		}
		if isProposal(proof) {
			return fmt.Errorf("%s is only a proposal: %s", args[0], proposalHint)
		}
		switch err := client.SubmitProof(cmd.Context(), proof); {
		case errors.Is(err, moltrust.ErrDuplicate):
			if err := checkOnRecord(cmd.Context(), client, proof); err != nil {
				return withRegistryHint(err)
			}
			fmt.Fprintln(cmd.ErrOrStderr(), "The registry has this proof already.")
		case errors.Is(err, moltrust.ErrUnresolvable), errors.Is(err, registry.ErrNotFound):
			return fmt.Errorf("%w; both parties have to run 'molt did register' at this registry first", err)
		case err != nil:
			return withRegistryHint(err)
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), printable(id))
		return err
	}
	return cmd
}

// checkOnRecord tells a proof that was submitted before from another that has the same id.
func checkOnRecord(ctx context.Context, client *registry.Client, proof []byte) error {
	v, err := proofVerifier(client)
	if err != nil {
		return err
	}
	verified, err := v.VerifyInteraction(ctx, proof)
	if err != nil {
		return err
	}
	ours := verified.Claims()
	for stored, err := range client.Proofs(ctx, ours.Initiator.DID) {
		if err != nil {
			return err
		}
		theirs := stored.Claims()
		if theirs.ID != ours.ID || theirs.Initiator.DID != ours.Initiator.DID || theirs.Responder.DID != ours.Responder.DID {
			continue
		}
		if !sameInteraction(ours, theirs) {
			return fmt.Errorf("the registry keeps another proof with the id %s, whose outcome is %s", ours.ID, theirs.Outcome)
		}
		return nil
	}
	return fmt.Errorf("the registry calls proof %s a duplicate, but does not list it", ours.ID)
}

// sameInteraction takes a one-sided proof and the countersigned one that replaces it for the same.
func sameInteraction(a, b artifact.Interaction) bool {
	a.OneSided = b.OneSided
	return reflect.DeepEqual(a, b)
}
