package main

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
)

func aaeEvalVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "eval ENVELOPE [REQUEST]",
		Short: "Decide a request, and say which rule decided it",
		Long: `Decide a request, and say which rule decided it. The exit status is 1 for a denial.

The request is a JSON or YAML file, flags, or a file and flags that override it. Its
time is now and its holder is the envelope's, unless it says otherwise.

In a chain, every link has to allow the request. No signature and no revocation is
checked, and nothing is counted: say what has been used with --spent and its like.
As at 'molt gate serve', an authorization credential that embeds an envelope must permit
"transact", and have no free-form constraints.

A draft for 'molt aae issue --envelope' is tried as if it were issued at the time of
the request, and its decision is marked as a draft's.`,
		Example: `  molt aae eval envelope.json --action https://hotel.example/actions/book --amount 120 --currency EUR
  molt aae eval helper.json --action shop/order --amount 25 --currency USD --spent 0 --parent-spent 80`,
		Args: cobra.RangeArgs(1, 2),
	}
	asJSON, flags := jsonFlag(cmd), cmd.Flags()
	addDraftFlag(cmd)
	at := timeFlag(cmd, "at", "the time of the request")
	holder := flags.String("holder", "", "the presenter's DID")
	flags.String("action", "", "the action, which is required")
	flags.String("resource", "", "the resource")
	flags.String("tool", "", "the tool, if one is involved")
	flags.String("amount", "", "the amount, if money is involved, such as 499.99")
	flags.String("currency", "", "the amount's currency")
	flags.String("spent", "", "the sum of the earlier transactions, for a budget")
	parentSpent := flags.StringArray("parent-spent", nil, "the `AMOUNT` spent under a link above the last; give one for each, from the principal's down (default: --spent)")
	flags.String("jurisdiction", "", "the counterparty's country code")
	transactions := flags.Int("transactions-last-hour", 0, "the transactions before this one")
	session := flags.Int("session-seconds", 0, "the age of the session")
	score := flags.Float64("counterparty-score", 0, "the counterparty's trust score")
	steppedUp := flags.Bool("stepped-up", false, "step-up verification has been done")
	approved := flags.Bool("human-approved", false, "a human has approved")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 1 && !flags.Changed("action") {
			return usagef("give a request file or --action")
		}
		if amount, _ := flags.GetString("amount"); flags.Changed("amount") && amount == "" {
			return usagef("--amount is empty; leave it out if no money is involved")
		}
		now := time.Now()
		var r aae.Request
		if len(args) == 2 {
			f, err := readAAEFile(cmd, args[1])
			if err != nil {
				return err
			}
			if r, err = f.request(); err != nil {
				return err
			}
		}
		if r.Time.IsZero() || flags.Changed("at") {
			r.Time = at.orNow()
		}
		overrideByFlag(cmd, "holder", &r.Holder, *holder)
		e, err := readEnvelopes(cmd, args[0], &trial{holder: r.Holder, now: now, at: r.Time})
		if aae.ReasonOf(err) == aae.DelegationInvalid {
			return errors.Join(printAAEDecision(cmd, aae.Decision{Reason: aae.DelegationInvalid, Rule: "credentials"}, nil, false, *asJSON), err)
		}
		if err != nil {
			return err
		}
		if above := max(0, len(e.chain)-1); *parentSpent != nil && len(*parentSpent) != above {
			return usagef("give --parent-spent once for each link above the last, of which %s has %d", args[0], above)
		}
		if !flags.Changed("holder") {
			r.Holder = cmp.Or(r.Holder, e.last.Terms().Validity.HolderBinding)
		}
		for name, field := range map[string]*string{
			"action": &r.Action, "resource": &r.Resource, "tool": &r.Tool,
			"amount": (*string)(&r.Amount), "spent": (*string)(&r.Spent), "currency": &r.Currency, "jurisdiction": &r.Jurisdiction,
		} {
			overrideByFlag(cmd, name, field, flags.Lookup(name).Value.String())
		}
		overrideByFlag(cmd, "transactions-last-hour", &r.TransactionsLastHour, transactions)
		overrideByFlag(cmd, "session-seconds", &r.SessionSeconds, *session)
		overrideByFlag(cmd, "counterparty-score", &r.CounterpartyScore, score)
		overrideByFlag(cmd, "stepped-up", &r.SteppedUp, *steppedUp)
		overrideByFlag(cmd, "human-approved", &r.HumanApproved, *approved)
		if e.chain == nil {
			return printAAEDecision(cmd, e.last.Evaluate(r), &r, e.draft, *asJSON)
		}
		warnOfChain(cmd, e.chain, r)
		return printAAEDecision(cmd, evaluateChain(e.chain, r, *parentSpent), &r, e.draft, *asJSON)
	}
	return cmd
}

