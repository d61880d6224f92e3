package main

import (
	"cmp"
	"crypto/rand"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func init() { verbs = append(verbs, sendVerb) }

// simAndKeyFlags adds --sim and --key, and returns a function that loads them.
func simAndKeyFlags(cmd *cobra.Command) func() (*moltsim.Profile, error) {
	simFile := simFlag(cmd)
	keyFile := cmd.Flags().String("key", "", "the private key `FILE`, if the MoltSIM holds none")
	return func() (*moltsim.Profile, error) {
		sim, err := moltsim.Load(*simFile)
		if err == nil && *keyFile != "" {
			sim.PrivateKey, err = moltprotocol.LoadPrivateKey(*keyFile)
		}
		return sim, err
	}
}

// clientFlags is simAndKeyFlags whose function makes the client.
func clientFlags(cmd *cobra.Command) func() (*moltua.Client, error) {
	load := simAndKeyFlags(cmd)
	return func() (*moltua.Client, error) {
		sim, err := load()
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
		Long: "Send a task and print the answer, in pieces if the agent streams it. Ctrl-C cancels the task.\n" +
			"NUMBER may be a molt: URI with an intent and a body, or a MoltSIM file, which stands for its number.\n" +
			"A task that the agent does not take now is queued. That is a success: its id is printed, for molt inbox show.",
		Example: "  molt send --sim dev/alice.json dev/bob.json Hello    # while molt dev --dir dev is running",
		Args:    cobra.MinimumNArgs(1),
	}
	connect := clientFlags(cmd)
	intent := cmd.Flags().String("intent", "", "text (the default), call, or a `NAME` of your own")
	session := cmd.Flags().String("session", "", "continue the call with this `ID`")
	data := cmd.Flags().String("data", "", "add a data part from a JSON `FILE`")
	wait := cmd.Flags().Bool("wait", false, "wait until the task ends or the agent asks a question; in a call, until this turn is answered")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		to, err := recipient(args[0])
		if err != nil {
			return err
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
		task.ID = rand.Text() // so that it can be canceled before the carrier has named it
		view := &sendView{cmd: cmd, asJSON: *asJSON, wait: *wait}
		return view.send(client, to.Number, task)
	}
	return cmd
}

// recipient reads a number, a molt: URI or the path of a MoltSIM. A number wins over a file of that name.
func recipient(arg string) (moltnumber.URI, error) {
	to, err := address(arg)
	if err == nil {
		return to, nil
	}
	if !fileExists(arg) && filepath.Ext(arg) != ".json" {
		return to, usageError{err}
	}
	sim, err := moltsim.Load(arg)
	if err != nil {
		return moltnumber.URI{}, usageError{err}
	}
	return moltnumber.URI{Number: sim.Number}, nil
}

func readParts(cmd *cobra.Command, text, dataFile string) (parts []moltprotocol.Part, err error) {
	if text != "" {
		parts = append(parts, moltprotocol.TextPart(text))
	}
	if dataFile != "" {
		data, err := readFile(cmd, dataFile, 16<<20)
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
