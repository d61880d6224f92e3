package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/hosted"
	"github.com/molt-go/molt/moltrust/revocation"
)

// verifierFlags configure an artifact.Verifier.
type verifierFlags struct {
	*resolverFlags
	at, receivedAt   *timeValue
	registry         string
	providers, lists []string
	online, skip     bool

	// registryDocument is set if --registry named a DID document.
	registryDocument *did.Document
}

func addVerifierFlags(cmd *cobra.Command) *verifierFlags {
	f := &verifierFlags{
		resolverFlags: addResolverFlags(cmd),
		at:            timeFlag(cmd, "at", "verify as of this time (default now)"),
		receivedAt:    timeFlag(cmd, "received-at", "when you received it, by your own records; keys revoked since then still count"),
	}
	flags := cmd.Flags()
	flags.StringVar(&f.registry, "registry", "", "the `DID` of the registry that you trust for violation records, status lists and scores (for the last two, the default is that of --registry-url); with --offline, the file of 'molt did operator' gives its keys too")
	flags.StringArrayVar(&f.providers, "provider", nil, "the `DID` of an accredited KYC provider")
	flags.StringArrayVar(&f.lists, "revoked", nil, "a `FILE` of revoked credential ids and DIDs, one a line")
	flags.BoolVar(&f.online, "check-revocation", false, "ask the endpoint or status list that a credential names, and --registry-url")
	flags.BoolVar(&f.skip, "skip-revocation", false, "check no revocation")
	cmd.MarkFlagsMutuallyExclusive("skip-revocation", "revoked")
	cmd.MarkFlagsMutuallyExclusive("skip-revocation", "check-revocation")
	cmd.MarkFlagsMutuallyExclusive("offline", "check-revocation")
	return f
}

// readDIDs replaces the flags that name a file by the DID in it.
func (f *verifierFlags) readDIDs(cmd *cobra.Command) (err error) {
	if f.registry != "" {
		if f.registry, f.registryDocument, err = readDID(cmd, f.registry); err != nil {
			return usagef("--registry: %w", err)
		}
	}
	f.providers, err = didArguments(cmd, "--provider", f.providers)
	return err
}

// keys returns where keys come from. --operator-key binds the DID of --registry, whatever its method.
func (f *verifierFlags) keys(cmd *cobra.Command) (did.Resolver, error) {
	if err := f.readDIDs(cmd); err != nil {
		return nil, err
	}
	resolver, err := f.resolver(cmd)
	if err == nil && f.offline && f.registryDocument != nil {
		return f.withRegistryDocument(cmd, resolver)
	}
	if err != nil || f.registry == "" || f.operatorKey == "" {
		return resolver, err
	}
	client, err := f.client(cmd)
	if err != nil {
		return nil, err
	}
	operator, err := client.Operator(cmd.Context())
	if err != nil {
		return nil, err
	}
	if operator.ID != f.registry {
		return nil, fmt.Errorf("--operator-key is the key of %s, but --registry is %s", operator.ID, f.registry)
	}
	return did.Multi(did.NewStatic(operator), resolver), nil
}

// withRegistryDocument adds the keys in the file of --registry.
func (f *verifierFlags) withRegistryDocument(cmd *cobra.Command, resolver did.Resolver) (did.Resolver, error) {
	files, err := f.files(cmd)
	if err != nil {
		return nil, err
	}
	// Of an old and a rotated document, neither may win silently.
	if other, err := files.Resolve(cmd.Context(), f.registry); err == nil && !reflect.DeepEqual(other, f.registryDocument.Clone()) {
		return nil, usagef("--registry and a --document are different documents of %s; give only the later one", f.registry)
	}
	return did.Multi(resolver, did.NewStatic(f.registryDocument)), nil
}

// trust returns where keys and revocations come from.
func (f *verifierFlags) trust(cmd *cobra.Command) (did.Resolver, revocation.Source, error) {
	resolver, err := f.keys(cmd)
	if err != nil {
		return nil, nil, err
	}
	source, err := f.source(resolver)
	return resolver, source, err
}

func (f *verifierFlags) verifier(cmd *cobra.Command) (*artifact.Verifier, error) {
	resolver, source, err := f.trust(cmd)
	if err != nil {
		return nil, err
	}
	v, err := artifact.NewVerifier(artifact.Config{
		Resolver: resolver, Revocation: source, Registry: f.registry, Providers: f.providers, Clock: f.at.orNow,
	})
	if err != nil {
		return nil, usageError{err}
	}
	return v.ReceivedAt(f.receivedAt.Time), nil
}

