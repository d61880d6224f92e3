package main

import (
	"encoding/json"
	"errors"
	"fmt"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/testvectors"
)

func init() {
	addRunner(testvectors.Cases[testvectors.AAEEnvelope], checkAAEEnvelope)
	addRunner(testvectors.Cases[testvectors.AAEDecision], checkAAEDecision)
	addRunner(testvectors.Cases[testvectors.AAEAttenuation], checkAAEAttenuation)
}

func checkAAEEnvelope(c testvectors.AAEEnvelope) error {
	if c.Envelope == nil {
		return errors.New("the case has no envelope")
	}
	_, err := aae.Parse(c.Envelope, supervision(c.Supervised)...)
	if c.Expect.OK {
		return err
	}
	return same("ok", err == nil, false)
}

func checkAAEDecision(c testvectors.AAEDecision) error {
	var r aae.Request
	e, err := aae.Parse(c.Envelope)
	if err := errors.Join(err, json.Unmarshal(c.Request, &r)); err != nil {
		return err
	}
	d := e.Evaluate(r)
	return errors.Join(same("reason", string(d.Reason), c.Expect.Reason), same("requires", string(d.Requires), c.Expect.Requires))
}

func checkAAEAttenuation(c testvectors.AAEAttenuation) error {
	parent, err1 := aae.Parse(c.Parent)
	child, err2 := aae.Parse(c.Child)
	if err := errors.Join(err1, err2); err != nil {
		return err
	}
	var wide *aae.AttenuationError
	switch err := aae.CheckAttenuation(parent, child); {
	case c.Expect.OK:
		return err
	case !errors.As(err, &wide):
		return same("ok", true, false)
	case c.Expect.Witness == "":
		return nil
	}
	for _, action := range []string{wide.Action, c.Expect.Witness} {
		if !inMandate(child, action) || inMandate(parent, action) {
			return fmt.Errorf("the witness %q does not escape the parent", action)
		}
	}
	return nil
}

// inMandate reports whether an action gets past an envelope's lists of actions.
func inMandate(e *aae.Envelope, action string) bool {
	v := e.Terms().Validity
	reason := e.Evaluate(aae.Request{Time: v.IssuedAt, Holder: v.HolderBinding, Action: action}).Reason
	return reason != aae.ActionNotPermitted && reason != aae.ActionExplicitlyDenied
}
