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
		Short: "Register the carrier and its numbers in a number directory, once",
		Long: `Register the carrier and its numbers in a number directory, so that other carriers find them.

The directory's URL is "directory" in carrier.json. This verb registers once. With
"keep_registered": true in that file, "serve" keeps the directory up to date by itself.`,
		Example: `  molt carrier register --dir carrier`,
		Args:    cobra.NoArgs,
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

This carrier drops the agent's settings and fails its waiting tasks. It then passes tasks
for the number on to the carrier that the number directory names. The agent's key stays
valid, so use "retire" instead if it may have been stolen.`,
		Example: `  molt carrier port-out --dir carrier SOLR-TY6V-JFFA-JG00-D063`,
		Args:    cobra.ExactArgs(1),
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
