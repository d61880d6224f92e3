package main

import (
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/aae/falco"
)

const maxAAEFile = 1 << 20

func init() { verbs = append(verbs, aaeVerb) }

func aaeVerb() *cobra.Command {
	cmd := group("aae", "Evaluate, compare and lint authorization envelopes", aaeEvalVerb(), aaeCheckVerb(), aaeLintVerb(), aaeFalcoVerb())
	cmd.Long = cmd.Short + `.

An ENVELOPE is a file with the bare {mandate, constraints, validity} object, or -
for standard input. These verbs check no signature and no revocation.`
	cmd.PersistentFlags().Bool("supervised", false, "the agent is supervised, so an envelope may last a week")
	return cmd
}

func readEnvelope(cmd *cobra.Command, file string) (*aae.Envelope, error) {
	data, err := readFile(cmd, file, maxAAEFile)
	if err != nil {
		return nil, err
	}
	supervised, _ := cmd.Flags().GetBool("supervised")
	e, err := aae.Parse(data, supervision(supervised)...)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	return e, nil
}

func supervision(supervised bool) []aae.Option {
	if supervised {
		return []aae.Option{aae.WithSupervision()}
	}
	return nil
}

// aaeFindings is the result of check and lint.
type aaeFindings struct {
	OK       bool        `json:"ok"`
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
		Use:   "check PARENT CHILD",
		Short: "Check that a child envelope only narrows its parent",
		Args:  cobra.ExactArgs(2),
	}
	asJSON := jsonFlag(cmd)
	widening := cmd.Flags().Bool("allow-widening", false, `honour a parent's "attenuationOnly": false`)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		parent, err1 := readEnvelope(cmd, args[0])
		child, err2 := readEnvelope(cmd, args[1])
		if err := errors.Join(err1, err2); err != nil {
			return err
		}
		var opts []aae.Option
		if *widening {
			opts = append(opts, aae.WithWidening())
		}
		wide := new(aae.AttenuationError)
		if err := aae.CheckAttenuation(parent, child, opts...); err != nil && !errors.As(err, &wide) {
			return err
		}
		found := aaeFindings{Faults: wide.Faults, Action: wide.Action, Resource: wide.Resource, Tool: wide.Tool}
		return found.print(cmd, *asJSON, "the child is a valid delegation of its parent", aae.ErrNotAttenuated)
	}
	return cmd
}

func aaeLintVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "lint ENVELOPE",
		Short: "List every fault of an envelope, and what is unlikely to be meant",
		Args:  cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		var malformed *aae.MalformedError
		e, err := readEnvelope(cmd, args[0])
		switch {
		case errors.As(err, &malformed):
			return aaeFindings{Faults: malformed.Faults}.print(cmd, *asJSON, "", errors.New("the envelope is malformed"))
		case err != nil:
			return err
		}
		return aaeFindings{Faults: e.Lint()}.print(cmd, *asJSON, "no findings", errors.New("the envelope is well-formed, but has findings"))
	}
	return cmd
}

func aaeFalcoVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "falco ENVELOPE | --settings [--registry URL]",
		Short: "Write Falco rules for the denied actions that are file paths",
		Args:  cobra.MaximumNArgs(1),
	}
	id := cmd.Flags().String("id", "", "the credential's id (default: the last segment of the revocation endpoint)")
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
		e, err := readEnvelope(cmd, args[0])
		if err != nil {
			return err
		}
		if endpoint, err := url.Parse(e.Terms().Validity.RevocationEndpoint); err == nil && *id == "" {
			_, *id = path.Split(endpoint.Path)
		}
		if *id == "" || *id == "{id}" {
			return usagef("the revocation endpoint does not end in the credential's id, so give it with --id")
		}
		policy, err := falco.NewPolicy(e, *id)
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