// evaluateChain asks the last link and then those above it, each about its own holder.
func evaluateChain(chain []aae.Unverified, r aae.Request, parentSpent []string) aae.Decision {
	last := len(chain) - 1
	decision := chain[last].EvaluateAsIfGenuine(r)
	if !decision.Allowed() && decision.Requires == "" {
		return decision
	}
	for i, link := range chain[:last] {
		r.Holder = link.Envelope.Terms().Validity.HolderBinding
		if parentSpent != nil {
			r.Spent = aae.Amount(parentSpent[i])
		}
		// A link narrows those above, so they require nothing that the last does not.
		above := link.EvaluateAsIfGenuine(r)
		if !above.Allowed() && above.Requires == "" {
			above.Rule = fmt.Sprintf("credentials[%d].%s", i, above.Rule)
			return above
		}
	}
	return decision
}

// warnOfChain names what a gate would check, and the decision leaves out.
func warnOfChain(cmd *cobra.Command, chain []aae.Unverified, r aae.Request) {
	out := cmd.ErrOrStderr()
	if chain[0].Vertical != "" {
		fmt.Fprintf(out, "not checked: whether the gate has --vertical %q, without which it denies this credential\n", chain[0].Vertical)
	}
	if chain[len(chain)-1].Envelope.Terms().Validity.SingleUse {
		fmt.Fprintln(out, "not checked: whether its single use has been used up")
	}
	if len(chain) > 1 {
		fmt.Fprintln(out, "not checked: the hourly counts, single uses and sub-agent places that other agents have used up")
	}
	if len(chain) > 1 && r.Amount != "" && !cmd.Flags().Changed("parent-spent") {
		fmt.Fprintln(out, "not checked: what other agents have spent of the budgets above; give --parent-spent")
	}
}

// overrideByFlag sets a field if its flag was given.
func overrideByFlag[T any](cmd *cobra.Command, flag string, field *T, value T) {
	if cmd.Flags().Changed(flag) {
		*field = value
	}
}

func printAAEDecision(cmd *cobra.Command, d aae.Decision, r *aae.Request, isDraft, asJSON bool) (err error) {
	if !d.Allowed() {
		err = errors.New("the request is denied")
	}
	if asJSON {
		return errors.Join(printJSON(cmd, struct {
			aae.Decision
			Draft bool `json:"draft,omitempty"`
		}{d, isDraft}), err)
	}
	out := cmd.OutOrStdout()
	if isDraft {
		fmt.Fprint(out, draftMark)
	}
	fmt.Fprintf(out, "%s\nrule: %s\n", d.Reason, d.Rule)
	if d.Value != "" {
		fmt.Fprintf(out, "value: %s\n", printable(d.Value))
	}
	if d.Requires != "" {
		fmt.Fprintf(out, "requires: %s\n", d.Requires)
	}
	if flag := missingInput(d, r); flag != "" {
		fmt.Fprintf(cmd.ErrOrStderr(), "the rule fails because its input is missing: give --%s\n", flag)
	}
	return err
}

// missingInput returns the flag that the deciding rule lacked, if any.
func missingInput(d aae.Decision, r *aae.Request) string {
	switch {
	case d.Reason == aae.ResourceNotPermitted && r.Resource == "":
		return "resource"
	case d.Reason == aae.CurrencyMismatch && r.Currency == "":
		return "currency"
	case d.Rule == "constraints.limits.maxTransactionsPerHour" && d.Value != "0" && r.TransactionsLastHour == nil:
		return "transactions-last-hour"
	case d.Rule == "constraints.limits.totalBudget" && r.Spent == "":
		return "spent"
	case d.Reason == aae.JurisdictionMismatch && r.Jurisdiction == "":
		return "jurisdiction"
	case d.Reason == aae.CounterpartyScoreInsufficient && r.CounterpartyScore == nil:
		return "counterparty-score"
	}
	return ""
}
