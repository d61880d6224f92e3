package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

func init() { verbs = append(verbs, endorseVerb) }

// repeatWindow is how long the same endorsement is taken for a second try, and not for a renewal.
const repeatWindow = time.Hour

func endorseVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "endorse --key FILE --evidence PROOF...",
		Short: "Vouch for an agent that you have dealt with, at a registry",
		Long: `Sign an endorsement, submit it to your registry and print it. A registry withholds an
agent's score until three others have endorsed it.

Each --evidence is a proof of an interaction between you and the subject: a file, or the id
that 'molt proof submit' printed. The subject and its vertical default to those in the proofs.

A new endorsement replaces your last for that subject and vertical. Running the same command
again within an hour changes nothing. To take one back, use 'molt credential revoke'.`,
		Example: "  molt endorse --key guest.key --evidence proof.json > endorsement.json",
		Args:    cobra.NoArgs,
	}
	who, flags := addSignerFlags(cmd, addRegistryFlags(cmd)), cmd.Flags()
	var e artifact.Endorsement
	life := lifeValue(90 * 24 * time.Hour)
	evidence := flags.StringArray("evidence", nil, "a `PROOF` of your interaction with the subject, as a file or an id; repeat it for more")
	flags.StringVar(&e.Subject, "subject", "", "the `DID` that you vouch for (default: the other party of the proofs)")
	flags.StringVar(&e.Vertical, "vertical", "", "the `VERTICAL`, such as moltrust/travel (default: the subject's in the proofs)")
	flags.Float64Var(&e.Weight, "weight", 1, "your confidence, from 0 to 1")
	flags.StringVar((*string)(&e.Basis), "basis", string(artifact.BasisInteractions), "the `BASIS`: interaction-proofs, delegation or operator")
	flags.Var(&life, "valid-for", "how long it lasts, up to 365d")
	cmd.Flag("valid-for").DefValue = "90d"
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := refuseEmptyFlags(cmd, "subject", "vertical", "basis"); err != nil {
			return err
		}
		if len(*evidence) == 0 && e.Basis == artifact.BasisInteractions {
			return usagef("cite a proof of your interaction with --evidence ('molt proof' makes one), or give another --basis")
		}
		if e.Subject != "" {
			if e.Subject, err = didArgument(cmd, "--subject", e.Subject); err != nil {
				return err
			}
		}
		m, err := who.connect(cmd)
		if err != nil {
			return err
		}
		proofs, err := m.citedProofs(cmd, *evidence)
		if err != nil {
			return m.explain(err)
		}
		if err := restOnProofs(&e, m.signer.DID(), proofs); err != nil {
			return err
		}
		e.IssuedAt = time.Now().Truncate(time.Second)
		e.ExpiresAt = e.IssuedAt.Add(time.Duration(life))
		endorsement, err := m.endorse(cmd, e)
		if err != nil {
			return m.explain(err)
		}
		return printArtifact(cmd, endorsement)
	}
	return cmd
}

// citedProofs verifies each proof that is given as a file, and fetches each that is given as an id.
func (m *member) citedProofs(cmd *cobra.Command, evidence []string) (proofs []artifact.Interaction, err error) {
	v, err := proofVerifier(did.Multi(m.client, did.KeyResolver{}))
	if err != nil {
		return nil, err
	}
	for _, arg := range evidence {
		proof, err := m.citedProof(cmd, v, arg)
		if err != nil {
			return nil, fmt.Errorf("--evidence %s: %w", arg, err)
		}
		proofs = append(proofs, proof.Claims())
	}
	return proofs, nil
}

func (m *member) citedProof(cmd *cobra.Command, v *artifact.Verifier, arg string) (proof artifact.Verified[artifact.Interaction], err error) {
	data, id, err := readEvidence(cmd, arg)
	if err != nil {
		return proof, err
	}
	if data == nil {
		return m.proofOnRecord(cmd.Context(), func(p artifact.Verified[artifact.Interaction]) bool { return p.Claims().ID == id })
	}
	if isProposal(data) {
		return proof, errors.New("it is only a proposal: " + proposalHint)
	}
	proof, refusal := v.VerifyInteraction(cmd.Context(), data)
	if !errors.Is(refusal, moltrust.ErrBadSignature) {
		return proof, refusal
	}
	// A party may have replaced its key since. The registry knows whether the proof came before that.
	if data, err = moltrust.Canonicalize(data); err != nil {
		return proof, err
	}
	proof, err = m.proofOnRecord(cmd.Context(), func(p artifact.Verified[artifact.Interaction]) bool { return bytes.Equal(p.JSON(), data) })
	if errors.Is(err, errNotOnRecord) {
		return proof, refusal
	}
	return proof, err
}

