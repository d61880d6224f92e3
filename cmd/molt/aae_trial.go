package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/internal/strictjson"
)

// A trial is what eval, lint and check know when they fill in a draft: a file whose
// validity leaves out what 'aae issue' would add.
type trial struct {
	parent *aae.Envelope // nil at the top of a chain
	holder string
	now    time.Time
	// at is when the draft should be in force. The zero time is now.
	at time.Time
}

// draftMark begins a verdict on a draft, so that it does not pass for one on an envelope.
const draftMark = "draft: "

func addDraftFlag(cmd *cobra.Command) {
	cmd.Flags().Bool("draft", false, "fill in what a JSON file's validity leaves out, as 'molt aae issue' would; a YAML file needs no flag")
}

// unfilled returns the members of validity that a bare envelope leaves to 'aae issue'.
func (f aaeFile) unfilled() []string {
	if strictjson.Check(f.data) != nil || f.data[0] != '{' {
		return nil
	}
	validity := strictjson.Member(f.data, "validity")
	if validity != nil && validity[0] != '{' {
		return nil
	}
	names := []string{"issuer", "holderBinding", "issuedAt", "expiresAt", "revocationEndpoint"}
	return slices.DeleteFunc(names, func(name string) bool { return strictjson.Member(validity, name) != nil })
}

// readBare parses a bare envelope, after filling it in if it is a draft. JSON is what verifiers
// read, and scripts rely on its being judged as it stands, so it is a draft only with --draft.
func (e *envelopes) readBare(cmd *cobra.Command, t *trial) (err error) {
	unfilled := e.unfilled()
	asked, _ := cmd.Flags().GetBool("draft")
	isYAML := e.lines != nil
	switch {
	case t == nil, len(unfilled) == 0:
	case asked, isYAML:
		return e.readDraft(cmd, *t, unfilled)
	default:
		fmt.Fprintf(cmd.ErrOrStderr(), "if %s is a draft for 'molt aae issue --envelope', add --draft\n", printable(e.name))
	}
	e.last, err = e.envelope(cmd)
	return err
}

func (e *envelopes) readDraft(cmd *cobra.Command, t trial, unfilled []string) error {
	e.draft = true
	standIn := grantFlags{endpoint: "https://registry.example/revocation/{id}"}
	data, err := standIn.complete(e.data, t.draft(slices.Contains(unfilled, "expiresAt")))
	if err != nil {
		return e.explain(err)
	}
	e.data = data
	var filled []string
	for _, name := range unfilled {
		filled = append(filled, name+" "+textAt(data, "validity", name))
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "%s is a draft, which allows nothing until it is issued; it is tried with %s\n",
		printable(e.name), printable(strings.Join(filled, ", ")))
	if e.last, err = e.envelope(cmd); err != nil {
		return err
	}
	return e.explain(checkNothingIsIdle(data, e.last, t.parent))
}

// draft returns stand-ins for what the flags of 'aae issue' would say.
func (t trial) draft(openEnded bool) draft {
	d := draft{
		parent: t.parent, issuer: "did:example:issuer", holder: cmp.Or(t.holder, "did:example:holder"),
		now: t.now, defaultLife: 24 * time.Hour,
	}
	if openEnded {
		d.now = cmp.Or(t.at, t.now)
	}
	if t.parent != nil {
		above := t.parent.Terms().Validity
		d.issuer, d.holder = above.HolderBinding, "did:example:sub-agent"
		// Narrowing does not depend on the date, so a parent that has ended will do.
		if !d.now.Before(t.parent.End()) {
			d.now = above.IssuedAt
		}
	}
	d.now = d.now.UTC().Truncate(time.Second)
	return d
}