func (f *verifierFlags) source(resolver did.Resolver) (revocation.Source, error) {
	if f.skip {
		return revocation.SkipChecks(), nil
	}
	var sources []revocation.Source
	for _, path := range f.lists {
		list, err := revocation.LoadList(path)
		if err != nil {
			return nil, err
		}
		sources = append(sources, list)
	}
	if f.online {
		client, err := f.onlineSource(resolver)
		if err != nil {
			return nil, err
		}
		sources = append(sources, client)
	}
	if len(sources) == 0 {
		return nil, usagef("say how to check revocation: --check-revocation, --revoked FILE or --skip-revocation")
	}
	return revocation.All(sources...), nil
}

func (f *verifierFlags) onlineSource(resolver did.Resolver) (revocation.Source, error) {
	networks, err := f.allowed()
	if err != nil {
		return nil, err
	}
	client, err := revocation.NewClient(revocation.Config{
		RegistryURL: f.registryURL, Registry: f.registry, Resolver: resolver, AllowedNetworks: networks,
	})
	if err != nil {
		return nil, usageError{err}
	}
	if f.registryURL == "" || f.registry != "" {
		return client, nil
	}
	// The registry's own client knows who signs the status lists that the registry serves.
	own, err := f.newClient("")
	if err != nil {
		return nil, err
	}
	lists := strings.TrimRight(f.registryURL, "/") + "/revocation/status-list/"
	return revocation.SourceFunc(func(ctx context.Context, ref revocation.Ref) (revocation.Status, error) {
		if strings.HasPrefix(ref.List, lists) {
			return own.Status(ctx, ref)
		}
		return client.Status(ctx, ref)
	}), nil
}

func verifyArtifactVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify FILE",
		Short: "Verify any artifact, and say what was proven and what was not checked",
		Long: `Verify a credential, an endorsement, an interaction proof, a chain of envelopes or a
signed score, and say what was proven and what was not checked. A FILE of "-" is standard input.

Keys come from --registry-url, --document, did:key and did:web. Except for a score, you also
have to say how revocation is checked: --check-revocation, --revoked or --skip-revocation.`,
		Example: `  molt credential verify credential.json --registry-url http://127.0.0.1:8090 --check-revocation
  molt credential verify score.json --registry-url http://127.0.0.1:8090
  molt credential verify score.json --offline --registry operator.json`,
		Args: cobra.ExactArgs(1),
	}
	f, asJSON := addVerifierFlags(cmd), jsonFlag(cmd)
	f.addOperatorKeyFlag(cmd)
	service := cmd.Flags().String("hosted", "", "read the hosted service's older forms, signed by this `DID`")
	cmd.Flags().Bool("supervised", false, "in a chain of envelopes, accept those that last up to a week, since you know that a human watches the agent")
	cmd.Flags().Bool("allow-widening", false, "in a chain of envelopes, accept a parent that lets its child permit more than itself")
	for _, other := range []string{"revoked", "check-revocation", "received-at"} {
		cmd.MarkFlagsMutuallyExclusive("hosted", other)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		data, err := readFile(cmd, args[0], maxChainFile)
		if err != nil {
			return err
		}
		var report artifact.Report
		data = bytes.TrimSpace(data)
		switch {
		case *service != "":
			report, err = f.verifyHosted(cmd, *service, data)
		case bytes.HasPrefix(data, []byte("[")):
			report, err = f.verifyEnvelopes(cmd, data)
		case scoreSubject(data) != "":
			report, err = f.verifyScore(cmd, data)
		default:
			report, err = f.verifyArtifact(cmd, data)
		}
		return printVerdict(cmd, *asJSON, report, err)
	}
	return cmd
}

func (f *verifierFlags) verifyArtifact(cmd *cobra.Command, data []byte) (artifact.Report, error) {
	v, err := f.verifier(cmd)
	if err != nil {
		return artifact.Report{}, err
	}
	verified, err := v.Verify(cmd.Context(), data)
	if err != nil && isProposal(data) {
		return artifact.Report{}, fmt.Errorf("%w; 'molt proof show' verifies a proposal, and %s", err, proposalHint)
	}
	if err != nil {
		return artifact.Report{}, err
	}
	return verified.Report(), nil
}

