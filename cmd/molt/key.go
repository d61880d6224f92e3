package main

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/edkey/keyfile"
	"github.com/molt-go/molt/moltprotocol"
)

func init() { verbs = append(verbs, keyVerb) }

func keyVerb() *cobra.Command {
	return group("key", "Make and inspect Ed25519 keys", keyNew(), keyPublic(), keyProof())
}

func keyNew() *cobra.Command {
	return &cobra.Command{
		Use:   "new FILE",
		Short: "Write a new private key to FILE and print its public key",
		Example: `  molt key new agent.key > agent.pub
  molt did new agent.pub`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			key := moltprotocol.GenerateKey()
			if err := key.Save(args[0]); err != nil {
				return err
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), key.PublicKey())
			return err
		},
	}
}

func keyPublic() *cobra.Command {
	return &cobra.Command{
		Use:   "public KEY",
		Short: "Print the public key of a key file",
		Long: `Print a public key in the form that every verb, carrier and registry takes.

KEY is a file with a private or a public key, "-" for standard input, or a public key itself.
Every verb reads the same forms: PEM, DER, JWK, OpenSSH, did:key, Solana's array, and raw
bytes as they are or in hex, base64 or base58.

32 raw bytes can be a private seed or a public key. Say which, with "seed:" or "public:"
before the key or before the name of its file.`,
		Example: `  molt key public ~/.ssh/id_ed25519.pub
  molt key public seed:agent.seed
  printenv AGENT_KEY | molt key public -`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			key, err := publicKeyOrInput(cmd, args[0])
			if err != nil {
				return err
			}
			_, err = fmt.Fprintln(cmd.OutOrStdout(), key)
			return err
		},
	}
}

// publicKey reads an argument that is either a public key or a key file.
func publicKey(arg string) (moltprotocol.PublicKey, error) {
	key, err := keyfile.Parse([]byte(arg))
	isName := keyfile.Exists(arg) || errors.Is(err, keyfile.ErrUnknownForm)
	// Other users can see arguments, so a secret is refused, as it is for any file name.
	isSecret := key.Private != nil || errors.Is(err, keyfile.ErrMoltSIM)
	if isName || isSecret {
		return moltprotocol.LoadPublicKey(arg)
	}
	if err != nil {
		return moltprotocol.PublicKey{}, fmt.Errorf("%w public key: %w", moltprotocol.ErrMalformed, err)
	}
	return moltprotocol.NewPublicKey(key.Public)
}

// expectedKey is publicKey for a key that is only checked against, and never
// published. There, an argument of 32 bare bytes needs no label.
func expectedKey(arg string) (moltprotocol.PublicKey, error) {
	if _, err := keyfile.Parse([]byte(arg)); errors.Is(err, keyfile.ErrBare) && !keyfile.Exists(arg) {
		arg = "public:" + arg
	}
	return publicKey(arg)
}

// publicKeyOrInput is publicKey that reads standard input for "-".
func publicKeyOrInput(cmd *cobra.Command, arg string) (moltprotocol.PublicKey, error) {
	if arg != "-" {
		return publicKey(arg)
	}
	data, err := readKeyFile(cmd, arg)
	if err != nil {
		return moltprotocol.PublicKey{}, err
	}
	key, err := keyfile.Parse(data)
	if err != nil {
		return moltprotocol.PublicKey{}, fmt.Errorf("standard input: %w", err)
	}
	return moltprotocol.NewPublicKey(key.Public)
}

// readKeyFile is readFile for a file that need not be text.
func readKeyFile(cmd *cobra.Command, path string) ([]byte, error) {
	if path == "-" {
		return keyfile.ReadFrom(cmd.InOrStdin())
	}
	return keyfile.Read(path)
}
