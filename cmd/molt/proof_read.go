package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

// readProof reads an interaction proof or a proposal, and verifies nothing.
func readProof(cmd *cobra.Command, path string) (data []byte, id string, err error) {
	if data, err = readFile(cmd, path, maxArtifactFile); err != nil {
		return nil, "", err
	}
	id, err = proofID(path, data)
	return data, id, err
}

func proofID(path string, data []byte) (string, error) {
	found, err := artifact.Peek(data)
	if err != nil {
		return "", fmt.Errorf("%s is no interaction proof: %w", path, err)
	}
	if found.Kind != artifact.KindInteraction {
		return "", fmt.Errorf("%s is no interaction proof: its type is %s", path, found.Kind)
	}
	return found.ID, nil
}

// readEvidence takes a proof's id, or a file with a proof or with its id. data is nil if there was only an id.
func readEvidence(cmd *cobra.Command, arg string) (data []byte, id string, err error) {
	if uuidArgument.MatchString(arg) {
		return nil, arg, nil
	}
	data, err = readFile(cmd, arg, maxArtifactFile)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, "", fmt.Errorf("%.80q is not a UUID, nor a file", arg)
	}
	if err != nil {
		return nil, "", err
	}
	if text := strings.TrimSpace(string(data)); uuidArgument.MatchString(text) {
		return nil, text, nil
	}
	id, err = proofID(arg, data)
	return data, id, err
}

