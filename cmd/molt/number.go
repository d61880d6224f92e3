package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltnumber"
)

func init() { verbs = append(verbs, numberVerb) }

func numberVerb() *cobra.Command {
	return group("number", "Derive and check MoltNumbers", numberDeriveVerb(), numberCheckVerb())
}

func numberDeriveVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "derive --nation CODE KEY",
		Short: "Print the number of a public key or key file",
		Args:  cobra.ExactArgs(1),
	}
	nation := requiredFlag(cmd, "nation", "the four-letter `CODE` of the nation")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		key, err := publicKey(args[0])
		if err != nil {
			return err
		}
		number, err := moltnumber.Derive(*nation, key.Ed25519())
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), number)
		return err
	}
	return cmd
}

func numberCheckVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check NUMBER [KEY]",
		Short: "Check the form of a number or molt: URI, and that a key owns it",
		Args:  cobra.RangeArgs(1, 2),
	}
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		to, err := address(args[0])
		if err != nil {
			return err
		}
		withKey, reserved := len(args) == 2, moltnumber.IsReserved(to.Number.Nation())
		verdict := "is well-formed; no key was checked"
		if withKey {
			key, err := expectedKey(args[1])
			if err != nil {
				return err
			}
			if err := to.Number.Verify(key.Ed25519()); err != nil {
				return err
			}
			verdict = "belongs to the key"
		}
		if *asJSON {
			return printJSON(cmd, map[string]any{"number": to.Number, "reserved": reserved, "key_checked": withKey})
		}
		if reserved {
			verdict += "; its nation is reserved"
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), to.Number, verdict)
		return err
	}
	return cmd
}

// address reads an argument that is a number or a molt: URI.
func address(arg string) (moltnumber.URI, error) {
	if strings.Contains(arg, ":") {
		return moltnumber.ParseURI(arg)
	}
	number, err := moltnumber.Parse(arg)
	return moltnumber.URI{Number: number}, err
}
