package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
)

const issueHelp = `
Without --budget the holder may spend nothing, and without --may-delegate it may not
delegate. For other terms, write a JSON or YAML file and give it as --envelope. Its
issuer, holder, times and revocation endpoint are filled in where it leaves them out.
A file gets no other default, so one that sets no limit allows any amount.

The output is the holder's chain: a JSON array of credentials, the principal's first.
'molt gate request' presents it, and 'molt credential revoke' ends it.`

func aaeIssueVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "issue --key FILE --holder DID --action PATTERN --valid-for DURATION [flags]",
		Short: "Sign an envelope that lets an agent act for you",
		Long:  "Sign an envelope that lets an agent act for you.\n" + issueHelp,
		Example: `  molt aae issue --key alice.key --holder "$agent" --action 'shop/*' --deny shop/refund \
    --budget 100 --currency USD --valid-for 8h --may-delegate > agent.json
  molt aae issue --key alice.key --holder "$agent" --envelope terms.yaml --valid-for 8h > agent.json`,
		Args: cobra.NoArgs,
	}
	f := addGrantFlags(cmd)
	cmd.MarkFlagsOneRequired("action", "envelope")
	refuseRepeats(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error { return f.issue(cmd, nil, aae.Unverified{}) }
	return cmd
}

func aaeDelegateVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delegate --key FILE --chain FILE --holder DID [flags]",
		Short: "Pass a part of your own envelope on to another agent",
		Long: `Pass a part of your own envelope on to another agent. What it spends counts against
your budget too. It keeps your actions, restrictions and end unless a flag narrows
them, but an --envelope file inherits only the end. A wider envelope is refused.
` + issueHelp,
		Example: `  molt aae delegate --key agent.key --chain agent.json --holder "$helper" --action shop/order --budget 40 > helper.json`,
		Args:    cobra.NoArgs,
	}
	f := addGrantFlags(cmd)
	chain := requiredFlag(cmd, "chain", "the `FILE` with the chain that you hold")
	refuseRepeats(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		credentials, parent, err := readHeldChain(cmd, *chain)
		if err != nil {
			return err
		}
		return f.issue(cmd, credentials, parent)
	}
	return cmd
}

// grantFlags are the flags that issue and delegate share.
type grantFlags struct {
	*termsFlags
	who                        *signerFlags
	holder, envelope, endpoint string
	life                       lifeValue
}

func addGrantFlags(cmd *cobra.Command) *grantFlags {
	f := &grantFlags{termsFlags: addTermsFlags(cmd), who: addSignerFlags(cmd, addRegistryFlags(cmd))}
	flags := cmd.Flags()
	flags.Lookup("registry-url").Usage = "the `URL` of the registry where you can revoke it (default: where the key is registered)"
	flags.StringVar(&f.holder, "holder", "", "the `DID` of the agent that gets the envelope")
	flags.StringVar(&f.envelope, "envelope", "", "take the terms from this JSON or YAML `FILE`, and not from flags")
	flags.StringVar(&f.endpoint, "revocation-endpoint", "", "the https `URL` that tells of its revocation, in place of a registry; {id} stands for its id")
	flags.Var(&f.life, "valid-for", "how long it lasts, such as 90m or 8h: at most a day, or a week with --supervised")
	cmd.MarkFlagsOneRequired("holder", "envelope")
	cmd.MarkFlagsMutuallyExclusive("registry-url", "revocation-endpoint")
	return f
}

