package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
)

func init() { verbs = append(verbs, credentialVerb) }

func credentialVerb() *cobra.Command {
	return group("credential", "Issue, verify and revoke MolTrust credentials and other artifacts",
		group("issue", "Sign a credential and print it", issueAuthorizationVerb(), issueEndorsementVerb(), issueIdentityVerb()),
		verifyArtifactVerb(), verifyChainVerb(), reserveVerb(), revokeVerb())
}

// issueFlags are the flags that every kind of credential has.
type issueFlags struct {
	subject, id   string
	at            *timeValue
	life          lifeValue
	status        revocation.Location
	dataIntegrity bool
}

// issueVerb returns a command that calls issue with the signer and prints the result.
func issueVerb(kind, short, lifeUsage string, issue func(*cobra.Command, *issueFlags, *did.Signer, []artifact.Option) ([]byte, error)) *cobra.Command {
	cmd := &cobra.Command{Use: kind + " --key FILE --subject DID [flags]", Short: short, Args: cobra.NoArgs}
	f := &issueFlags{at: timeFlag(cmd, "at", "the time of issue (default now)")}
	flags := cmd.Flags()
	flags.StringVar(&f.subject, "subject", "", "the `DID` that the credential is about")
	flags.StringVar(&f.id, "id", "", "the credential's `UUID` (default: a new one)")
	flags.Var(&f.life, "valid-for", "how long it lasts, such as 30d or 12h"+lifeUsage)
	flags.StringVar(&f.status.Endpoint, "revocation-endpoint", "", "the `URL` that tells of its revocation; {id} stands for its id")
	flags.StringVar(&f.status.List, "status-list", "", "the `URL` of its Bitstring Status List")
	flags.IntVar(&f.status.Index, "status-index", 0, "its bit in that list")
	flags.BoolVar(&f.dataIntegrity, "data-integrity", false, "sign with W3C eddsa-jcs-2022")
	checkSubject := flags.Bool("check-subject", false, "sign only if the subject's DID resolves and is active; --document and --registry-url imply it")
	revocable := flags.Bool("revocable", false, "reserve its id and its place in a status list at your registry, so that any verifier sees a revocation")
	reserved := flags.String("reservation", "", "take the id and the place from a `FILE` of 'molt credential reserve'")
	sources := addResolverFlags(cmd)
	who := addSignerFlags(cmd, sources)
	cmd.MarkFlagsRequiredTogether("status-list", "status-index")
	for _, other := range []string{"id", "revocation-endpoint", "status-list"} {
		cmd.MarkFlagsMutuallyExclusive("revocable", "reservation", other)
	}
	required(cmd, "subject")
	cmd.RunE = func(cmd *cobra.Command, _ []string) (err error) {
		if err := refuseEmptyFlags(cmd, "id", "revocation-endpoint", "status-list", "reservation", "constraints", "envelope"); err != nil {
			return err
		}
		if f.subject, _, err = readDID(cmd, f.subject); err != nil {
			return fmt.Errorf("--subject: %w", err)
		}
		signer, r, err := signerAndReservation(cmd, who, kind, *revocable, *reserved)
		if err != nil {
			return err
		}
		if r.ID != "" {
			f.id, f.status = r.credentialID(f.dataIntegrity), r.location()
		}
		f.at.Time = f.at.orNow().Truncate(time.Second)
		opts := []artifact.Option{artifact.WithClock(f.at.orNow)}
		if f.dataIntegrity {
			opts = append(opts, artifact.WithDataIntegrity())
		}
		if *checkSubject || flags.Changed("document") || flags.Changed("registry-url") {
			resolver, err := sources.resolver(cmd)
			if err != nil {
				return err
			}
			opts = append(opts, artifact.WithSubjectCheck(cmd.Context(), resolver))
		}
		data, err := issue(cmd, f, signer, opts)
		if err != nil {
			return withResolverHint(err)
		}
		return printArtifact(cmd, data)
	}
	return cmd
}

// expiresAt is zero if the library is to choose.
func (f *issueFlags) expiresAt() time.Time {
	if f.life == 0 {
		return time.Time{}
	}
	return f.at.Add(time.Duration(f.life))
}

func issueAuthorizationVerb() *cobra.Command {
	var a artifact.Authorization
	cmd := issueVerb("authorization", "Let an agent act for the issuer", "",
		func(cmd *cobra.Command, f *issueFlags, signer *did.Signer, opts []artifact.Option) (data []byte, err error) {
			if a.Constraints, err = readObjectFlag(cmd, "constraints"); err != nil {
				return nil, err
			}
			a.ID, a.Subject, a.ExpiresAt, a.Status = f.id, f.subject, f.expiresAt(), f.status
			if cmd.Flags().Changed("envelope") {
				return issueWithEnvelope(cmd, f, signer, a, opts)
			}
			return artifact.IssueAuthorization(signer, a, opts...)
		})
	cmd.Flags().StringSliceVar(&a.Actions, "action", nil, "a permitted `ACTION`, such as transact or delegate")
	cmd.Flags().StringVar(&a.Vertical, "vertical", "", "the `VERTICAL`, such as moltrust/travel")
	cmd.Flags().String("constraints", "", "a `FILE` with a JSON object of your own restrictions")
	cmd.Flags().String("envelope", "", "a `FILE` with an authorization envelope to embed; check it first with 'molt aae lint'")
	cmd.Flags().Bool("supervised", false, "let the envelope last a week, not a day, since a human watches the agent; the gate needs this flag too")
	required(cmd, "action", "vertical", "valid-for")
	cmd.Example = `  molt credential issue authorization --key principal.key --subject "$agent" \
    --action transact --vertical moltrust/travel --valid-for 30d --revocable > credential.json`
	return cmd
}

