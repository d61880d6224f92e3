package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltprotocol"
)

func init() { verbs = append(verbs, keyVerb) }

func keyVerb() *cobra.Command {
	return group("key", "Make and inspect Ed25519 keys",
		keyProof(),
		&cobra.Command{
			Use:   "new FILE",
			Short: "Write a new private key to FILE and print its public key",
			Args:  cobra.ExactArgs(1),
			RunE: func(cmd *cobra.Command, args []string) error {
				key := moltprotocol.GenerateKey()
				if err := key.Save(args[0]); err != nil {
					return err
				}
				_, err := fmt.Fprintln(cmd.OutOrStdout(), key.PublicKey())
				return err
			},
		},
		&cobra.Command{
			Use:   "public FILE",
			Short: "Print the public key of a key file",
			Args:  cobra.ExactArgs(1),
			RunE: func(cmd *cobra.Command, args []string) error {
				key, err := moltprotocol.LoadPublicKey(args[0])
				if err != nil {
					return err
				}
				_, err = fmt.Fprintln(cmd.OutOrStdout(), key)
				return err
			},
		})
}

// publicKey reads an argument that is either a public key or a key file.
func publicKey(arg string) (moltprotocol.PublicKey, error) {
	if strings.HasPrefix(arg, "MCow") && !strings.Contains(arg, ".") {
		return moltprotocol.ParsePublicKey(arg)
	}
	return moltprotocol.LoadPublicKey(arg)
}
