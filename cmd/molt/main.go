// Molt is the command line of the SDK. Run "molt help" for its verbs.
//
// Results go to standard output and everything else to standard error. The exit
// status is 0 for success, 1 for a refusal or failure and 2 for wrong usage.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"
)

// verbs holds the constructors of the top-level commands. Each file adds its own in init.
var verbs []func() *cobra.Command

func main() {
	os.Exit(run(context.Background(), os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := group("molt", "Trust between AI agents: MoltProtocol and MolTrust")
	for _, verb := range verbs {
		root.AddCommand(verb())
	}
	for _, verb := range root.Commands() {
		if verb.Name() == "carrier" || verb.Name() == "registry" {
			logActions(verb)
		}
	}
	root.Version = thisBuild().String()
	root.SetVersionTemplate("molt {{.Version}}\n")
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetArgs(append([]string{}, args...)) // cobra reads os.Args in place of nil
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)

	// Whatever cobra refuses before a verb starts is wrong usage.
	started := false
	markStart(root, &started)

	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil:
		return 0
	case !started || errors.As(err, new(usageError)):
		fmt.Fprintf(stderr, "molt: %s\nRun '%s --help' for usage.\n", walletKeyText.ReplaceAllString(describeFailure(err, args), "[64 hex digits]"), cmd.CommandPath())
		return 2
	default:
		fmt.Fprintf(stderr, "molt: %s\n", describeFailure(err, args))
		return 1
	}
}

func markStart(cmd *cobra.Command, started *bool) {
	if runE := cmd.RunE; runE != nil {
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			*started = true
			return runE(cmd, args)
		}
	}
	for _, child := range cmd.Commands() {
		markStart(child, started)
	}
}
