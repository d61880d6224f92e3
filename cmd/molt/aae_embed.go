package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
)

// issueWithEnvelope embeds the file of --envelope through package aae, so that the
// command signs no envelope that the library would refuse.
func issueWithEnvelope(cmd *cobra.Command, f *issueFlags, signer *did.Signer, a artifact.Authorization, opts []artifact.Option) ([]byte, error) {
	e, err := readEnvelope(cmd, cmd.Flag("envelope").Value.String())
	if err != nil {
		return nil, err
	}
	a.IssuedAt = f.at.Time
	data, err := aae.IssueAuthorization(signer, e, a, opts...)
	if err != nil || !f.dataIntegrity || a.ID != "" {
		return data, err
	}
	// W3C wants a URL as the id, so the one that the library chose is given as a URN.
	issued, err := artifact.Peek(data)
	if err != nil {
		return nil, err
	}
	a.ID = "urn:uuid:" + strings.TrimPrefix(issued.ID, "urn:uuid:")
	return aae.IssueAuthorization(signer, e, a, opts...)
}
