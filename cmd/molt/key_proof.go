package main

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/internal/domain"
	"github.com/molt-go/molt/internal/edkey/keyfile"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// This file has what an agent needs to bring its own key to a carrier.

const maxProofBytes = 1 << 20

func keyProof() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "proof FILE --carrier DOMAIN",
		Short: `Print a proof that you hold a key, for a carrier's "add --proof"`,
		Long: `Print a proof that you hold a key, for a carrier's "add --proof".

FILE is a private key, or a MoltSIM whose number is to move. The proof holds no private key
and lasts a day. Until it is used, whoever has it can enrol the number at that carrier.`,
		Example: `  molt key proof agent.key --carrier carrier.example --nation ACME > proof.json`,
		Args:    cobra.ExactArgs(1),
	}
	name := requiredFlag(cmd, "carrier", "the `DOMAIN` that the carrier signs as")
	nation := cmd.Flags().String("nation", "", "the four-letter `CODE` that the number begins with (default: the MoltSIM's)")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := domain.Check(*name); err != nil {
			return usagef("--carrier: %w", err)
		}
		key, number, err := readAgentKey(cmd, args[0])
		if err != nil {
			return err
		}
		code := cmp.Or(strings.ToUpper(*nation), number.Nation())
		if code == "" {
			return usagef("a key file needs --nation")
		}
		proof, err := carrier.IssueKeyProof(key, *name, code, time.Now())
		if err != nil {
			return badSettings(err)
		}
		return printJSON(cmd, proof)
	}
	return cmd
}

func simAddKey() *cobra.Command {
	return &cobra.Command{
		Use:   "add-key SIM KEY",
		Short: "Put your private key into a MoltSIM that was issued without one",
		Long: `Put your private key into a MoltSIM from "molt carrier add --proof", so that it can send.
KEY is a private key file, or the agent's earlier MoltSIM. The file SIM is replaced.`,
		Example: `  molt sim add-key sim.json agent.key`,
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			sim, err := moltsim.Load(args[0])
			if err != nil {
				return err
			}
			if sim.PrivateKey, _, err = readAgentKey(cmd, args[1]); err != nil {
				return err
			}
			if sim.PrivateKey.PublicKey() != sim.PublicKey {
				return fmt.Errorf("%s does not hold the key of %s", args[1], sim.Number)
			}
			return sim.Replace(args[0])
		},
	}
}

// readAgentKey reads a private key, or a MoltSIM and then also its number.
func readAgentKey(cmd *cobra.Command, path string) (key moltprotocol.PrivateKey, number moltnumber.Number, err error) {
	data, err := readKeyFile(cmd, path)
	if err != nil {
		return key, number, err
	}
	key, err = moltprotocol.ParsePrivateKey(data)
	if err == nil {
		return key, number, nil
	}
	if !errors.Is(err, keyfile.ErrMoltSIM) {
		return key, number, fmt.Errorf("%s: %w", path, err)
	}
	sim, err := moltsim.Parse(data)
	if err != nil {
		return key, number, fmt.Errorf("%s: %w", path, err)
	}
	if sim.PrivateKey.IsZero() {
		return key, number, fmt.Errorf("%s holds no private key", path)
	}
	return sim.PrivateKey, sim.Number, nil
}

// proofFlag adds --proof. What it returns gives nil if the flag was not given.
func proofFlag(cmd *cobra.Command) func() (*carrier.KeyProof, error) {
	path := cmd.Flags().String("proof", "", "a `FILE` from \"molt key proof\", for an agent that keeps its own key")
	return func() (*carrier.KeyProof, error) {
		if !cmd.Flags().Changed("proof") {
			return nil, nil
		}
		data, err := readFile(cmd, *path, maxProofBytes)
		if err != nil {
			return nil, err
		}
		var proof carrier.KeyProof
		if err := strictjson.Unmarshal(data, &proof); err != nil {
			return nil, fmt.Errorf(`%s is no proof from "molt key proof": %w`, *path, err)
		}
		if proof.Signature == "" {
			return nil, fmt.Errorf(`%s is no proof from "molt key proof": it has no signature`, *path)
		}
		return &proof, nil
	}
}
