package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/textfile"
)

// A usageError makes the exit status 2.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// group returns a command that only holds others.
func group(use, short string, children ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use:                        use,
		Short:                      short,
		Args:                       cobra.ArbitraryArgs,
		SuggestionsMinimumDistance: 2,
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return usagef("a verb is needed\n\n%s", strings.TrimSpace(cmd.UsageString()))
			}
			if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
				return usagef("unknown verb %q; did you mean %q?", args[0], near[0])
			}
			return usagef("unknown verb %q", args[0])
		},
	}
	cmd.AddCommand(children...)
	return cmd
}

// required marks flags that must be given.
func required(cmd *cobra.Command, names ...string) {
	for _, name := range names {
		cobra.CheckErr(cmd.MarkFlagRequired(name))
	}
}

// requiredFlag adds a string flag that must be given.
func requiredFlag(cmd *cobra.Command, name, usage string) *string {
	value := cmd.Flags().String(name, "", usage)
	required(cmd, name)
	return value
}

// readFile reads a file that a person saved, or standard input for "-".
func readFile(cmd *cobra.Command, path string, limit int64) ([]byte, error) {
	if path == "-" {
		return textfile.ReadFrom(cmd.InOrStdin(), limit)
	}
	return textfile.Read(path, limit)
}

// jsonFlag adds --json to a verb whose default output is for people.
func jsonFlag(cmd *cobra.Command) *bool {
	return cmd.Flags().Bool("json", false, "print the result as JSON")
}

func printJSON(cmd *cobra.Command, v any) error {
	enc := json.NewEncoder(cmd.OutOrStdout())
	enc.SetEscapeHTML(false)
	enc.SetIndent("", "  ")
	return enc.Encode(v)
}

// A timeValue is a flag that takes RFC 3339 or Unix seconds.
type timeValue struct{ time.Time }

// timeFlag adds such a flag. Until it is set, its value is the zero time.
func timeFlag(cmd *cobra.Command, name, usage string) *timeValue {
	v := new(timeValue)
	cmd.Flags().Var(v, name, usage)
	return v
}

// orNow returns the flag's value, or the present if the flag was not given.
func (v *timeValue) orNow() time.Time {
	if v.IsZero() {
		return time.Now()
	}
	return v.Time
}

func (v *timeValue) Type() string { return "TIME" }

func (v *timeValue) String() string {
	if v.IsZero() {
		return ""
	}
	return v.Format(time.RFC3339)
}

// isCompactDate reports whether digits read as a date such as 20260601. As Unix
// seconds they would be early in the 1970s, which nobody means.
func isCompactDate(digits string) bool {
	for _, layout := range []string{"20060102", "02012006", "01022006", "060102", "200601", "2006"} {
		if t, err := time.Parse(layout, digits); err == nil && t.Year() >= 1970 && t.Year() < 3000 {
			return true
		}
	}
	return len(digits) == len("20060102") && strings.HasPrefix(digits, "20") // a mistyped one
}

func (v *timeValue) Set(text string) error {
	if seconds, err := strconv.ParseInt(text, 10, 64); err == nil {
		if seconds >= 1e10 || isCompactDate(text) {
			return fmt.Errorf("as Unix seconds this is in the year %d; write RFC 3339, such as 2026-01-31T12:00:00Z", time.Unix(seconds, 0).UTC().Year())
		}
		v.Time = time.Unix(seconds, 0).UTC()
		return nil
	}
	t, err := time.Parse(time.RFC3339, text)
	if err != nil {
		return errors.New("want RFC 3339, such as 2026-01-31T12:00:00Z, or Unix seconds")
	}
	v.Time = t
	return nil
}