func (f *verifierFlags) verifyHosted(cmd *cobra.Command, service string, data []byte) (artifact.Report, error) {
	if !f.skip {
		return artifact.Report{}, usagef("--hosted checks no revocation; agree to that with --skip-revocation")
	}
	resolver, err := f.resolver(cmd)
	if err != nil {
		return artifact.Report{}, err
	}
	c, err := hosted.VerifyCredential(cmd.Context(), resolver, didOrText(cmd, service), data, f.at.orNow())
	if err != nil {
		return artifact.Report{}, err
	}
	report := artifact.Report{
		Kind: artifact.KindCredential,
		Proven: []string{
			fmt.Sprintf("signed by %s in the hosted service's %s form", c.Signer, c.Form),
			fmt.Sprintf("its subject is %s", c.Subject),
			fmt.Sprintf("valid from %s until %s", c.IssuedAt.Format(time.RFC3339), c.ExpiresAt.Format(time.RFC3339)),
		},
		NotChecked: []string{"whether it is revoked", "members that this form leaves unsigned"},
	}
	if c.Issuer != c.Signer {
		report.NotChecked = append(report.NotChecked, "whether its issuer, "+c.Issuer+", agrees")
	}
	return report, nil
}

func verifyChainVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify-chain FILE...",
		Short: "Decide whether credentials, from the principal's down, let an agent act",
		Example: `  molt credential verify-chain credential.json --registry-url http://127.0.0.1:8090 --check-revocation \
    --principal "$principal" --agent "$agent" --action transact --vertical moltrust/travel`,
		Args: cobra.MinimumNArgs(1),
	}
	f, asJSON := addVerifierFlags(cmd), jsonFlag(cmd)
	var req artifact.Request
	cmd.Flags().StringVar(&req.Principal, "principal", "", "the `DID` that you trust as the source of authority")
	cmd.Flags().StringVar(&req.Agent, "agent", "", "the `DID` of the agent that wants to act")
	cmd.Flags().StringVar(&req.Action, "action", "", "the `ACTION` that it wants to take")
	cmd.Flags().StringVar(&req.Vertical, "vertical", "", "the `VERTICAL` of the action")
	cmd.Flags().BoolVar(&req.IgnoreEnvelopes, "ignore-envelopes", false, "accept credentials with an authorization envelope, without enforcing it")
	required(cmd, "principal", "agent", "action", "vertical")
	cmd.RunE = func(cmd *cobra.Command, paths []string) error {
		v, err := f.verifier(cmd)
		if err != nil {
			return err
		}
		req.Principal, req.Agent = didOrText(cmd, req.Principal), didOrText(cmd, req.Agent)
		credentials, err := readCredentials(cmd, paths...)
		if err != nil {
			return printVerdict(cmd, *asJSON, artifact.Report{}, err)
		}
		chain, err := v.VerifyChain(cmd.Context(), credentials, req)
		return printVerdict(cmd, *asJSON, chain.Report(), err)
	}
	return cmd
}

const privateAddressHint = "a private address is asked only if --registry-url spells it as the credential does, or --allow-network covers it"

// printVerdict prints a report, or returns the refusal. With asJSON, a refusal
// is printed too, so that a script can read its kind.
func printVerdict(cmd *cobra.Command, asJSON bool, report artifact.Report, refusal error) error {
	if refusal != nil {
		if e := (*moltrust.Error)(nil); asJSON && errors.As(refusal, &e) {
			err := printJSON(cmd, map[string]any{"ok": false, "error": failureClass(e), "member": e.Member, "message": refusal.Error()})
			refusal = errors.Join(refusal, err)
		}
		if errors.Is(refusal, moltrust.ErrUnreachable) {
			return fmt.Errorf("%w; %s", refusal, privateAddressHint)
		}
		return withResolverHint(refusal)
	}
	if asJSON {
		return printJSON(cmd, struct {
			OK bool `json:"ok"`
			artifact.Report
		}{true, report})
	}
	_, err := fmt.Fprint(cmd.OutOrStdout(), printable(fmt.Sprintf("%s\nProven:\n  %s\nNot checked:\n  %s\n",
		strings.TrimSpace(string(report.Kind)+" "+report.ID), strings.Join(report.Proven, "\n  "), strings.Join(report.NotChecked, "\n  "))))
	return err
}