// proofIDs replaces each argument that is a file by the id of the proof in it.
func proofIDs(cmd *cobra.Command, args []string) (ids []string, err error) {
	for _, arg := range args {
		_, id, err := readEvidence(cmd, arg)
		if err != nil {
			return nil, err
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// isProposal reports whether data has the form of a proof that is not finished yet.
func isProposal(data []byte) bool {
	var members struct {
		Initiator any  `json:"proofInitiator"`
		Responder any  `json:"proofResponder"`
		OneSided  bool `json:"singleSig"`
	}
	return strictjson.Unmarshal(data, &members) == nil && members.Initiator != nil && members.Responder == nil && !members.OneSided
}

const proposalHint = "the responder finishes it with 'molt proof countersign', or the initiator with 'molt proof one-sided'"

// proofVerifier asks no revocation source. A proof cannot be revoked, and a party's end shows in its document.
func proofVerifier(resolver did.Resolver) (*artifact.Verifier, error) {
	return artifact.NewVerifier(artifact.Config{Resolver: resolver, Revocation: revocation.SkipChecks()})
}

// openProposal verifies a proposal for the party that signs it next.
func openProposal(cmd *cobra.Command, who *signerFlags, path string) (signer *did.Signer, proposal artifact.Verified[artifact.Proposal], err error) {
	data, _, err := readProof(cmd, path)
	if err != nil {
		return nil, proposal, err
	}
	h, err := who.load(cmd)
	if err != nil {
		return nil, proposal, err
	}
	if len(h.accounts) > 0 && !who.sources.offline {
		if err := who.useRegistry(h); err != nil {
			return nil, proposal, err
		}
	}
	if signer, err = who.identify(cmd, h); err != nil {
		return nil, proposal, withRegistryHint(err)
	}
	resolver, err := who.sources.resolver(cmd)
	if err != nil {
		return nil, proposal, err
	}
	// An initiator needs no document to recognise its own signature.
	v, err := proofVerifier(did.Multi(resolver, did.NewStatic(signer.Document())))
	if err != nil {
		return nil, proposal, err
	}
	proposal, err = v.VerifyProposal(cmd.Context(), data)
	if errors.Is(err, moltrust.ErrBadSignature) {
		err = fmt.Errorf("%w; if the initiator has replaced its key since, it has to propose again", err)
	}
	return signer, proposal, withResolverHint(err)
}

func addRecordFlag(cmd *cobra.Command) *string {
	return cmd.Flags().String("record", "", "check the outcome record in this `FILE` against the proof, and show its summary")
}

// Who has signed a proof.
const (
	signedByInitiator = "the initiator (a proposal)"
	signedOneSided    = "the initiator (one-sided)"
	signedByBoth      = "both"
)

// A proofView is everything that a signature on a proof covers.
type proofView struct {
	ID          string                     `json:"id"`
	SignedBy    string                     `json:"signed_by"`
	Session     string                     `json:"session"`
	Initiator   partyView                  `json:"initiator"`
	Responder   partyView                  `json:"responder"`
	Timestamp   time.Time                  `json:"timestamp"`
	Outcome     artifact.Outcome           `json:"outcome"`
	OutcomeHash string                     `json:"outcome_hash"`
	Summary     *string                    `json:"summary"` // nil without the outcome record
	Extra       map[string]json.RawMessage `json:"extra,omitempty"`
}

type partyView struct {
	DID      string `json:"did"`
	Vertical string `json:"vertical"`
}

// definedMembers lists what the specification puts into each object of a proposal.
var definedMembers = map[string][]string{
	"initiator":      {"did", "vertical"},
	"responder":      {"did", "vertical"},
	"proofInitiator": {"@context", "type", "cryptosuite", "created", "expires", "verificationMethod", "proofPurpose", "proofValue"},
}

// extraMembers returns all that the responder's signature covers beyond the specification.
// The claims have only those at the top level.
func extraMembers(in artifact.Interaction, canonical []byte) map[string]json.RawMessage {
	extra := map[string]json.RawMessage{}
	for object, defined := range definedMembers {
		for name, value := range strictjson.Members(strictjson.Member(canonical, object)) {
			if !slices.Contains(defined, string(name)) {
				extra[object+"."+string(name)] = value
			}
		}
	}
	var contexts []json.RawMessage
	if value := strictjson.Member(canonical, "@context"); json.Unmarshal(value, &contexts) == nil && len(contexts) > 1 {
		extra["@context"] = value
	}
	for name, value := range in.Extra {
		// A name with a dot must not hide the inner member that is shown under it.
		for extra[name] != nil {
			name = "." + name
		}
		extra[name] = value
	}
	return extra
}

func viewProof(cmd *cobra.Command, in artifact.Interaction, canonical []byte, recordPath string) (proofView, error) {
	v := proofView{
		ID: in.ID, SignedBy: signedByBoth, Session: in.Session, Initiator: partyView(in.Initiator), Responder: partyView(in.Responder),
		Timestamp: in.Timestamp, Outcome: in.Outcome, OutcomeHash: in.OutcomeHash, Extra: extraMembers(in, canonical),
	}
	if in.OneSided {
		v.SignedBy = signedOneSided
	}
	if recordPath == "" {
		return v, nil
	}
	record, err := readFile(cmd, recordPath, maxArtifactFile)
	if err != nil {
		return v, err
	}
	summary, err := in.VerifyOutcome(record)
	if err != nil {
		return v, fmt.Errorf("%s is not the outcome record of this proof: %w", recordPath, err)
	}
	v.Summary = &summary
	return v, nil
}

// String quotes the initiator's free text, so that it cannot pass for another line.
func (v proofView) String() string {
	var b strings.Builder
	line := func(name, format string, args ...any) {
		fmt.Fprintf(&b, "%-10s %s\n", name, fmt.Sprintf(format, args...))
	}
	line("proof", "%s", v.ID)
	line("signed by", "%s", v.SignedBy)
	line("initiator", "%s in %s", v.Initiator.DID, v.Initiator.Vertical)
	line("responder", "%s in %s", v.Responder.DID, v.Responder.Vertical)
	line("session", "%q", v.Session)
	line("time", "%s", v.Timestamp.Format(time.RFC3339))
	line("outcome", "%s", v.Outcome)
	if v.Summary != nil {
		line("summary", "%q", *v.Summary)
	} else {
		line("summary", "not seen; the initiator's --record file holds it")
	}
	for _, name := range slices.Sorted(maps.Keys(v.Extra)) {
		line("extra", "%q: %s", name, v.Extra[name])
	}
	return printable(b.String())
}

func showProofVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show FILE",
		Short:   "Verify a proposal or a proof, and show all that it says",
		Example: "  molt proof show proposal.json --record record.json --registry-url http://127.0.0.1:8090",
		Args:    cobra.ExactArgs(1),
	}
	sources, record, asJSON := addResolverFlags(cmd), addRecordFlag(cmd), jsonFlag(cmd)
	receivedAt := timeFlag(cmd, "received-at", "when you received it, by your own records; keys revoked since then still count")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := refuseEmptyFlags(cmd, "record"); err != nil {
			return err
		}
		data, _, err := readProof(cmd, args[0])
		if err != nil {
			return err
		}
		resolver, err := sources.resolver(cmd)
		if err != nil {
			return err
		}
		v, err := proofVerifier(resolver)
		if err != nil {
			return err
		}
		claims, canonical, err := verifyProofOrProposal(cmd, v.ReceivedAt(receivedAt.Time), data)
		if err != nil {
			return withResolverHint(err)
		}
		view, err := viewProof(cmd, claims, canonical, *record)
		if err != nil {
			return err
		}
		if isProposal(data) {
			view.SignedBy = signedByInitiator
		}
		if !*asJSON {
			_, err = fmt.Fprint(cmd.OutOrStdout(), view)
			return err
		}
		if data, err = json.Marshal(view); err != nil {
			return err
		}
		return printArtifact(cmd, data)
	}
	return cmd
}

func verifyProofOrProposal(cmd *cobra.Command, v *artifact.Verifier, data []byte) (claims artifact.Interaction, canonical []byte, err error) {
	if isProposal(data) {
		proposal, err := v.VerifyProposal(cmd.Context(), data)
		return artifact.Interaction(proposal.Claims()), proposal.JSON(), err
	}
	proof, err := v.VerifyInteraction(cmd.Context(), data)
	return proof.Claims(), proof.JSON(), err
}
