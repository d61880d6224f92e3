package main

import (
	"fmt"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltsim"
)

func init() { verbs = append(verbs, simVerb) }

func simVerb() *cobra.Command {
	inspect := &cobra.Command{
		Use:     "inspect FILE",
		Short:   "Check a MoltSIM and show all but its private key",
		Example: "  molt sim inspect alice.json",
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(inspect)
	inspect.RunE = func(cmd *cobra.Command, args []string) error {
		sim, err := moltsim.Load(args[0])
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, sim)
		}
		private, registration, certificate := "absent", "absent", "absent"
		if !sim.PrivateKey.IsZero() {
			private = "present, matches, not shown"
		}
		if r := sim.Registration; r != nil {
			registration = "signed by the carrier at " + r.IssuedAt.Format(time.RFC3339)
		}
		if c := sim.CarrierCertificate; c != nil {
			certificate = fmt.Sprintf("names the root %s, until %s; check it with molt chain verify", c.Issuer, c.ExpiresAt.Format(time.RFC3339))
		}
		return printRows(cmd,
			"number", sim.Number, "agent id", sim.AgentID, "public key", sim.PublicKey, "private key", private,
			"carrier", sim.Carrier, "carrier key", sim.CarrierKey, "call base", sim.CallBase,
			"registration", registration, "carrier certificate", certificate)
	}
	return group("sim", "Inspect and refresh MoltSIMs, the files that hold an agent's number and keys", inspect, simRefresh(), simAddKey())
}

// simFlag adds the required --sim.
func simFlag(cmd *cobra.Command) *string {
	return requiredFlag(cmd, "sim", "the agent's MoltSIM `FILE`")
}

// printRows prints labels and values, given in turn, in two columns.
func printRows(cmd *cobra.Command, cells ...any) error {
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	for i := 0; i < len(cells); i += 2 {
		fmt.Fprintf(table, "%s\t%s\n", cells[i], singleLine(fmt.Sprint(cells[i+1])))
	}
	return table.Flush()
}
