package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func simRefresh() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "refresh FILE",
		Short: "Update the carrier's key and certificates in a MoltSIM",
		Long: `Fetch the carrier's current key and certificates, and write them into a MoltSIM.

Run this after the carrier has changed its key or renewed its certificate. A new key is
accepted only if signatures lead to it from the carrier's key in FILE. The file is replaced
in one step, and the carrier is then told which key the agent holds.

A webhook built on this SDK keeps working meanwhile. Restart any other webhook at once.`,
		Example: `  molt sim refresh alice.json`,
		Args:    cobra.ExactArgs(1),
	}
	keyFile := cmd.Flags().String("key", "", "the agent's private key `FILE`, if the MoltSIM lacks it")
	asJSON := jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		old, err := moltsim.Load(args[0])
		if err != nil {
			return err
		}
		key := old.PrivateKey
		if *keyFile != "" {
			if key, err = moltprotocol.LoadPrivateKey(*keyFile); err != nil {
				return err
			}
		}
		sim, err := moltua.Refresh(cmd.Context(), old)
		if err != nil {
			return err
		}
		if err := keepRefreshed(cmd, args[0], sim, key); err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, sim)
		}
		change := "unchanged"
		if sim.CarrierKey != old.CarrierKey {
			change = "new"
		}
		return printRows(cmd, "number", sim.Number, "carrier key", fmt.Sprintf("%s (%s)", sim.CarrierKey, change),
			"certificate until", sim.CarrierCertificate.ExpiresAt.Format(time.RFC3339))
	}
	return cmd
}

// keepRefreshed tells the carrier only once the file has the key, and on every run, so that a failed one can be repeated.
func keepRefreshed(cmd *cobra.Command, path string, sim *moltsim.Profile, key moltprotocol.PrivateKey) error {
	if key.IsZero() {
		fmt.Fprintln(cmd.ErrOrStderr(), "molt: warning: without --key the carrier is not told, which a webhook that is not built on this SDK needs")
		return sim.Replace(path)
	}
	client, err := moltua.NewClient(sim, moltua.WithSigner(key))
	if err != nil {
		return err
	}
	if err := sim.Replace(path); err != nil {
		return err
	}
	// A carrier that lacks the route has never had another key.
	err = client.ConfirmCarrierKey(cmd.Context())
	if err != nil && !errors.Is(err, moltua.ErrNotSupported) && !errors.Is(err, moltprotocol.CodeNotFound) {
		return fmt.Errorf("%s is refreshed, but the carrier has not been told, so run this again: %w", path, err)
	}
	return nil
}
