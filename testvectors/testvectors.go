// Package testvectors holds language-neutral test cases for MoltProtocol and
// MolTrust. Begin with [Load], which returns the embedded cases of one kind.
//
// A file is {"kind", "origin", "cases"}. A case has a name, its inputs and
// "expect"; the case types of this package document each kind. Bodies and
// artifacts are exact strings, to be used as UTF-8 bytes. Every key is a
// throwaway. The expected values of generated files are model-labelled, and
// "origin" says which files those are.
package testvectors

import (
	"bytes"
	"embed"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
)

//go:embed */*.json
var files embed.FS

// FS returns the vector files, in one folder for each part of the SDK.
func FS() fs.FS { return files }

// A File is one vector file.
type File struct {
	Kind   string `json:"kind"`
	Origin string `json:"origin"`
	// Sims are the MoltSIMs that delivery cases name.
	Sims map[string]json.RawMessage `json:"sims,omitempty"`
	// Documents are DID documents, by DID.
	Documents map[string]json.RawMessage `json:"documents,omitempty"`
	// Registry is the DID that is trusted to record violations.
	Registry string            `json:"registry,omitempty"`
	Cases    []json.RawMessage `json:"cases"`
}

// A Case is the part that all kinds of case share.
type Case struct {
	Name string `json:"name"`
	// File is the file that holds the case.
	File *File `json:"-"`
}

func (c *Case) common() *Case { return c }

// Parse reads a vector file.
func Parse(data []byte) (*File, error) {
	var f File
	if err := decode(data, &f); err != nil {
		return nil, fmt.Errorf("testvectors: not a vector file: %w", err)
	}
	if f.Kind == "" {
		return nil, errors.New("testvectors: not a vector file: no kind")
	}
	return &f, nil
}

// kindOf is satisfied by a pointer to each case type of this package.
type kindOf[C any] interface {
	*C
	Kind() string
	common() *Case
}

// Cases decodes the cases of f, which must be of C's kind. An unknown member or
// a missing "expect" is an error, so that no runner passes a case that it has
// not understood.
func Cases[C any, P kindOf[C]](f *File) ([]C, error) {
	if kind := P(new(C)).Kind(); f.Kind != kind {
		return nil, fmt.Errorf("testvectors: the file's kind is %q, not %q", f.Kind, kind)
	}
	cases := make([]C, len(f.Cases))
	for i, raw := range f.Cases {
		if err := decode(raw, &cases[i]); err != nil {
			return nil, fmt.Errorf("testvectors: case %d: %w", i+1, err)
		}
		var probe struct{ Expect map[string]json.RawMessage }
		if json.Unmarshal(raw, &probe) != nil || len(probe.Expect) == 0 {
			return nil, fmt.Errorf("testvectors: case %d expects nothing", i+1)
		}
		P(&cases[i]).common().File = f
	}
	return cases, nil
}

// Load returns the embedded cases of C's kind, from every file that has them.
func Load[C any, P kindOf[C]]() ([]C, error) {
	names, err := fs.Glob(files, "*/*.json")
	if err != nil {
		return nil, err
	}
	var all []C
	for _, name := range names {
		data, err := files.ReadFile(name)
		if err != nil {
			return nil, err
		}
		f, err := Parse(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		if f.Kind != P(new(C)).Kind() {
			continue
		}
		cases, err := Cases[C, P](f)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", name, err)
		}
		all = append(all, cases...)
	}
	return all, nil
}

func decode(data []byte, v any) error {
	d := json.NewDecoder(bytes.NewReader(data))
	d.DisallowUnknownFields()
	if err := d.Decode(v); err != nil {
		return err
	}
	if len(bytes.TrimSpace(data[d.InputOffset():])) > 0 {
		return errors.New("text after the JSON value")
	}
	return nil
}
