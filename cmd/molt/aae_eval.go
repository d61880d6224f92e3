package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
)

func aaeEvalVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "eval ENVELOPE [REQUEST]",
		Short: "Decide a request, and say which rule decided it",
		Long: `Decide a request, and say which rule decided it. The exit status is 1 for a denial.

The request is a JSON file, flags, or a file and flags that override it. Its time
is now and its holder is the envelope's, unless it says otherwise.`,
		Example: "  molt aae eval envelope.json --action https://hotel.example/actions/book --amount 120 --currency EUR",
		Args:    cobra.RangeArgs(1, 2),
	}
	asJSON, flags := jsonFlag(cmd), cmd.Flags()
	at := timeFlag(cmd, "at", "the time of the request")
	flags.String("holder", "", "the presenter's DID")
	flags.String("action", "", "the action, which is required")
	flags.String("resource", "", "the resource")
	flags.String("tool", "", "the tool, if one is involved")
	flags.String("amount", "", "the amount, if money is involved, such as 499.99")
	flags.String("currency", "", "the amount's currency")
	flags.String("spent", "", "the sum of the earlier transactions, for a budget")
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
		e, err := readEnvelope(cmd, args[0])
		if err != nil {
			return err
		}
		var r aae.Request
		if len(args) == 2 {
			data, err := readFile(cmd, args[1], maxAAEFile)
			if err != nil {
				return err
			}
			if err := json.Unmarshal(data, &r); err != nil {
				return fmt.Errorf("%s: %w", args[1], err)
			}
		}
		if r.Time.IsZero() || flags.Changed("at") {
			r.Time = at.orNow()
		}
		r.Holder = cmp.Or(r.Holder, e.Terms().Validity.HolderBinding)
		for name, field := range map[string]*string{
			"holder": &r.Holder, "action": &r.Action, "resource": &r.Resource, "tool": &r.Tool,
			"amount": (*string)(&r.Amount), "spent": (*string)(&r.Spent), "currency": &r.Currency, "jurisdiction": &r.Jurisdiction,
		} {
			overrideByFlag(cmd, name, field, flags.Lookup(name).Value.String())
		}
		overrideByFlag(cmd, "transactions-last-hour", &r.TransactionsLastHour, transactions)
		overrideByFlag(cmd, "session-seconds", &r.SessionSeconds, *session)
		overrideByFlag(cmd, "counterparty-score", &r.CounterpartyScore, score)
		overrideByFlag(cmd, "stepped-up", &r.SteppedUp, *steppedUp)
		overrideByFlag(cmd, "human-approved", &r.HumanApproved, *approved)
		return printAAEDecision(cmd, e.Evaluate(r), &r, *asJSON)
	}
	return cmd
}

// overrideByFlag sets a field if its flag was given.
func overrideByFlag[T any](cmd *cobra.Command, flag string, field *T, value T) {
	if cmd.Flags().Changed(flag) {
		*field = value
	}
}

func printAAEDecision(cmd *cobra.Command, d aae.Decision, r *aae.Request, asJSON bool) (err error) {
	if !d.Allowed() {
		err = errors.New("the request is denied")
	}
	if asJSON {
		return errors.Join(printJSON(cmd, d), err)
	}
	out := cmd.OutOrStdout()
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
	case d.Rule == "constraints.limits.maxTransactionsPerHour" && r.TransactionsLastHour == nil:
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
