package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltrust/artifact"
)

func init() { verbs = append(verbs, proofVerb) }

const outcomeNames = "completed, partial, disputed or failed"

func proofVerb() *cobra.Command {
	cmd := group("proof", "Record how a dealing between two agents ended, with both their signatures",
		proposeVerb(), showProofVerb(), countersignVerb(), oneSidedVerb(), submitProofVerb())
	cmd.Example = `  molt proof propose --key guest.key --responder "$hotel" --vertical moltrust/travel > proposal.json
  molt proof countersign --key hotel.key proposal.json > proof.json
  molt proof submit --registry-url http://127.0.0.1:8090 proof.json`
	return cmd
}

func proposeVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "propose --key FILE --responder DID --vertical VERTICAL",
		Short: "Sign how an interaction ended, for the other party to countersign",
		Long: `Sign how an interaction ended, and print the proposal. Send it to the other party, who
answers with the proof from 'molt proof countersign'. A registry takes a proof for 72 hours.

A proof is public, and holds only a hash of your --summary. The summary itself goes into
the file of --record. Keep that file and share it with the other party, but not with a registry.`,
		Example: `  molt proof propose --key guest.key --responder "$hotel" --vertical moltrust/travel \
    --summary "Two nights, as booked" --record record.json > proposal.json`,
		Args: cobra.NoArgs,
	}
	who, flags := addSignerFlags(cmd, addResolverFlags(cmd)), cmd.Flags()
	responder := requiredFlag(cmd, "responder", "the other party's `DID`")
	vertical := requiredFlag(cmd, "vertical", "the `VERTICAL` in which you acted, such as moltrust/travel")
	theirs := flags.String("responder-vertical", "", "the `VERTICAL` in which the other party acted (default: the same)")
	outcome := flags.String("outcome", string(artifact.OutcomeCompleted), "the `OUTCOME`: "+outcomeNames)
	session := flags.String("session", "", "your own public `NAME` for the interaction, such as a task's id (default: the proof's id)")
	id := flags.String("id", "", "the proof's `UUID`, which a registry counts once (default: a new one)")
	summary := flags.String("summary", "", "a private `TEXT` of at most 256 characters, with no amounts or personal data")
	recordPath := flags.String("record", "", "write the outcome record, which holds the summary, to this new `FILE`")
	at := timeFlag(cmd, "at", "when the interaction ended (default now)")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := refuseEmptyFlags(cmd, "responder-vertical", "session", "id", "record"); err != nil {
			return err
		}
		if *summary != "" && *recordPath == "" {
			return usagef("--summary needs --record FILE, since the proof holds only a hash of it")
		}
		if *recordPath == "-" {
			return usagef("--record needs a file, since the proposal goes to standard output")
		}
		in := artifact.Interaction{ID: cmp.Or(*id, artifact.GenerateID()), Timestamp: at.Truncate(time.Second), Outcome: artifact.Outcome(*outcome)}
		in.Session = cmp.Or(*session, in.ID)
		in.Initiator.Vertical, in.Responder.Vertical = *vertical, cmp.Or(*theirs, *vertical)
		if in.Responder.DID, err = didArgument(cmd, "--responder", *responder); err != nil {
			return err
		}
		signer, err := who.signer(cmd)
		if err != nil {
			return err
		}
		proposal, record, err := artifact.ProposeInteraction(signer, in, *summary)
		if err != nil {
			return err
		}
		if *recordPath != "" {
			if err := saveRecord(*recordPath, record); err != nil {
				return err
			}
		}
		return printArtifact(cmd, proposal)
	}
	return cmd
}

// saveRecord replaces no file, since an earlier record cannot be made again without its salt.
func saveRecord(path string, record []byte) error {
	err := textfile.Create(path, append(record, '\n'))
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and may be the record of another proof: give --record a new name", path)
	}
	return err
}

func countersignVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "countersign --key FILE PROPOSAL",
		Short: "Verify a proposal that names you, sign it and print the proof",
		Long: `Verify a proposal that names you as its responder, sign it and print the proof.
What you signed is shown on standard error. To read it first, use 'molt proof show'.

It signs only if the outcome is the one of --outcome. In a script, also say with --initiator
and --session which interaction you mean, since anyone can send you a proposal.`,
		Example: `  molt proof countersign --key hotel.key --initiator "$guest" --record record.json proposal.json > proof.json`,
		Args:    cobra.ExactArgs(1),
	}
	who, flags := addSignerFlags(cmd, addResolverFlags(cmd)), cmd.Flags()
	var want expectation
	flags.StringVar(&want.outcome, "outcome", string(artifact.OutcomeCompleted), "sign only this `OUTCOME`: "+outcomeNames)
	flags.StringVar(&want.initiator, "initiator", "", "sign only a proposal from this `DID`")
	flags.StringVar(&want.session, "session", "", "sign only a proposal with this session `NAME`")
	flags.StringVar(&want.vertical, "vertical", "", "sign only if it says that you acted in this `VERTICAL`")
	flags.BoolVar(&want.extra, "accept-extra", false, "also sign members that the specification does not define")
	record := addRecordFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		if err := refuseEmptyFlags(cmd, "initiator", "session", "vertical", "record"); err != nil {
			return err
		}
		if want.initiator != "" {
			if want.initiator, err = didArgument(cmd, "--initiator", want.initiator); err != nil {
				return err
			}
		}
		signer, proposal, err := openProposal(cmd, who, args[0])
		if err != nil {
			return err
		}
		view, err := viewProof(cmd, artifact.Interaction(proposal.Claims()), proposal.JSON(), *record)
		if err != nil {
			return err
		}
		view.SignedBy = signedByInitiator
		fmt.Fprint(cmd.ErrOrStderr(), view)
		want.responder = signer.DID()
		if err := want.check(view); err != nil {
			return fmt.Errorf("not signed: %w", err)
		}
		proof, err := artifact.Countersign(signer, proposal)
		if err != nil {
			return err
		}
		return printArtifact(cmd, proof)
	}
	return cmd
}

// An expectation is what a responder agrees to sign. An empty initiator, session or vertical takes any.
type expectation struct {
	responder, outcome           string
	initiator, session, vertical string
	extra                        bool
}

func (e expectation) check(p proofView) error {
	switch {
	case p.Responder.DID != e.responder:
		return fmt.Errorf("the proposal is for %s to countersign, and your key signs for %s", p.Responder.DID, e.responder)
	case string(p.Outcome) != e.outcome:
		return fmt.Errorf("the outcome is %s; if you agree, give --outcome %[1]s", p.Outcome)
	case e.initiator != "" && p.Initiator.DID != e.initiator:
		return fmt.Errorf("the initiator is %s, not %s", p.Initiator.DID, e.initiator)
	case e.session != "" && p.Session != e.session:
		return fmt.Errorf("the session is %q, not %q", p.Session, e.session)
	case e.vertical != "" && p.Responder.Vertical != e.vertical:
		return fmt.Errorf("your vertical is given as %s, not %s", p.Responder.Vertical, e.vertical)
	case len(p.Extra) > 0 && !e.extra:
		return errors.New("your signature would cover the extra members above; if you agree, give --accept-extra")
	}
	return nil
}

func oneSidedVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "one-sided --key FILE PROPOSAL",
		Short: "Turn your own proposal into a proof, when the other party does not sign",
		Long: `Turn your own proposal into a one-sided proof, and print it. Give the other party at
least five minutes to countersign first. A one-sided proof weighs less, and counts for you
alone. If the countersigned proof arrives after all, submit it too: it takes this one's place.`,
		Example: "  molt proof one-sided --key guest.key proposal.json > proof.json",
		Args:    cobra.ExactArgs(1),
	}
	who := addSignerFlags(cmd, addResolverFlags(cmd))
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		signer, proposal, err := openProposal(cmd, who, args[0])
		if err != nil {
			return err
		}
		if initiator := proposal.Claims().Initiator.DID; initiator != signer.DID() {
			return fmt.Errorf("only its initiator, %s, can make a proposal one-sided, and your key signs for %s", initiator, signer.DID())
		}
		proof, err := artifact.SignOneSided(signer, proposal)
		if err != nil {
			return err
		}
		return printArtifact(cmd, proof)
	}
	return cmd
}
