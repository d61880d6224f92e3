package aae_test

import (
	"fmt"
	"time"

	"github.com/molt-go/molt/aae"
)

// friday is the midnight with which a Friday begins.
var friday = time.Date(2026, time.March, 27, 0, 0, 0, 0, time.UTC)

// payments returns an envelope that lets did:example:agent pay, from friday for two days.
func payments(constraints aae.Constraints) *aae.Envelope {
	return must(aae.New(aae.Terms{
		Mandate:     aae.Mandate{Purpose: []string{"commerce"}, AllowedActions: []string{"pay"}},
		Constraints: constraints,
		Validity: aae.Validity{
			Issuer: "did:example:principal", HolderBinding: "did:example:agent",
			IssuedAt: friday, ExpiresAt: friday.AddDate(0, 0, 2),
			RevocationEndpoint: "https://registry.example/revocation/{id}",
		},
	}, aae.WithSupervision())) // which lets an envelope last longer than a day
}

// Thresholds say when a payment needs a further check. Only a budget caps spending.
func ExampleLimits() {
	limits := aae.Limits{AutonomousThreshold: "100", StepUpThreshold: "200", ApprovalThreshold: "500", Currency: "USD"}
	try := func(what string, r aae.Request) {
		r.Time, r.Holder, r.Action, r.Currency = friday, "did:example:agent", "pay", "USD"
		fmt.Printf("%s: %v\n", what, payments(aae.Constraints{Limits: limits}).Evaluate(r))
	}

	try("100, after 9000 spent", aae.Request{Amount: "100", Spent: "9000"})
	try("101", aae.Request{Amount: "101"})
	try("500, stepped up", aae.Request{Amount: "500", SteppedUp: true})
	try("501, stepped up", aae.Request{Amount: "501", SteppedUp: true})
	try("a million, approved", aae.Request{Amount: "1000000", HumanApproved: true})
	try("no amount", aae.Request{})

	limits.TotalBudget = "1000"
	fmt.Println("With a budget of 1000:")
	try("100, after 950 spent", aae.Request{Amount: "100", Spent: "950"})
	try("a million, approved", aae.Request{Amount: "1000000", Spent: "0", HumanApproved: true})
	try("no amount, after 1000 spent", aae.Request{Spent: "1000"})
	// Output:
	// 100, after 9000 spent: allowed by mandate.allowedActions "pay"
	// 101: denied:limit_exceeded by constraints.limits.autonomousThreshold "100", requires step_up
	// 500, stepped up: allowed by mandate.allowedActions "pay"
	// 501, stepped up: denied:limit_exceeded by constraints.limits.approvalThreshold "500", requires human_approval
	// a million, approved: allowed by mandate.allowedActions "pay"
	// no amount: allowed by mandate.allowedActions "pay"
	// With a budget of 1000:
	// 100, after 950 spent: denied:limit_exceeded by constraints.limits.totalBudget "1000"
	// a million, approved: denied:limit_exceeded by constraints.limits.totalBudget "1000"
	// no amount, after 1000 spent: allowed by mandate.allowedActions "pay"
}

// RequireHumanApprovalAbove applies to amounts, so even "0" does not put a human
// in front of every action.
func ExampleObligations() {
	envelope := payments(aae.Constraints{Obligations: aae.Obligations{RequireHumanApprovalAbove: "0"}})
	request := aae.Request{Time: friday, Holder: "did:example:agent", Action: "pay"}
	fmt.Println("no amount:", envelope.Evaluate(request).Reason)

	request.Amount = "0.01"
	fmt.Println("0.01 requires", envelope.Evaluate(request).Requires)
	// Output:
	// no amount: allowed
	// 0.01 requires human_approval
}

// Friday from 22 to 6 is the two ends of Friday, and not the night into Saturday.
func ExampleHours() {
	envelope := payments(aae.Constraints{Duration: aae.Duration{
		AllowedDays:  []int{5},
		AllowedHours: &aae.Hours{Start: 22, End: 6},
		Timezone:     "UTC",
	}})
	for _, hours := range []int{2, 12, 23, 26} {
		at := friday.Add(time.Duration(hours) * time.Hour)
		decision := envelope.Evaluate(aae.Request{Time: at, Holder: "did:example:agent", Action: "pay"})
		fmt.Println(at.Format("Monday 15:04"), decision.Reason)
	}
	// Output:
	// Friday 02:00 allowed
	// Friday 12:00 denied:outside_time_window
	// Friday 23:00 allowed
	// Saturday 02:00 denied:outside_time_window
}
