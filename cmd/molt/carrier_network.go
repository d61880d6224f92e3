package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltnumber"
)

func carrierRegister() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "register --dir D",
		Short: "Tell the directory of the carrier and its numbers, once",
		Long: `Tell the "directory" in carrier.json of the carrier and its numbers, once.
With "keep_registered": true in that file, "serve" does so by itself and keeps it current.`,
		Args: cobra.NoArgs,
	}
	home := carrierFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		return home.with(cmd, nil, func(c *carrier.Carrier) error {
			if err := c.Register(cmd.Context()); err != nil {
				return err
			}
			_, err := fmt.Fprintf(cmd.OutOrStdout(), "registered %s at %s\n", c.Route().Carrier, c.Route().CallBase)
			return err
		})
	}
	return cmd
}

// registerKey has the directory take the key in use, while the earlier ones can still
// sign for it. The store is empty, so no number is bound or unbound.
func registerKey(ctx context.Context, cfg carrier.Config) error {
	cfg.Store = carrier.NewMemoryStore()
	c, err := carrier.New(cfg)
	if err != nil {
		return err
	}
	if err := c.Register(ctx); err != nil {
		return fmt.Errorf("nothing was withdrawn, since the directory may still need that key to learn the new one; --force withdraws it anyway: %w", err)
	}
	return nil
}

func carrierPortOut() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "port-out --dir D NUMBER",
		Short: "Let an agent leave for another carrier, with its key and number",
		Long: `Let an agent leave for another carrier, with its key and number.

Its settings are dropped and its waiting tasks fail. Tasks for the number are then relayed
to where the directory says. The key stays good, so use "retire" if it may be stolen.`,
		Args: cobra.ExactArgs(1),
	}
	home := carrierFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		number, err := moltnumber.Parse(args[0])
		if err != nil {
			return usageError{err}
		}
		err = home.with(cmd, nil, func(c *carrier.Carrier) error { return c.PortOut(cmd.Context(), number) })
		if err != nil {
			return err
		}
		noteChanged(cmd, number.String())
		return home.endOwnCopy(cmd, number, (*carrier.Carrier).PortOut)
	}
	return cmd
}
