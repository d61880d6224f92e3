package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

func init() { verbs = append(verbs, inboxVerb) }

func inboxVerb() *cobra.Command {
	cmd := &cobra.Command{Use: "inbox --sim FILE", Short: "List, show, answer and cancel queued tasks", Args: cobra.NoArgs}
	connect := clientFlags(cmd)
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		client, err := connect()
		if err != nil {
			return err
		}
		tasks := []moltua.StoredTask{}
		var faults []error
		for task, err := range client.Inbox(cmd.Context()) {
			if err != nil {
				faults = append(faults, err)
				continue
			}
			tasks = append(tasks, task)
			if !*asJSON {
				fmt.Fprintln(cmd.OutOrStdout(), singleLine(fmt.Sprintf("%s  %s  %s  from %s: %.200s", task.TaskID, task.State, task.Task.Intent,
					describeCaller(task.Caller.String(), task.ClaimedCaller), describeParts(task.Task.Message.Parts))))
			}
		}
		switch {
		case len(tasks) == 0 && faults != nil:
		case *asJSON:
			faults = append(faults, printJSON(cmd, tasks))
		case len(tasks) == 0:
			fmt.Fprintln(cmd.ErrOrStderr(), "The inbox is empty.")
		}
		return errors.Join(faults...)
	}
	cmd.AddCommand(inboxShowVerb(), inboxReplyVerb(), inboxCancelVerb())
	return cmd
}

// taskVerb returns a verb about one task, which this agent received or else sent --to a number.
func taskVerb(use, short string, act func(*cobra.Command, *moltua.Client, moltnumber.Number, string) error) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.ExactArgs(1)}
	connect := clientFlags(cmd)
	dialled := cmd.Flags().String("to", "", "the `NUMBER` that was dialled, or its MoltSIM, for a task that this agent sent")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		client, err := connect()
		if err != nil {
			return err
		}
		if *dialled == "" {
			return act(cmd, client, client.Number(), args[0])
		}
		to, err := recipient(*dialled)
		if err != nil {
			return err
		}
		return act(cmd, client, to.Number, args[0])
	}
	return cmd
}

func inboxShowVerb() *cobra.Command {
	var asJSON *bool
	cmd := taskVerb("show --sim FILE ID", "Show a task and its reply", func(cmd *cobra.Command, client *moltua.Client, to moltnumber.Number, id string) error {
		task, err := client.Task(cmd.Context(), to, id)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, task)
		}
		reply := "none yet"
		if task.Answer != nil {
			reply = describeParts(task.Answer.Parts)
		}
		return printRows(cmd, "task", task.TaskID, "state", task.State, "created", task.CreatedAt.Format(time.RFC3339),
			"caller", describeCaller(task.Caller.String(), task.ClaimedCaller), "message", describeParts(task.Task.Message.Parts), "reply", reply)
	})
	asJSON = jsonFlag(cmd)
	return cmd
}

func inboxCancelVerb() *cobra.Command {
	return taskVerb("cancel --sim FILE ID", "Cancel a task, or hang up a call", func(cmd *cobra.Command, client *moltua.Client, to moltnumber.Number, id string) error {
		state, err := client.Cancel(cmd.Context(), to, id)
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), singleLine(string(state)))
		}
		return err
	})
}

func inboxReplyVerb() *cobra.Command {
	cmd := &cobra.Command{Use: "reply --sim FILE ID [TEXT...]", Short: "Answer a task", Args: cobra.MinimumNArgs(1)}
	connect := clientFlags(cmd)
	data := cmd.Flags().String("data", "", "add a data part from a JSON `FILE`")
	state := cmd.Flags().String("state", string(moltprotocol.StateCompleted), "the task's next `STATE`: completed, working, input_required or failed")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		parts, err := readParts(cmd, strings.Join(args[1:], " "), *data)
		if err != nil {
			return err
		}
		answer := moltprotocol.Answer{Parts: parts}
		_ = answer.State.UnmarshalText([]byte(*state)) // never fails
		if _, err := answer.MarshalJSON(); err != nil {
			return usagef("--state takes completed, working, input_required or failed")
		}
		client, err := connect()
		if err != nil {
			return err
		}
		now, err := client.Reply(cmd.Context(), moltua.StoredTask{TaskID: args[0]}, answer)
		if err == nil {
			_, err = fmt.Fprintln(cmd.OutOrStdout(), singleLine(string(now)))
		}
		return err
	}
	return cmd
}
