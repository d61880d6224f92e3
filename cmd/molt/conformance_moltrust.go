package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/testvectors"
)

func init() {
	addRunner(testvectors.Cases[testvectors.Artifact], checkArtifact)
	addRunner(testvectors.Cases[testvectors.Authorization], checkAuthorization)
}

func vectorVerifier(file *testvectors.File, now int64) (*artifact.Verifier, error) {
	docs := did.NewStatic()
	for id, data := range file.Documents {
		doc, err := did.ParseDocument(data)
		if err != nil {
			return nil, fmt.Errorf("the document of %s: %w", id, err)
		}
		if err := same("a document's id", doc.ID, id); err != nil {
			return nil, err
		}
		docs.Put(doc)
	}
	return artifact.NewVerifier(artifact.Config{
		Resolver: docs, Revocation: revocation.SkipChecks(), Registry: file.Registry,
		Clock: func() time.Time { return time.Unix(now, 0) },
	})
}

func checkArtifact(c testvectors.Artifact) error {
	v, err := vectorVerifier(c.File, c.Now)
	if err != nil {
		return err
	}
	_, err = v.Verify(context.Background(), []byte(c.Artifact))
	if err == nil || c.Expect.OK {
		return sameVerdict(err, c.Expect.OK)
	}
	if mismatch := same("the error", failureClass(err), c.Expect.Error); mismatch != nil {
		return fmt.Errorf("%w (%w)", mismatch, err)
	}
	return nil
}

func checkAuthorization(c testvectors.Authorization) error {
	v, err := vectorVerifier(c.File, c.Now)
	if err != nil {
		return err
	}
	credentials := make([]json.RawMessage, len(c.Credentials))
	for i, text := range c.Credentials {
		credentials[i] = []byte(text)
	}
	_, err = v.VerifyChain(context.Background(), credentials,
		artifact.Request{Principal: c.Principal, Agent: c.Agent, Action: c.Action, Vertical: c.Vertical})
	return sameVerdict(err, c.Expect.OK)
}

// sameVerdict is the error of a case that expects only acceptance or refusal.
func sameVerdict(err error, wantOK bool) error {
	switch {
	case wantOK:
		return err
	case err == nil:
		return errors.New("accepted, want a refusal")
	}
	return nil
}

// failureClass names the kind of a MolTrust error, for vectors and for --json.
func failureClass(err error) string {
	var e *moltrust.Error
	if !errors.As(err, &e) {
		return ""
	}
	return map[error]string{
		moltrust.ErrMalformed: "malformed", moltrust.ErrBadSignature: "signature",
		moltrust.ErrExpired: "time", moltrust.ErrNotYetValid: "time",
		moltrust.ErrRevoked: "revoked", moltrust.ErrUnreachable: "unreachable",
		moltrust.ErrUnresolvable: "unresolvable", moltrust.ErrNotAuthorized: "not_authorized",
	}[e.Kind]
}