// readObjectFlag reads the file that a flag names, if it was given. An empty
// file is an error, since it would silently restrict nothing.
func readObjectFlag(cmd *cobra.Command, name string) (json.RawMessage, error) {
	path := cmd.Flag(name).Value.String()
	if path == "" {
		return nil, nil
	}
	data, err := readFile(cmd, path, maxArtifactFile)
	if err == nil && !strings.HasPrefix(strings.TrimSpace(string(data)), "{") {
		return nil, fmt.Errorf("%s: not a JSON object", path)
	}
	return data, err
}

func issueEndorsementVerb() *cobra.Command {
	var e artifact.Endorsement
	var proofs []string
	cmd := issueVerb("endorsement", "Vouch for an agent in a vertical", " (default 90d)",
		func(cmd *cobra.Command, f *issueFlags, signer *did.Signer, opts []artifact.Option) (data []byte, err error) {
			if e.Basis == artifact.BasisInteractions && len(proofs) == 0 {
				return nil, usagef("give each supporting interaction proof with --evidence, or another --basis")
			}
			if proofs, err = proofIDs(cmd, proofs); err != nil {
				return nil, usagef("--evidence: %w", err)
			}
			if e.Evidence, err = artifact.SummarizeEvidence(proofs...); err != nil {
				return nil, usagef("--evidence: %w", err)
			}
			e.ID, e.Subject, e.ExpiresAt, e.Status = f.id, f.subject, f.expiresAt(), f.status
			return artifact.IssueEndorsement(signer, e, opts...)
		})
	cmd.Flags().StringVar(&e.Vertical, "vertical", "", "the `VERTICAL`, such as moltrust/travel")
	cmd.Flags().Float64Var(&e.Weight, "weight", 1, "your confidence, from 0 to 1")
	cmd.Flags().StringVar((*string)(&e.Basis), "basis", string(artifact.BasisInteractions), "the `BASIS`: interaction-proofs, delegation or operator")
	cmd.Flags().StringSliceVar(&proofs, "evidence", nil, "a supporting interaction `PROOF`, as a file or an id")
	required(cmd, "vertical")
	cmd.Long = "Sign an endorsement and print it. To submit it to a registry as well, use 'molt endorse'."
	cmd.Example = `  molt credential issue endorsement --key guest.key --subject "$hotel" --vertical moltrust/travel --evidence proof.json`
	return cmd
}

func issueIdentityVerb() *cobra.Command {
	var id artifact.Identity
	var verifiedAt *timeValue
	cmd := issueVerb("identity", "Attest, as a KYC provider, that a DID's owner is known (Tier 0)", " (default: to 365d after --verified-at)",
		func(_ *cobra.Command, f *issueFlags, signer *did.Signer, opts []artifact.Option) ([]byte, error) {
			id.ID, id.Subject, id.ExpiresAt, id.Status, id.VerifiedAt = f.id, f.subject, f.expiresAt(), f.status, verifiedAt.Time
			return artifact.IssueIdentity(signer, id, opts...)
		})
	verifiedAt = timeFlag(cmd, "verified-at", "when the identity was verified")
	cmd.Flags().StringVar(&id.Provider, "provider-name", "", "the provider's `NAME`")
	cmd.Flags().StringVar(&id.Jurisdiction, "jurisdiction", "", "where it was verified, as a `CODE` such as CH")
	required(cmd, "verified-at", "provider-name", "jurisdiction")
	cmd.Example = `  molt credential issue identity --key provider.key --subject "$developer" --revocable \
    --provider-name Example --jurisdiction CH --verified-at 2026-01-31T12:00:00Z`
	cmd.MarkFlagsOneRequired("revocable", "reservation", "revocation-endpoint", "status-list")
	return cmd
}

// A lifeValue is a positive duration that may also be given in days.
type lifeValue time.Duration

func (v *lifeValue) Type() string { return "DURATION" }

func (v *lifeValue) String() string {
	if *v == 0 {
		return ""
	}
	return time.Duration(*v).String()
}

func (v *lifeValue) Set(text string) error {
	const day = 24 * time.Hour
	d, err := time.ParseDuration(text)
	if digits, inDays := strings.CutSuffix(text, "d"); inDays {
		var days uint64
		days, err = strconv.ParseUint(digits, 10, 64)
		d = time.Duration(min(days, uint64(math.MaxInt64/day))) * day
	}
	if err != nil || d <= 0 {
		return errors.New("want a positive duration, such as 30d or 12h")
	}
	*v = lifeValue(d)
	return nil
}
