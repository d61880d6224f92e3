package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/strictjson"
)

// maxAAEFile leaves room for a chain of the largest envelopes.
const maxAAEFile = 4 << 20

// maxYAMLFile is lower, since parsing YAML takes a hundred times the file's size.
const maxYAMLFile = 512 << 10

// An aaeFile is an envelope, a request or a chain, as JSON.
type aaeFile struct {
	name  string
	data  []byte
	lines map[string]int // of each member, if the file is YAML
}

// An unreadError is a failure to read a file, and not a fault in its content.
type unreadError struct{ error }

func (e unreadError) Unwrap() error { return e.error }

// readAAEFile reads JSON or YAML. What looks like JSON is held to its rules,
// unless the file's name says that it is YAML.
func readAAEFile(cmd *cobra.Command, name string) (f aaeFile, err error) {
	f.name = name
	if f.data, err = readFile(cmd, name, maxAAEFile); err != nil {
		return f, unreadError{err}
	}
	text, extension := bytes.TrimSpace(f.data), strings.ToLower(filepath.Ext(name))
	looksLikeJSON := bytes.IndexAny(text, "{[") == 0 && extension != ".yaml" && extension != ".yml"
	switch {
	case looksLikeJSON, extension == ".json", json.Valid(text):
		f.data = text
	case len(f.data) > maxYAMLFile:
		err = fmt.Errorf("a YAML file has at most %d bytes", maxYAMLFile)
	default:
		f.data, f.lines, err = yamlToJSON(f.data)
	}
	return f, f.explain(err)
}

// explain adds the file's name to an error, and the line to each fault of an envelope.
func (f aaeFile) explain(err error) error {
	if err == nil {
		return nil
	}
	if malformed := (*aae.MalformedError)(nil); errors.As(err, &malformed) {
		f.addLines(malformed.Faults)
	}
	return fmt.Errorf("%s: %w", f.name, err)
}

func (f aaeFile) addLines(faults []aae.Fault) {
	for i, fault := range faults {
		if line, known := f.lines[fault.Member]; known {
			faults[i].Message += fmt.Sprintf(" (line %d)", line)
		}
	}
}

// signed reports whether the file holds credentials, and not a bare envelope.
func (f aaeFile) signed() bool {
	if strictjson.Check(f.data) != nil {
		return false
	}
	for _, element := range strictjson.Elements(f.data) {
		if strictjson.Member(element, "credentialSubject") != nil {
			return true
		}
	}
	return strictjson.Member(f.data, "credentialSubject") != nil
}

func (f aaeFile) envelope(cmd *cobra.Command) (*aae.Envelope, error) {
	if f.signed() {
		return nil, f.explain(errors.New("it is already signed, and a bare envelope is needed here; after a key rotation, use 'molt aae sign-again'"))
	}
	e, err := aae.Parse(f.data, aaeOptions(cmd)...)
	return e, f.explain(err)
}

// credentials returns those of a chain, which is an array of them or a single one.
func (f aaeFile) credentials() (credentials []json.RawMessage, err error) {
	switch err := strictjson.Check(f.data); {
	case err != nil:
		return nil, f.explain(err)
	case !f.signed():
		return nil, f.explain(errors.New("it holds no signed credential; 'molt aae issue' makes one"))
	}
	credentials, err = splitCredentials(f.data)
	return credentials, f.explain(err)
}

// request decodes a request. Each member of a YAML file is first tried alone, to find its line.
func (f aaeFile) request() (r aae.Request, err error) {
	for name, value := range strictjson.Members(f.data) {
		line, known := f.lines[string(name)]
		if !known {
			break
		}
		alone, err := json.Marshal(map[string]json.RawMessage{string(name): value})
		if err == nil {
			err = json.Unmarshal(alone, &r)
		}
		if err != nil {
			return r, f.explain(fmt.Errorf("line %d: %w (write true or false for a switch, text in quotes, and a number without)", line, err))
		}
	}
	err = json.Unmarshal(f.data, &r)
	return r, f.explain(err)
}

// envelopes is what a file grants: a bare envelope, or a chain that nobody has verified.
type envelopes struct {
	aaeFile
	last  *aae.Envelope
	chain []aae.Unverified // nil for a bare envelope
	draft bool             // its validity has been filled in
}

// readEnvelopes warns of what it has not checked, if the file is signed. Without a trial it takes no draft.
func readEnvelopes(cmd *cobra.Command, name string, t *trial) (e envelopes, err error) {
	if e.aaeFile, err = readAAEFile(cmd, name); err != nil {
		return e, err
	}
	if !e.signed() {
		err = e.readBare(cmd, t)
		return e, err
	}
	credentials, err := e.credentials()
	if err != nil {
		return e, err
	}
	if e.chain, err = aae.PeekChain(credentials, aaeOptions(cmd)...); err != nil {
		return e, e.explain(err)
	}
	e.last = e.chain[len(e.chain)-1].Envelope
	fmt.Fprintf(cmd.ErrOrStderr(), "not checked: the signatures and revocation of %s; 'molt credential verify' checks them\n", printable(name))
	return e, nil
}

// readEnvelope reads a bare envelope.
func readEnvelope(cmd *cobra.Command, name string) (*aae.Envelope, error) {
	f, err := readAAEFile(cmd, name)
	if err != nil {
		return nil, err
	}
	return f.envelope(cmd)
}

// readHeldChain reads what a holder presents, and returns it with its last link. It
// leaves it to verifiers whether to accept a week's life or a child that widens.
func readHeldChain(cmd *cobra.Command, name string) ([]json.RawMessage, aae.Unverified, error) {
	f, err := readAAEFile(cmd, name)
	if err != nil {
		return nil, aae.Unverified{}, err
	}
	credentials, err := f.credentials()
	if err != nil {
		return nil, aae.Unverified{}, err
	}
	chain, err := aae.PeekChain(credentials, aae.WithSupervision(), aae.WithWidening())
	if err != nil {
		return nil, aae.Unverified{}, f.explain(err)
	}
	return credentials, chain[len(chain)-1], nil
}

// aaeOptions returns what --supervised and --allow-widening ask for, where a verb has them.
func aaeOptions(cmd *cobra.Command) []aae.Option {
	supervised, _ := cmd.Flags().GetBool("supervised")
	opts := supervision(supervised)
	if widening, _ := cmd.Flags().GetBool("allow-widening"); widening {
		opts = append(opts, aae.WithWidening())
	}
	return opts
}

func supervision(supervised bool) []aae.Option {
	if supervised {
		return []aae.Option{aae.WithSupervision()}
	}
	return nil
}
