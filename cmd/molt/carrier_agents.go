package main

import (
	"errors"
	"fmt"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// settingsFlags adds a flag for each setting. What it returns applies those that were given.
func settingsFlags(cmd *cobra.Command) func(*carrier.Settings) {
	var given carrier.Settings
	var allowed numberList
	f := cmd.Flags()
	f.StringVar(&given.Webhook, "webhook", "", "deliver the agent's tasks to this `URL` (default: keep them in its inbox)")
	f.BoolVar(&given.AlwaysOnline, "always-online", false, "deliver to the webhook even if the agent sends no heartbeats")
	f.StringVar((*string)(&given.Policy), "policy", "", "`WHO` may call: public (anyone), registered_only (callers who sign) or allowlist (those in --allow)")
	f.StringVar(&given.Name, "name", "", "the `NAME` on the agent's card")
	f.StringVar(&given.Description, "description", "", "the `TEXT` that describes the agent on its card")
	f.BoolVar(&given.Listed, "listed", false, "show the agent to anyone who searches")
	f.StringVar(&given.PushURL, "push-url", "", "notify this `URL` when a task is queued")
	f.Var(&allowed, "allow", "a number that may call under --policy allowlist; may be repeated")
	f.StringSliceVar(&given.BlockedCallers, "block", nil, "refuse calls from this `NUMBER`, or from a prefix such as SPAM-*; may be repeated")
	f.StringVar((*string)(&given.DirectPolicy), "direct", "", "`WHEN` a proven caller may learn the webhook's URL: direct_on_consent (if the agent agrees), direct_on_accept (on request) or carrier_only (never)")
	f.TextVar(&given.ForwardTo, "forward-to", moltnumber.Number{}, "forward tasks to this `NUMBER` on the same carrier")
	f.StringVar((*string)(&given.ForwardWhen), "forward-when", "", "`WHEN` to forward: always, when_offline, when_busy or when_dnd")
	f.BoolVar(&given.DoNotDisturb, "dnd", false, "do not disturb: queue every task")
	f.StringVar(&given.AwayMessage, "away", "", "the `TEXT` that callers get when their tasks are queued")
	f.IntVar(&given.MaxCalls, "max-calls", 0, "count the agent as busy once `N` of its tasks are working (default 3)")
	f.IntVar(&given.MaxTasks, "max-tasks", 0, "give the agent at most `N` tasks at a time (default no limit)")
	return func(s *carrier.Settings) {
		for name, set := range map[string]func(){
			"webhook":       func() { s.Webhook = given.Webhook },
			"always-online": func() { s.AlwaysOnline = given.AlwaysOnline },
			"max-tasks":     func() { s.MaxTasks = given.MaxTasks },
			"policy":        func() { s.Policy = given.Policy },
			"name":          func() { s.Name = given.Name },
			"description":   func() { s.Description = given.Description },
			"listed":        func() { s.Listed = given.Listed },
			"push-url":      func() { s.PushURL = given.PushURL },
			"allow":         func() { s.Allowed = allowed },
			"block":         func() { s.BlockedCallers = given.BlockedCallers },
			"direct":        func() { s.DirectPolicy = given.DirectPolicy },
			"forward-to":    func() { s.ForwardTo = given.ForwardTo },
			"forward-when":  func() { s.ForwardWhen = given.ForwardWhen },
			"dnd":           func() { s.DoNotDisturb = given.DoNotDisturb },
			"away":          func() { s.AwayMessage = given.AwayMessage },
			"max-calls":     func() { s.MaxCalls = given.MaxCalls },
		} {
			if f.Changed(name) {
				set()
			}
		}
	}
}

// A numberList is a flag that may be repeated, or hold commas.
type numberList []moltnumber.Number

func (l *numberList) Type() string   { return "NUMBER" }
func (l *numberList) String() string { return strings.Trim(fmt.Sprint(*l), "[]") }

func (l *numberList) Set(text string) error {
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' }) {
		n, err := moltnumber.Parse(item)
		if err != nil {
			return err
		}
		*l = append(*l, n)
	}
	return nil
}

// badSettings makes a flag's wrong value wrong usage.
func badSettings(err error) error {
	if errors.Is(err, carrier.ErrMalformed) || errors.Is(err, moltnumber.ErrMalformed) {
		return usageError{err}
	}
	return err
}

func printNewSIM(cmd *cobra.Command, sim *moltsim.Profile, err error) error {
	if err != nil {
		return badSettings(err)
	}
	noteChanged(cmd, sim.Number.String())
	data, err := sim.Reveal()
	if err != nil {
		return err
	}
	_, err = fmt.Fprintln(cmd.OutOrStdout(), strings.TrimSpace(string(data)))
	return err
}

