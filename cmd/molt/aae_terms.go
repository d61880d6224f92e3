package main

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"unicode"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/molt-go/molt/aae"
)

// termsFlags are the common terms of an envelope, for those who write no file.
type termsFlags struct {
	actions, denied, resources, purposes []string
	budget, currency, approvalAbove      string
	mayDelegate, singleUse               bool
	subAgents, depth                     int
}

// termsFlagNames lists the flags of addTermsFlags.
var termsFlagNames = []string{
	"action", "deny", "resource", "purpose", "budget", "currency", "approval-above", "may-delegate", "max-sub-agents", "max-depth", "single-use",
}

func addTermsFlags(cmd *cobra.Command) *termsFlags {
	f, flags := new(termsFlags), cmd.Flags()
	flags.StringArrayVar(&f.actions, "action", nil, "allow the actions that match `PATTERN`, where * stops at a slash and ** does not; repeat it for more")
	flags.StringArrayVar(&f.denied, "deny", nil, "deny the actions that match `PATTERN`, whatever --action allows")
	flags.StringArrayVar(&f.resources, "resource", nil, "allow only the resources that match `PATTERN`")
	flags.StringSliceVar(&f.purposes, "purpose", nil, "the `PURPOSE` to record, such as data_read (default: the parent's, or commerce with --budget, or general)")
	flags.StringVar(&f.budget, "budget", "", "the `AMOUNT` that it may spend in all, such as 99.50 (default: nothing)")
	flags.StringVar(&f.currency, "currency", "", "the budget's `CURRENCY`: USD, EUR, CHF or USDC")
	flags.StringVar(&f.approvalAbove, "approval-above", "", "a single payment above this `AMOUNT` needs a human's approval")
	flags.BoolVar(&f.mayDelegate, "may-delegate", false, "let the holder pass a part on to another agent")
	flags.IntVar(&f.subAgents, "max-sub-agents", 1, "with --may-delegate, to how many agents")
	flags.IntVar(&f.depth, "max-depth", 1, "with --may-delegate, how many links may follow")
	flags.BoolVar(&f.singleUse, "single-use", false, "allow one request in all")
	return f
}

// check refuses every flag that would have no effect, or not the one that it seems to have.
func (f *termsFlags) check(cmd *cobra.Command) error {
	given := cmd.Flags().Changed
	if i := slices.IndexFunc(termsFlagNames, given); i >= 0 && given("envelope") {
		return usagef("--%s does not go with --envelope; put it in the file", termsFlagNames[i])
	}
	if err := refuseEmptyFlags(cmd, "budget", "currency", "approval-above"); err != nil {
		return err
	}
	switch {
	case f.budget == "" && (f.currency != "" || f.approvalAbove != ""):
		return usagef("--currency and --approval-above need --budget; without one the holder may spend nothing")
	case !f.mayDelegate && (given("max-sub-agents") || given("max-depth")):
		return usagef("--max-sub-agents and --max-depth need --may-delegate")
	case f.subAgents < 1 || f.depth < 1:
		return usagef("--max-sub-agents and --max-depth are at least 1; to forbid delegation, leave --may-delegate out")
	case given("purpose") && len(f.purposes) == 0:
		return usagef("--purpose is empty")
	}
	for _, pattern := range slices.Concat(f.actions, f.denied, f.resources) {
		if !onePattern(pattern) {
			return usagef("%q is not one pattern; repeat the flag for each", pattern)
		}
	}
	return nil
}

// onePattern is false for several that have run together, which as a denial would deny nothing.
// So would one with a space of any kind, such as the end of a line in a script from Windows.
func onePattern(text string) bool {
	return text != "" && !strings.Contains(text, ",") && !strings.ContainsFunc(text, unicode.IsSpace)
}

// apply writes the flags into t, which is empty or a copy of the parent's terms.
func (f *termsFlags) apply(t *aae.Terms) error {
	m, limits := &t.Mandate, &t.Constraints.Limits
	if f.actions != nil {
		m.AllowedActions = f.actions
	}
	if f.resources != nil {
		m.Resources = f.resources
	}
	m.DeniedActions = append(m.DeniedActions, f.denied...)
	switch {
	case f.purposes != nil:
		m.Purpose = f.purposes
	case m.Purpose == nil && f.budget != "":
		m.Purpose = []string{"commerce"}
	case m.Purpose == nil:
		m.Purpose = []string{"general"}
	}
	if f.mayDelegate {
		m.Delegation = aae.Delegation{Allowed: true, MaxSubAgents: f.subAgents, MaxDepth: f.depth}
	}
	t.Validity.SingleUse = t.Validity.SingleUse || f.singleUse

	switch {
	case f.budget == "":
		// An envelope that is silent about money allows any amount.
		*limits = aae.Limits{MaxTransactionsPerHour: aae.Int(0)}
		t.Constraints.Obligations.RequireHumanApprovalAbove = ""
		return nil
	case spendsNothing(*limits):
		return errors.New("your own envelope may spend nothing, so it has no --budget to pass on")
	case limits.Currency == "" && f.currency == "":
		return usagef("--budget needs --currency")
	}
	limits.TotalBudget, limits.Currency = aae.Amount(f.budget), cmp.Or(f.currency, limits.Currency)
	if f.approvalAbove != "" {
		// It replaces both of a parent's thresholds, so that a higher one is refused and not overruled.
		limits.ApprovalThreshold, t.Constraints.Obligations.RequireHumanApprovalAbove = "", aae.Amount(f.approvalAbove)
	}
	return nil
}

func spendsNothing(limits aae.Limits) bool {
	return limits.MaxTransactionsPerHour != nil && *limits.MaxTransactionsPerHour == 0
}

// refuseRepeats makes it an error to give twice a flag that takes one value, where
// the last would silently win.
func refuseRepeats(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		if _, many := flag.Value.(pflag.SliceValue); !many && flag.Value.Type() != "bool" {
			flag.Value = onceValue{flag.Value, flag}
		}
	})
}

type onceValue struct {
	pflag.Value
	flag *pflag.Flag
}

func (v onceValue) Set(text string) error {
	if v.flag.Changed {
		return errors.New("it is given twice")
	}
	return v.Value.Set(text)
}