var errNotOnRecord = errors.New("the registry has no such proof of yours: give its file, or run 'molt proof submit' first")

func (m *member) proofOnRecord(ctx context.Context, wanted func(artifact.Verified[artifact.Interaction]) bool) (artifact.Verified[artifact.Interaction], error) {
	for proof, err := range m.client.Proofs(ctx, m.signer.DID()) {
		if err != nil || wanted(proof) {
			return proof, err
		}
	}
	return artifact.Verified[artifact.Interaction]{}, errNotOnRecord
}

// restOnProofs fills in an endorsement's evidence and what the proofs imply, and refuses proofs between others.
func restOnProofs(e *artifact.Endorsement, issuer string, proofs []artifact.Interaction) (err error) {
	var ids []string
	verticals := map[string]bool{}
	for _, p := range proofs {
		own, other := p.Initiator, p.Responder
		if other.DID == issuer {
			own, other = other, own
		}
		e.Subject = cmp.Or(e.Subject, other.DID)
		if own.DID != issuer || other.DID != e.Subject {
			return fmt.Errorf("proof %s is between %s and %s, so it is no evidence for an endorsement of %s by %s", p.ID, own.DID, other.DID, e.Subject, issuer)
		}
		ids = append(ids, p.ID)
		verticals[other.Vertical] = true
	}
	named := slices.Sorted(maps.Keys(verticals))
	switch {
	case e.Subject == "":
		return usagef("without --evidence, name the agent with --subject")
	case e.Vertical == "" && len(named) != 1:
		return usagef("give --vertical, since the evidence names %d verticals", len(named))
	case e.Vertical == "":
		e.Vertical = named[0]
	}
	e.Evidence, err = artifact.SummarizeEvidence(ids...)
	return err
}

// endorse submits an endorsement and returns it, or returns the one that an earlier run submitted.
func (m *member) endorse(cmd *cobra.Command, e artifact.Endorsement) ([]byte, error) {
	ctx := cmd.Context()
	endorsement, err := artifact.IssueEndorsement(m.signer, e)
	if err != nil {
		return nil, err
	}
	earlier, err := m.sameEndorsement(ctx, e)
	if err != nil {
		return nil, err
	}
	if earlier != nil {
		fmt.Fprintln(cmd.ErrOrStderr(), "The registry has this endorsement already.")
		return earlier, nil
	}
	err = m.client.SubmitEndorsement(ctx, endorsement)
	if errors.Is(err, registry.ErrNotFound) {
		return nil, fmt.Errorf("%w; you and the subject both have to run 'molt did register' at this registry first", err)
	}
	return endorsement, err
}

// sameEndorsement returns the member's endorsement in force, if that is recent and has the terms of e. Otherwise it returns nil.
func (m *member) sameEndorsement(ctx context.Context, e artifact.Endorsement) ([]byte, error) {
	for stored, err := range m.client.EndorsementsGiven(ctx, m.signer.DID()) {
		if errors.Is(err, registry.ErrNotFound) {
			break // Submitting gives the better error, and the operator endorses without being an agent.
		}
		if err != nil {
			return nil, err
		}
		last := stored.Claims()
		if last.Subject != e.Subject || last.Vertical != e.Vertical {
			continue
		}
		life, age := e.ExpiresAt.Sub(e.IssuedAt), e.IssuedAt.Sub(last.IssuedAt)
		sameTerms := last.Weight == e.Weight && last.Basis == e.Basis && last.Evidence == e.Evidence && last.ExpiresAt.Sub(last.IssuedAt) == life
		// One that a replaced key signed still counts at the registry, but verifies nowhere else.
		sameKey := bytes.Contains(stored.JSON(), []byte(`"`+m.signer.KeyID()+`"`))
		if sameTerms && sameKey && age < min(repeatWindow, life/2) {
			return stored.JSON(), nil
		}
	}
	return nil, nil
}