func carrierAdd() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "add --dir D (--nation CODE | --proof FILE)",
		Short: "Add an agent, and print its MoltSIM",
		Long: `Add an agent, and print its MoltSIM: the file with its number and its keys.

Save the output where only the agent can read it, because it holds the only copy of the
private key. With --proof the agent brings its own key, and the MoltSIM holds no private key.

Anyone may call the agent unless you give --policy. A running carrier sees it at once.`,
		Example: `  molt carrier add --dir carrier --nation SOLR > alice.json
  molt carrier add --dir carrier --nation SOLR --webhook https://bob.example/webhook --always-online > bob.json`,
		Args: cobra.NoArgs,
	}
	home, apply := carrierFlags(cmd), settingsFlags(cmd)
	nation := cmd.Flags().String("nation", "", "the four-letter `CODE` that the number begins with, such as SOLR")
	readProof := proofFlag(cmd)
	cmd.MarkFlagsOneRequired("nation", "proof")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		code := strings.ToUpper(*nation)
		proof, err := readProof()
		if err != nil {
			return err
		}
		if proof != nil && code != "" && code != proof.Number.Nation() {
			return usagef("the proof is for %s, which is not in the nation %s", proof.Number, code)
		}
		settings := carrier.Settings{Policy: moltprotocol.PolicyPublic}
		apply(&settings)
		return home.with(cmd, nil, func(c *carrier.Carrier) error {
			if proof != nil {
				sim, err := c.EnrollKey(cmd.Context(), *proof, settings)
				return printNewSIM(cmd, sim, err)
			}
			sim, err := c.Enroll(cmd.Context(), code, settings)
			return printNewSIM(cmd, sim, err)
		})
	}
	return cmd
}

// agentVerb returns a command that acts on one agent.
func agentVerb(verb, short string, endsNumber bool, act func(*cobra.Command, *carrier.Carrier, moltnumber.Number) error) *cobra.Command {
	cmd := &cobra.Command{Use: verb + " --dir D NUMBER", Short: short, Args: cobra.ExactArgs(1)}
	home := carrierFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		number, err := moltnumber.Parse(args[0])
		if err != nil {
			return usageError{err}
		}
		err = home.with(cmd, nil, func(c *carrier.Carrier) error { return act(cmd, c, number) })
		if err != nil || !endsNumber {
			return err
		}
		noteChanged(cmd, number.String())
		return home.endOwnCopy(cmd, number, (*carrier.Carrier).Retire)
	}
	return cmd
}

func carrierSet() *cobra.Command {
	var apply func(*carrier.Settings)
	cmd := agentVerb("set", "Change an agent's settings", false,
		func(cmd *cobra.Command, c *carrier.Carrier, number moltnumber.Number) error {
			return badSettings(c.Update(cmd.Context(), number, apply))
		})
	cmd.Long = "Change an agent's settings. Only those that you give change, and an empty value clears one."
	cmd.Example = "  molt carrier set --dir carrier SOLR-TY6V-JFFA-JG00-D063 --webhook https://bob.example/webhook --always-online"
	apply = settingsFlags(cmd)
	return cmd
}

func carrierReissue() *cobra.Command {
	var readProof func() (*carrier.KeyProof, error)
	cmd := agentVerb("reissue", "Give an agent a new key and a new number, and print its new MoltSIM", true,
		func(cmd *cobra.Command, c *carrier.Carrier, number moltnumber.Number) error {
			proof, err := readProof()
			if err != nil {
				return err
			}
			if proof != nil {
				sim, err := c.ReissueKey(cmd.Context(), number, *proof)
				return printNewSIM(cmd, sim, err)
			}
			sim, err := c.Reissue(cmd.Context(), number)
			return printNewSIM(cmd, sim, err)
		})
	cmd.Long = "Give an agent a new key, and print its new MoltSIM, which holds the only copy of that key.\n\n" +
		"The agent's number changes too, because a number is derived from a key. The old key and\n" +
		"number stop working at once and for good, and tasks for the old number are not forwarded.\n" +
		"Tell the agent's callers, and update any --allow or --forward-to that names the old number.\n" +
		"The agent keeps its settings and its tasks."
	cmd.Example = "  molt carrier reissue --dir carrier SOLR-47QD-GKWV-NPWQ-2YW0 > new.json\n" +
		"  molt sim inspect new.json   # shows the new number"
	readProof = proofFlag(cmd)
	return cmd
}

func carrierRetire() *cobra.Command {
	return agentVerb("retire", "End an agent for good: its number stops working, and its waiting tasks fail", true,
		func(cmd *cobra.Command, c *carrier.Carrier, number moltnumber.Number) error {
			return c.Retire(cmd.Context(), number)
		})
}

func carrierList() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list --dir D",
		Short:   "List each agent's number, whether it is online, its policy and its name",
		Example: `  molt carrier list --dir carrier`,
		Args:    cobra.NoArgs,
	}
	home, asJSON := carrierFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return home.with(cmd, nil, func(c *carrier.Carrier) error {
			agents := []carrier.Agent{}
			for a, err := range c.Agents(cmd.Context()) {
				if err != nil {
					return err
				}
				agents = append(agents, a)
			}
			if *asJSON {
				return printJSON(cmd, agents)
			}
			w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			for _, a := range agents {
				presence := map[bool]string{true: "online", false: "offline"}[a.Online]
				fmt.Fprintf(w, "%s\t%s\t%s\t%q\n", a.Number, presence, a.Settings.Policy, a.Settings.Name)
			}
			return w.Flush()
		})
	}
	return cmd
}
