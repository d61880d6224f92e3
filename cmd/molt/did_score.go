package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry"
)

func didScoreVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "score DID {--registry-url URL | --key FILE}",
		Short: "Fetch an agent's trust score from a registry, and verify it",
		Long: `Fetch an agent's trust score from a registry, verify the registry's signature, and print it.
A score is from 0 to 100, and is withheld until three agents have endorsed the agent.
With --key, the registry is yours, and so is the DID if you name none.

--json prints the signed statement itself. Anyone can check that with 'molt credential verify',
within the hour, or later with --at. To check it offline, also save what 'molt did operator' prints.
To compute scores from evidence of your own, use 'molt score'.`,
		Example: `  molt did score "$hotel" --registry-url http://127.0.0.1:8090 --min-score 60
  molt did score --key hotel.key --json > score.json`,
		Args: cobra.MaximumNArgs(1),
	}
	sources, asJSON := addRegistryFlags(cmd), jsonFlag(cmd)
	sources.addOperatorKeyFlag(cmd)
	who := addOptionalSignerFlags(cmd, sources)
	least := cmd.Flags().Float64("min-score", 0, "exit with 1 if the score is withheld, or is below this `SCORE`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if inRange := *least >= 0 && *least <= 100; !inRange {
			return usagef("--min-score is from 0 to 100")
		}
		client, id, err := whoseScore(cmd, who, args)
		if err != nil {
			return err
		}
		signed, response, err := fetchScore(cmd.Context(), client, id)
		if err != nil {
			return withRegistryHint(err)
		}
		if *asJSON {
			err = printArtifact(cmd, signed)
		} else {
			err = printScore(cmd, response)
		}
		if err != nil || !cmd.Flags().Changed("min-score") {
			return err
		}
		if result := response.Result; result.Withheld || result.Score < *least {
			return fmt.Errorf("the score is %s, and --min-score is %v", describeScore(result), *least)
		}
		return nil
	}
	return cmd
}

func whoseScore(cmd *cobra.Command, who *signerFlags, args []string) (client *registry.Client, id string, err error) {
	if len(args) == 1 {
		if id, err = didArgument(cmd, "DID", args[0]); err != nil {
			return nil, "", err
		}
		client, err = who.registryClient(cmd)
		return client, id, err
	}
	if !cmd.Flags().Changed("key") {
		return nil, "", usagef("name the agent's DID, or give --key for your own score")
	}
	m, err := who.join(cmd)
	if err != nil {
		return nil, "", err
	}
	return m.client, m.did(), nil
}

// fetchScore returns the statement as it was signed, which the client's own method does not keep.
func fetchScore(ctx context.Context, client *registry.Client, id string) (signed json.RawMessage, response score.Response, err error) {
	operator, err := client.Operator(ctx)
	if err != nil {
		return nil, response, err
	}
	err = client.Call(ctx, http.MethodGet, "/skill/trust-score/"+url.PathEscape(id), nil, &signed)
	if errors.Is(err, registry.ErrNotFound) {
		return nil, response, fmt.Errorf("%w; only an agent that has run 'molt did register' at this registry has a score", err)
	}
	if err != nil {
		return nil, response, err
	}
	response, err = score.VerifyResponse(ctx, did.NewStatic(operator), operator.ID, id, signed, time.Now())
	return signed, response, err
}

func describeScore(r score.Result) string {
	if r.Withheld {
		return "withheld"
	}
	return fmt.Sprintf("%.1f (grade %s)", r.Score, r.Grade())
}

// scoreWarnings returns the flags that the registry has raised.
func scoreWarnings(r score.Result) (warnings []string) {
	if r.SybilFlag {
		warnings = append(warnings, "it has nearly the same endorsers as another agent")
	}
	if r.AnomalyFlag {
		warnings = append(warnings, "its outcomes once became sharply less consistent")
	}
	return warnings
}

func printScore(cmd *cobra.Command, response score.Response) error {
	r := response.Result
	text := fmt.Sprintf("did        %s\nscore      %s\nendorsers  %d\nmethod     %s\nvalid      until %s\n",
		r.DID, describeScore(r), r.Endorsers, r.Method, response.CacheValidUntil.Format(time.RFC3339))
	for _, warning := range scoreWarnings(r) {
		text += "warning    " + warning + "\n"
	}
	if r.Withheld {
		fmt.Fprintln(cmd.ErrOrStderr(), "A score is withheld until three agents whom the registry counts have run 'molt endorse' for it.")
	}
	_, err := fmt.Fprint(cmd.OutOrStdout(), printable(text))
	return err
}

