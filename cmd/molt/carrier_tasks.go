package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltnumber"
)

// waitReasons says in words why a task waits.
var waitReasons = map[string]string{
	"dnd":             "the agent is set to do not disturb",
	"busy":            "the agent is at its limit of calls",
	"no_endpoint":     "the agent has no webhook, and has not fetched the task",
	"presence_stale":  "the agent is offline: it has sent no heartbeat for five minutes",
	"circuit_open":    "the webhook has failed too often, so deliveries to it are paused",
	"in_queue":        "its turn has not come, or no server is running",
	"postponed":       "the agent asked to get it later",
	"claimed":         "the agent is working on it",
	"webhook_failed":  "the webhook failed",
	"webhook_timeout": "the webhook did not answer in time",
	"agent_failed":    "the agent gave it back as failed",
	"lease_expired":   "whoever held it went silent",
	"interrupted":     "the last attempt was interrupted",
	"agent_retired":   "the agent is retired",
}

func explainWait(reason string) string {
	if words, known := waitReasons[reason]; known {
		return reason + ": " + words
	}
	return reason
}

func carrierTask() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "task --dir D ID",
		Short: "Show a task's delivery attempts, and why it waits",
		Long: `Show a task's delivery attempts, and why it waits. "queue" lists the ids of waiting tasks.

In the column BY, "ring" means that the carrier posted the task to the agent's webhook,
and "claim" that the agent took it from its inbox.`,
		Example: `  molt carrier task --dir carrier "$id"`,
		Args:    cobra.ExactArgs(1),
	}
	home, asJSON := carrierFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return home.with(cmd, nil, func(c *carrier.Carrier) error {
			status, err := c.Task(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			if *asJSON {
				return printJSON(cmd, status)
			}
			return printTaskStatus(cmd.OutOrStdout(), status)
		})
	}
	return cmd
}

func printTaskStatus(out io.Writer, t carrier.TaskStatus) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	line := func(name, value string) {
		if value != "" {
			fmt.Fprintf(w, "%s\t%s\n", name, value)
		}
	}
	line("task", t.ID)
	line("intent", fmt.Sprintf("%q", t.Intent))
	line("status", fmt.Sprintf("%s (%s)", t.State, t.Phase))
	line("caller", fmt.Sprintf("%s (attestation %s)", cmp.Or(t.Caller.String(), "unproven"), t.Attestation))
	line("target", t.Target.String())
	if t.Agent != t.Target {
		line("now with", cmp.Or(t.Agent.String(), "an agent that is retired"))
	}
	line("created", t.Created.Format(time.RFC3339))
	if t.State.IsFinal() {
		line("ended by", t.Reason)
	} else {
		line("waits", explainWait(t.Reason))
	}
	if t.Obstacle != t.Reason {
		line("also", explainWait(t.Obstacle))
	}
	if !t.NextAttempt.IsZero() {
		line("next try", t.NextAttempt.Format(time.RFC3339))
	}
	if t.Phase == "set_aside" {
		line("retries", `used up; "molt carrier redeliver" gives it new ones`)
	}
	if len(t.Attempts) == 0 {
		line("attempts", "none")
		return w.Flush()
	}
	fmt.Fprintln(w, "\nATTEMPT\tTURN\tBY\tSTARTED\tTOOK\tOUTCOME\tDETAIL")
	for _, a := range t.Attempts {
		by, took := "ring", "-"
		if a.Claim {
			by = "claim"
		}
		if !a.Ended.IsZero() {
			took = a.Ended.Sub(a.Started).String()
		}
		fmt.Fprintf(w, "%d\t%d\t%s\t%s\t%s\t%s\t%s\n",
			a.Number, a.Turn, by, a.Started.Format(time.RFC3339), took, cmp.Or(a.Outcome, "under way"), printable(a.Detail))
	}
	return w.Flush()
}

