package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func init() { verbs = append(verbs, deliveryVerb) }

func deliveryVerb() *cobra.Command {
	return group("delivery", "Test a webhook, and verify saved deliveries", deliverySendVerb(), deliveryVerifyVerb())
}

func deliveryVerifyVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify --sim FILE REQUEST",
		Short: "Verify a saved delivery, and explain a failure",
		Long: "Verify a saved delivery, and explain a failure. REQUEST is a file, or \"-\" for standard input, that holds:\n\n" +
			"  an HTTP request   header lines, a blank line and the body, which may be in chunks\n" +
			"  a HAR file        from a browser or a proxy; --entry chooses among several deliveries\n" +
			"  a Lambda event    from API Gateway (either version), a function URL or a load balancer\n" +
			`  JSON              {"headers": {...}, "body": "..."}, where a header is a string or a list, as in Go's` + "\n" +
			"                    http.Header; or the headers alone, with the body in --body",
		Example: "  molt delivery verify --sim examples/delivery/bob.moltsim.json --at 1797624685 examples/delivery/request.http\n" +
			"  molt delivery verify --sim dev/bob.json --entry 3 session.har",
		Args: cobra.ExactArgs(1),
	}
	simFile := simFlag(cmd)
	bodyFile := cmd.Flags().String("body", "", "a `FILE` with the body, if REQUEST holds only headers")
	entry := cmd.Flags().Int("entry", 0, "the `NUMBER` of the entry in a HAR file, from 1 (default: its only delivery)")
	at := timeFlag(cmd, "at", "when the delivery arrived (default now)")
	var level moltprotocol.Attestation
	cmd.Flags().TextVar(&level, "min-attestation", level, "refuse a `LEVEL` below A, B or C")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if cmd.Flags().Changed("entry") && *entry < 1 {
			return usagef("--entry counts from 1")
		}
		sim, err := moltsim.Load(*simFile)
		if err != nil {
			return err
		}
		saved, err := readDelivery(cmd, args[0], *bodyFile, *entry)
		if err != nil {
			return err
		}
		if saved.unmarkedBase64 {
			fmt.Fprintln(cmd.ErrOrStderr(), "molt: note: the body was read as base64, which is how Go saves a []byte; the file does not say so itself")
		}
		opts := []moltua.Option{moltua.WithClock(at.orNow), moltua.WithMinAttestation(level)}
		d, err := moltua.VerifyInboundDelivery(sim, saved.header, saved.body, opts...)
		if err != nil {
			return explainRefusal(err, sim, saved, opts)
		}
		for _, obstacle := range saved.obstacles() {
			fmt.Fprintln(cmd.ErrOrStderr(), "molt: note: a webhook may still refuse this request:", obstacle)
		}
		if *asJSON {
			return printJSON(cmd, map[string]any{
				"attestation": d.Attestation, "caller": d.Caller, "claimed_caller": d.ClaimedCaller, "carrier": sim.Carrier, "time": d.Time.UTC(),
			})
		}
		return printRows(cmd, "verified", "signed by "+sim.Carrier+" for "+sim.Number.String(), "time", d.Time.UTC().Format(time.RFC3339),
			"attestation", d.Attestation, "caller", describeCaller(d.Caller.String(), d.ClaimedCaller))
	}
	return cmd
}

// explainRefusal adds the likely causes to a refusal. A body that was cut short replaces
// them, unless its signature shows that it is whole.
func explainRefusal(refusal error, sim *moltsim.Profile, saved savedDelivery, opts []moltua.Option) error {
	if sign := saved.cutShort(); sign != "" && !verifiesAtItsOwnTime(sim, saved) {
		advice := "save the delivery again, in full"
		if len(saved.body) == 0 {
			advice = "give its file with --body, or save the delivery again with its body"
		}
		return fmt.Errorf("the body was cut short: %s\n  The signature covers the whole body, so %s", sign, advice)
	}
	lines := append([]string{refusal.Error()}, moltua.Explain(sim, saved.header, saved.body, opts...)...)
	return errors.New(strings.Join(lines, "\n  "))
}

func verifiesAtItsOwnTime(sim *moltsim.Profile, saved savedDelivery) bool {
	seconds, err := strconv.ParseInt(saved.header.Get(moltprotocol.HeaderIdentityTimestamp), 10, 64)
	if err != nil {
		return false
	}
	_, err = moltua.VerifyInboundDelivery(sim, saved.header, saved.body, moltua.WithClock(func() time.Time { return time.Unix(seconds, 0) }))
	return err == nil
}

func describeCaller(proven, claimed string) string {
	if claimed != "" {
		return fmt.Sprintf("unproven, claims to be %q", claimed)
	}
	return cmp.Or(proven, "unknown")
}