// issue signs a new link below parent, which is the last of chain or the zero value.
func (f *grantFlags) issue(cmd *cobra.Command, chain []json.RawMessage, parent aae.Unverified) error {
	if err := errors.Join(refuseEmptyFlags(cmd, "holder", "envelope", "revocation-endpoint"), f.check(cmd)); err != nil {
		return err
	}
	key, err := f.who.load(cmd)
	if err != nil {
		return err
	}
	signer, err := f.who.identify(cmd, key)
	if err != nil {
		return err
	}
	if holder := parent.Envelope.Terms().Validity.HolderBinding; chain != nil && holder != signer.DID() {
		return fmt.Errorf("only %s can delegate this chain, and the key signs as %s: give that holder's --key, or its DID as --issuer", holder, signer.DID())
	}
	d := draft{parent: parent.Envelope, issuer: signer.DID(), now: time.Now().UTC().Truncate(time.Second), key: key}
	if f.holder != "" {
		if d.holder, err = didArgument(cmd, "--holder", f.holder); err != nil {
			return err
		}
	}
	if chain != nil && !d.now.Before(parent.Envelope.End()) {
		return fmt.Errorf("your own envelope ended at %s", parent.Envelope.End().Format(time.RFC3339))
	}
	build := f.fromFlags
	if f.envelope != "" {
		build = f.fromFile
	}
	e, err := build(cmd, d)
	if err != nil {
		return err
	}
	credential, err := signLink(signer, e, parent.Vertical)
	if err != nil {
		return err
	}
	chain = append(chain, credential)
	links, err := aae.PeekChain(chain, aaeOptions(cmd)...)
	if err != nil {
		return err
	}
	describeLink(cmd, links[len(links)-1], parent.Envelope)
	if e.Terms().Constraints.Limits.TotalBudget != "" && key.mayBeSuccessor(signer.DID()) {
		fmt.Fprintln(cmd.ErrOrStderr(), "this budget starts afresh; if it replaces one that an earlier key signed, 'molt aae sign-again' keeps what was spent")
	}
	data, err := json.Marshal(chain)
	if err != nil {
		return err
	}
	return printArtifact(cmd, data)
}

// signLink embeds the envelope in an authorization credential if its parent is in one,
// since a chain does not mix the two forms.
func signLink(signer *did.Signer, e *aae.Envelope, vertical string) ([]byte, error) {
	if vertical == "" {
		return aae.IssueCredential(signer, e)
	}
	a := artifact.Authorization{Vertical: vertical, Actions: []string{artifact.ActionTransact}}
	if e.Terms().Mandate.Delegation.Allowed {
		a.Actions = append(a.Actions, artifact.ActionDelegate)
	}
	return aae.IssueAuthorization(signer, e, a)
}

// describeLink shows what was granted, defaults included, and what is unlikely to be meant.
func describeLink(cmd *cobra.Command, link aae.Unverified, parent *aae.Envelope) {
	t := link.Envelope.Terms()
	spending := "may spend with no limit on the sum"
	switch limits := t.Constraints.Limits; {
	case spendsNothing(limits):
		spending = "may spend nothing"
	case limits.TotalBudget != "":
		spending = fmt.Sprintf("may spend %s %s in all", limits.TotalBudget, limits.Currency)
	}
	delegating := "may not delegate"
	if d := t.Mandate.Delegation; d.Allowed {
		delegating = fmt.Sprintf("may delegate (sub-agents: %d, depth: %d)", d.MaxSubAgents, d.MaxDepth)
	}
	out := cmd.ErrOrStderr()
	fmt.Fprintf(out, "issued %s to %s, until %s\nit allows %q; the holder %s, and %s\n",
		link.ID, t.Validity.HolderBinding, link.Envelope.End().Format(time.RFC3339), t.Mandate.AllowedActions, spending, delegating)

	// A parent's denials often lie outside its child's actions, which is no mistake.
	var inherited []string
	for i, pattern := range t.Mandate.DeniedActions {
		if slices.Contains(parent.Terms().Mandate.DeniedActions, pattern) {
			inherited = append(inherited, fmt.Sprintf("mandate.deniedActions[%d]", i))
		}
	}
	for _, fault := range link.Envelope.Lint() {
		if !slices.Contains(inherited, fault.Member) {
			fmt.Fprintln(out, "warning:", strings.ReplaceAll(printable(fault.String()), "\n", `\n`))
		}
	}
}