func carrierQueue() *cobra.Command {
	var asJSON *bool
	cmd := agentVerb("queue", "List the tasks that await an agent's answer, oldest first", false,
		func(cmd *cobra.Command, c *carrier.Carrier, number moltnumber.Number) error {
			queue, err := c.Queue(cmd.Context(), number)
			if err != nil {
				return err
			}
			if *asJSON {
				return printJSON(cmd, append([]carrier.TaskStatus{}, queue...))
			}
			w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
			for _, t := range queue {
				fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", t.ID, t.Created.Format(time.RFC3339), t.Phase, explainWait(t.Reason))
			}
			return w.Flush()
		})
	cmd.Example = "  molt carrier queue --dir carrier SOLR-TY6V-JFFA-JG00-D063"
	asJSON = jsonFlag(cmd)
	return cmd
}

func carrierRedeliver() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "redeliver --dir D (ID... | --agent NUMBER)",
		Short: "Try to deliver waiting tasks again now",
		Long: `Try to deliver waiting tasks again now, with a new set of retries, and print their ids.

A task that has ended, or that is being worked on, is never delivered again.`,
		Example: `  molt carrier redeliver --dir carrier --agent SOLR-TY6V-JFFA-JG00-D063`,
	}
	home := carrierFlags(cmd)
	var agent moltnumber.Number
	cmd.Flags().TextVar(&agent, "agent", moltnumber.Number{}, "redeliver every task that waits for this `NUMBER`")
	cmd.RunE = func(cmd *cobra.Command, ids []string) error {
		if agent.IsZero() == (len(ids) == 0) {
			return usagef("name either tasks or --agent")
		}
		return home.with(cmd, nil, func(c *carrier.Carrier) error {
			if !agent.IsZero() {
				return redeliverQueue(cmd, c, agent)
			}
			var errs []error
			for _, id := range ids {
				errs = append(errs, redeliver(cmd, c, id))
			}
			return errors.Join(errs...)
		})
	}
	return cmd
}

func redeliverQueue(cmd *cobra.Command, c *carrier.Carrier, agent moltnumber.Number) error {
	queue, err := c.Queue(cmd.Context(), agent)
	if err != nil {
		return err
	}
	for _, t := range queue {
		if err := redeliver(cmd, c, t.ID); err != nil && !errors.Is(err, carrier.ErrNotWaiting) {
			return err
		}
	}
	return nil
}

func redeliver(cmd *cobra.Command, c *carrier.Carrier, id string) error {
	if err := c.Redeliver(cmd.Context(), id); err != nil {
		return err
	}
	noteChanged(cmd, id)
	fmt.Fprintln(cmd.OutOrStdout(), id)
	status, err := c.Task(cmd.Context(), id)
	if status.Obstacle != "" {
		fmt.Fprintf(cmd.ErrOrStderr(), "molt: %s still waits: %s\n", id, explainWait(status.Obstacle))
	}
	return err
}

func carrierCircuit() *cobra.Command {
	var asJSON *bool
	cmd := agentVerb("circuit", "Show whether deliveries to an agent's failing webhook are paused", false,
		func(cmd *cobra.Command, c *carrier.Carrier, number moltnumber.Number) error {
			circuit, err := c.Circuit(cmd.Context(), number)
			if err != nil {
				return err
			}
			if *asJSON {
				return printJSON(cmd, circuit)
			}
			state := "closed"
			switch until := circuit.Until.Format(time.RFC3339); {
			case circuit.Open:
				state = "open until " + until
			case circuit.PausedCallers > 0:
				state = fmt.Sprintf("open for %d of its callers until %s", circuit.PausedCallers, until)
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "circuit   %s\nfailures  %d in a row\n", state, circuit.Failures)
			return err
		})
	cmd.Long = `Show whether deliveries to an agent's failing webhook are paused.

After repeated failures the carrier opens the webhook's circuit, and delivers nothing to it
for a while. "closed" means that deliveries go ahead. "reset-circuit" ends a pause early.`
	asJSON = jsonFlag(cmd)
	return cmd
}

func carrierResetCircuit() *cobra.Command {
	return agentVerb("reset-circuit", "Resume deliveries to an agent's webhook, and forget its failures", false,
		func(cmd *cobra.Command, c *carrier.Carrier, number moltnumber.Number) error {
			return c.ResetCircuit(cmd.Context(), number)
		})
}
