package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// actionsFile is where a server's folder keeps what verbs did to it. A verb is a
// process of its own, so the server's log does not see it.
const actionsFile = "actions.log"

// unloggedVerbs only read, or have their own log. Every other verb of a server is an action.
var unloggedVerbs = []string{"init", "serve", "list", "keys", "task", "queue", "circuit"}

type changedKey struct{}

// logActions makes the verbs of a server's group write to actionsFile.
func logActions(group *cobra.Command) {
	for _, verb := range group.Commands() {
		if verb.Flags().Lookup("dir") == nil || slices.Contains(unloggedVerbs, verb.Name()) {
			continue
		}
		runE := verb.RunE
		verb.RunE = func(cmd *cobra.Command, args []string) error {
			var changed []string
			cmd.SetContext(context.WithValue(cmd.Context(), changedKey{}, &changed))
			err := runE(cmd, args)
			if err != nil && len(changed) == 0 {
				return err // a refusal leaves the folder as it was
			}
			if errLog := appendAction(cmd, args, changed, err); errLog != nil {
				fmt.Fprintln(cmd.ErrOrStderr(), "molt: warning: the action was not logged:", describeError(errLog))
			}
			return err
		}
	}
}

// noteChanged names something that the verb has made or changed. The action is then logged even if it fails later.
func noteChanged(cmd *cobra.Command, name string) {
	if changed, logged := cmd.Context().Value(changedKey{}).(*[]string); logged {
		*changed = append(*changed, name)
	}
}

// appendAction names the flags without their values, since URLs hold passwords.
func appendAction(cmd *cobra.Command, args, changed []string, failure error) error {
	var flags []string
	cmd.Flags().Visit(func(f *pflag.Flag) { flags = append(flags, f.Name) })
	record := slog.NewRecord(time.Now().UTC(), slog.LevelInfo, "operator action", 0)
	record.Add("action", cmd.Name(), "flags", flags)
	if failure != nil {
		record.Add("error", describeError(failure))
	} else if len(args) > 0 {
		record.Add("args", args)
	}
	if len(changed) > 0 {
		record.Add("changed", changed)
	}
	if who, err := user.Current(); err == nil {
		record.Add("user", who.Username)
	}
	file, err := os.OpenFile(filepath.Join(cmd.Flag("dir").Value.String(), actionsFile), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(slog.NewJSONHandler(file, nil).Handle(cmd.Context(), record), file.Sync(), file.Close())
}
