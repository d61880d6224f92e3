package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func init() { verbs = append(verbs, sendVerb) }

// clientFlags adds --sim and --key, and returns a function that makes the client.
func clientFlags(cmd *cobra.Command) func() (*moltua.Client, error) {
	simFile := simFlag(cmd)
	keyFile := cmd.Flags().String("key", "", "the private key `FILE`, if the MoltSIM holds none")
	return func() (*moltua.Client, error) {
		sim, err := moltsim.Load(*simFile)
		if err == nil && *keyFile != "" {
			sim.PrivateKey, err = moltprotocol.LoadPrivateKey(*keyFile)
		}
		if err != nil {
			return nil, err
		}
		return moltua.NewClient(sim)
	}
}

func sendVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "send --sim FILE NUMBER [TEXT...]",
		Short: "Send a task and print the answer",
		Long: "Send a task and print the answer. NUMBER may be a molt: URI with an intent and a body.\n" +
			"A task that is queued is a success: its id is printed, for molt inbox show.",
		Args: cobra.MinimumNArgs(1),
	}
	connect := clientFlags(cmd)
	intent := cmd.Flags().String("intent", "", "text (the default), call, or a `NAME` of your own")
	session := cmd.Flags().String("session", "", "continue the call with this `ID`")
	data := cmd.Flags().String("data", "", "add a data part from a JSON `FILE`")
	wait := cmd.Flags().Bool("wait", false, "if the task is queued, wait for its reply")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		to, err := address(args[0])
		if err != nil {
			return usageError{err}
		}
		parts, err := readParts(cmd, cmp.Or(strings.Join(args[1:], " "), to.Body), *data)
		if err != nil {
			return err
		}
		client, err := connect()
		if err != nil {
			return err
		}
		fallback := moltprotocol.IntentText
		if *session != "" {
			fallback = moltprotocol.IntentCall
		}
		task := moltua.NewTask(cmp.Or(*intent, to.Intent, fallback), parts...)
		task.SessionID = *session
		result, err := client.Send(cmd.Context(), to.Number, task)
		if err != nil {
			return err
		}
		if result.Queued != nil {
			fmt.Fprintln(cmd.ErrOrStderr(), singleLine(strings.TrimSpace(
				fmt.Sprintf("Queued as %s: %v. %s", result.TaskID, result.Queued.Code, result.Queued.AwayMessage))))
		}
		if result.Queued != nil && *wait {
			if result, err = client.Wait(cmd.Context(), to.Number, result); err != nil {
				return err
			}
		}
		return printResult(cmd, result, *asJSON)
	}
	return cmd
}

func readParts(cmd *cobra.Command, text, dataFile string) (parts []moltprotocol.Part, err error) {
	if text != "" {
		parts = append(parts, moltprotocol.TextPart(text))
	}
	if dataFile != "" {
		data, err := readFile(cmd, dataFile, 1<<20)
		if err != nil {
			return nil, err
		}
		if err := strictjson.Check(data); err != nil {
			return nil, fmt.Errorf("%s: %w", dataFile, err)
		}
		parts = append(parts, moltprotocol.Part{Type: moltprotocol.PartData, Data: data})
	}
	if parts == nil {
		return nil, usagef("there is nothing to send: give a text or --data")
	}
	return parts, nil
}

func printResult(cmd *cobra.Command, result moltua.Result, asJSON bool) (err error) {
	switch {
	case asJSON:
		err = printJSON(cmd, result)
	case result.Queued != nil:
		_, err = fmt.Fprintln(cmd.OutOrStdout(), singleLine(result.TaskID))
	default:
		_, err = fmt.Fprintln(cmd.OutOrStdout(), printable(describeParts(result.Message.Parts)))
		if !result.State.IsFinal() {
			fmt.Fprintln(cmd.ErrOrStderr(), singleLine(fmt.Sprintf("Task %s is %s; its session is %q.", result.TaskID, result.State, result.SessionID)))
		}
	}
	if err == nil && (result.State == moltprotocol.StateFailed || result.State == moltprotocol.StateCanceled) {
		return errors.New("the task is " + string(result.State))
	}
	return err
}

// describeParts shows text as it is, and any other part as JSON.
func describeParts(parts []moltprotocol.Part) string {
	lines := make([]string, len(parts))
	for i, part := range parts {
		if lines[i] = part.Text; part.Type != moltprotocol.PartText {
			encoded, _ := part.MarshalJSON() // it came from JSON
			lines[i] = string(encoded)
		}
	}
	return strings.Join(lines, "\n")
}
