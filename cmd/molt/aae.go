package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/falco"
)

func init() { verbs = append(verbs, aaeVerb) }

func aaeVerb() *cobra.Command {
	cmd := group("aae", "Issue, delegate, evaluate and lint authorization envelopes",
		aaeIssueVerb(), aaeDelegateVerb(), aaeSignAgainVerb(), aaeEvalVerb(), aaeCheckVerb(), aaeLintVerb(), aaeFalcoVerb())
	cmd.Long = cmd.Short + `.

An envelope says what an agent may do. An ENVELOPE argument is a file, or - for
standard input. It holds the bare {mandate, constraints, validity} object as JSON
or YAML, or a signed credential, or a chain of them as a JSON array.

eval, check and lint also take a draft, which leaves its validity to 'molt aae issue'.
They and falco check no signature and no revocation: 'molt credential verify' does.`
	cmd.PersistentFlags().Bool("supervised", false, "let an envelope last a week, not a day, since a human watches the agent; the gate needs this flag too")
	return cmd
}

// aaeFindings is the result of check and lint.
type aaeFindings struct {
	OK       bool        `json:"ok"`
	Draft    bool        `json:"draft,omitempty"`
	Faults   []aae.Fault `json:"faults,omitempty"`
	Action   string      `json:"escaping_action,omitempty"`
	Resource string      `json:"escaping_resource,omitempty"`
	Tool     string      `json:"escaping_tool,omitempty"`
}

// print returns failure if there is any fault that is more than advice.
func (f aaeFindings) print(cmd *cobra.Command, asJSON bool, success string, failure error) error {
	f.OK = !slices.ContainsFunc(f.Faults, func(fault aae.Fault) bool { return !fault.Advice })
	if f.OK {
		failure = nil
	}
	if asJSON {
		return errors.Join(printJSON(cmd, f), failure)
	}
	if f.Draft {
		success = draftMark + success
	}
	if len(f.Faults) == 0 {
		fmt.Fprintln(cmd.OutOrStdout(), success)
	}
	for _, fault := range f.Faults {
		if fault.Advice {
			fmt.Fprint(cmd.OutOrStdout(), "advice: ")
		}
		// A member's name may hold a line feed, and must not start a line of its own.
		fmt.Fprintln(cmd.OutOrStdout(), strings.ReplaceAll(printable(fault.String()), "\n", `\n`))
	}
	return failure
}

func aaeCheckVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check PARENT CHILD | CHAIN",
		Short: "Check that a child envelope only narrows its parent",
		Long: `Check that a child envelope only narrows its parent. Where PARENT or CHILD is a
chain, its last envelope is meant. Given one chain, check each of its links.`,
		Example: "  molt aae check agent.json helper.yaml",
		Args:    cobra.RangeArgs(1, 2),
	}
	asJSON := jsonFlag(cmd)
	addDraftFlag(cmd)
	cmd.Flags().Bool("allow-widening", false, `honour a parent's "attenuationOnly": false`)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		isDraft, err := checkNarrowing(cmd, args)
		wide := new(aae.AttenuationError)
		if err != nil && !errors.As(err, &wide) {
			return err
		}
		failure := aae.ErrNotAttenuated
		if errors.As(err, new(*aae.Denial)) {
			failure = err // It names the link of a chain.
		}
		found := aaeFindings{Draft: isDraft, Faults: wide.Faults, Action: wide.Action, Resource: wide.Resource, Tool: wide.Tool}
		return found.print(cmd, *asJSON, "the child is a valid delegation of its parent", failure)
	}
	return cmd
}

func checkNarrowing(cmd *cobra.Command, files []string) (isDraft bool, err error) {
	now := time.Now()
	parent, errParent := readEnvelopes(cmd, files[0], &trial{now: now})
	if len(files) == 1 {
		if errParent == nil && len(parent.chain) < 2 {
			return false, usagef("%s holds one envelope; give a parent and a child, or a chain with both", files[0])
		}
		return false, errParent
	}
	child, errChild := readEnvelopes(cmd, files[1], &trial{parent: parent.last, now: now})
	if err := errors.Join(errParent, errChild); err != nil {
		return false, err
	}
	return parent.draft || child.draft, aae.CheckAttenuation(parent.last, child.last, aaeOptions(cmd)...)
}

func aaeLintVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "lint ENVELOPE",
		Short:   "List every fault of an envelope, and what is unlikely to be meant",
		Example: "  molt aae lint envelope.yaml",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(cmd)
	addDraftFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var malformed *aae.MalformedError
		e, err := readEnvelopes(cmd, args[0], &trial{now: time.Now()})
		switch {
		case errors.As(err, &malformed) && !e.signed():
			return aaeFindings{Draft: e.draft, Faults: malformed.Faults}.print(cmd, *asJSON, "", errors.New("the envelope is malformed"))
		case err != nil && *asJSON && !errors.As(err, new(unreadError)):
			return aaeFindings{Draft: e.draft, Faults: []aae.Fault{{Message: err.Error()}}}.print(cmd, true, "", err)
		case err != nil:
			return err
		}
		return aaeFindings{Draft: e.draft, Faults: e.lint()}.print(cmd, *asJSON, "no findings", errors.New("the envelope is well-formed, but has findings"))
	}
	return cmd
}

// lint returns the findings of every envelope in the file.
func (e envelopes) lint() (faults []aae.Fault) {
	if len(e.chain) < 2 {
		faults = e.last.Lint()
		e.addLines(faults)
		return faults
	}
	for i, link := range e.chain {
		for _, fault := range link.Envelope.Lint() {
			fault.Member = fmt.Sprintf("credentials[%d].%s", i, fault.Member)
			faults = append(faults, fault)
		}
	}
	return faults
}

func aaeFalcoVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "falco ENVELOPE | --settings [--registry URL]",
		Short: "Write Falco rules for the denied actions that are file paths",
		Args:  cobra.MaximumNArgs(1),
	}
	id := cmd.Flags().String("id", "", "the credential's id (default: its own, or the last segment of the revocation endpoint)")
	pod := cmd.Flags().Bool("pod", false, "write the pod's labels and annotations instead")
	settings := cmd.Flags().Bool("settings", false, "write the part of falco.yaml that the rules need instead")
	registryURL := cmd.Flags().String("registry", "", "with --settings, have Falco post its alerts to the registry at `URL`")
	cmd.MarkFlagsMutuallyExclusive("settings", "pod")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		switch {
		case *settings:
			return writeFalcoSettings(cmd, *registryURL)
		case len(args) == 0:
			return usagef("name an envelope, or pass --settings")
		case cmd.Flags().Changed("registry"):
			return usagef("--registry needs --settings")
		}
		e, err := readEnvelopes(cmd, args[0], nil)
		if err != nil {
			return err
		}
		*id = cmp.Or(*id, e.id())
		if *id == "" || *id == "{id}" {
			return usagef("the revocation endpoint does not end in the credential's id, so give it with --id")
		}
		policy, err := falco.NewPolicy(e.last, *id)
		if err != nil {
			return err
		}
		if *pod {
			_, err = cmd.OutOrStdout().Write(policy.PodMetadata())
			return err
		}
		for _, pattern := range policy.Skipped {
			fmt.Fprintf(cmd.ErrOrStderr(), "no rule for %q: the kernel sees file paths only\n", pattern)
		}
		if policy.Rules == nil {
			return errors.New("no denied action is a file path, so there is no rule to write")
		}
		_, err = cmd.OutOrStdout().Write(policy.Rules)
		return err
	}
	return cmd
}

// id returns the last credential's, or what a bare envelope's endpoint calls it.
func (e envelopes) id() string {
	if e.chain != nil {
		return e.chain[len(e.chain)-1].ID
	}
	endpoint, err := url.Parse(e.last.Terms().Validity.RevocationEndpoint)
	if err != nil {
		return ""
	}
	_, id := path.Split(endpoint.Path)
	return id
}

func writeFalcoSettings(cmd *cobra.Command, registryURL string) error {
	if registryURL == "" && cmd.Flags().Changed("registry") {
		return usagef("--registry is empty")
	}
	settings, err := falco.Settings(registryURL)
	if err != nil {
		return usageError{err}
	}
	_, err = cmd.OutOrStdout().Write(settings)
	return err
}