// scoreSubject returns the DID that a signed score claims to be about, or "" for anything else.
func scoreSubject(data []byte) string {
	var members struct {
		DID       string `json:"did"`
		Type      any    `json:"type"`
		Signature any    `json:"registry_signature"`
	}
	if strictjson.Unmarshal(data, &members) != nil || members.Type != nil || members.Signature == nil {
		return ""
	}
	return members.DID
}

// verifyScore verifies a saved score.
func (f *verifierFlags) verifyScore(cmd *cobra.Command, data []byte) (report artifact.Report, err error) {
	resolver, err := f.keys(cmd)
	if err != nil {
		return report, err
	}
	operator, err := f.scoreSigner(cmd, resolver)
	if err != nil {
		return report, err
	}
	keys := did.NewStatic(keysAt(operator, f.receivedAt.Time))
	response, err := score.VerifyResponse(cmd.Context(), keys, operator.ID, scoreSubject(data), data, f.at.orNow())
	if errors.Is(err, moltrust.ErrExpired) {
		return report, fmt.Errorf("%w; fetch a new score, or check what this one said in its time by giving its computed_at as --at %s",
			err, printable(textAt(data, "computed_at")))
	}
	if err != nil {
		return report, err
	}
	r := response.Result
	if f.online {
		agent, err := did.Resolve(cmd.Context(), resolver, r.DID)
		if err != nil {
			return report, err
		}
		if agent.Deactivated {
			return report, &moltrust.Error{Kind: moltrust.ErrRevoked, Member: "did", Err: fmt.Errorf("%s is deactivated", r.DID)}
		}
	}
	signer := operator.ID
	if f.registry == "" {
		// A server can call its operator anything, so the URL is what was proven.
		signer = fmt.Sprintf("at %s, which gives its DID as %s", f.registryURL, operator.ID)
	}
	report = artifact.Report{
		Kind: "TrustScore", ID: r.DID,
		Proven: []string{
			"signed by the registry " + signer,
			fmt.Sprintf("the score is %s, with %d endorsers, by the method %q", describeScore(r), r.Endorsers, r.Method),
			fmt.Sprintf("valid from %s until %s", response.ComputedAt.Format(time.RFC3339), response.CacheValidUntil.Format(time.RFC3339)),
		},
		NotChecked: []string{"whether the presenter is that agent", "the evidence behind the score", "whether its score has changed since"},
	}
	if f.online {
		report.Proven = append(report.Proven, "the agent is not deactivated")
	} else {
		report.NotChecked = append(report.NotChecked, "whether the agent has been deactivated since")
	}
	for _, warning := range scoreWarnings(r) {
		report.Proven = append(report.Proven, "the registry warns that "+warning)
	}
	if f.offline {
		report.NotChecked = append(report.NotChecked, "whether the saved keys are still the registry's")
	}
	if !f.receivedAt.IsZero() {
		report.NotChecked = append(report.NotChecked, "whether the keys were revoked after the score was received")
	}
	return report, nil
}

// scoreSigner returns the document of the registry that the flags trust. Whom a score names as its signer does not count.
func (f *verifierFlags) scoreSigner(cmd *cobra.Command, resolver did.Resolver) (*did.Document, error) {
	switch {
	case len(f.lists) > 0:
		return nil, usagef("--revoked does not apply to a score")
	case f.registry != "":
		return did.Resolve(cmd.Context(), resolver, f.registry)
	case f.registryURL == "":
		return nil, usagef("say which registry's scores you trust: --registry-url URL, or --offline --registry FILE with what 'molt did operator' printed")
	}
	client, err := f.client(cmd)
	if err != nil {
		return nil, err
	}
	return client.Operator(cmd.Context())
}

// keysAt returns a document in which the keys that could sign at a time are in force. The zero time is today.
func keysAt(document *did.Document, received time.Time) *did.Document {
	if received.IsZero() {
		return document
	}
	return withKeysInForce(document, func(key did.Key) bool {
		_, err := document.KeyAt(key.ID, did.Assertion, received)
		return err == nil
	})
}

// withKeysInForce returns a document in which the chosen keys sign, whatever has become of them.
func withKeysInForce(document *did.Document, chosen func(did.Key) bool) *did.Document {
	restored := &did.Document{ID: document.ID}
	for _, key := range document.Keys {
		if chosen(key) {
			restored.Keys = append(restored.Keys, did.Key{ID: key.ID, Public: key.Public, Purposes: []did.Purpose{did.Assertion}})
		}
	}
	return restored
}
