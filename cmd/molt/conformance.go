package main

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"reflect"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/testvectors"
)

const maxVectorFile = 64 << 20

// A runner checks each case of a file and reports it, with a nil error if it passed.
type runner func(file *testvectors.File, report func(name string, err error)) error

// runners holds a runner for each kind of vector. Files add theirs in init, with addRunner.
var runners = map[string]runner{}

// addRunner registers check for the kind of C, as in
//
//	addRunner(testvectors.Cases[testvectors.Chain], checkChain)
func addRunner[C interface{ Kind() string }](cases func(*testvectors.File) ([]C, error), check func(C) error) {
	var zero C
	runners[zero.Kind()] = func(file *testvectors.File, report func(string, error)) error {
		list, err := cases(file)
		for _, c := range list {
			report(reflect.ValueOf(c).FieldByName("Name").String(), check(c))
		}
		return err
	}
}

func init() { verbs = append(verbs, conformanceVerb) }

func conformanceVerb() *cobra.Command {
	return &cobra.Command{
		Use:   "conformance DIR...",
		Short: "Run every vector file below the folders through the public API",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, dirs []string) error {
			var passed, failed int
			report := func(where string, err error) {
				if err == nil {
					passed++
					return
				}
				failed++
				fmt.Fprintln(cmd.OutOrStdout(), printable(fmt.Sprintf("FAIL %s: %v", where, err)))
			}
			for _, dir := range dirs {
				runFolder(dir, report)
			}
			fmt.Fprintf(cmd.OutOrStdout(), "%d passed, %d failed\n", passed, failed)
			switch {
			case failed > 0:
				return errors.New("not every case passed")
			case passed == 0:
				return errors.New("found no case")
			}
			return nil
		},
	}
}

func runFolder(dir string, report func(where string, err error)) {
	// WalkDir would not enter a folder that is named by a link.
	if target, err := filepath.EvalSymlinks(dir); err == nil {
		dir = target
	}
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && strings.EqualFold(filepath.Ext(path), ".json") {
			err = runFile(path, report)
		}
		if err != nil {
			report(path, err)
		}
		return nil
	})
}

func runFile(path string, report func(where string, err error)) error {
	data, err := textfile.Read(path, maxVectorFile)
	if err != nil {
		return err
	}
	file, err := testvectors.Parse(data)
	if err != nil {
		return err
	}
	run, ok := runners[file.Kind]
	if !ok {
		return fmt.Errorf("unknown kind %q", file.Kind)
	}
	return run(file, func(name string, err error) { report(path+": "+name, err) })
}

// same is the error of a case whose result differs from what it expects.
func same[T comparable](what string, got, want T) error {
	if got != want {
		return fmt.Errorf("%s is %#v, want %#v", what, got, want)
	}
	return nil
}
