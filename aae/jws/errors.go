package jws

import (
	"errors"
	"fmt"
)

// ErrReplayed means that the subject has used an action's nonce before.
var ErrReplayed = errors.New("jws: the nonce has been used")

// A Rejection is a failed step. An error of a [Verifier] that is no Rejection
// is a fault of its own, such as a state that is down, and also means no.
type Rejection struct {
	// Step is from 1 to 9. Whatever is wrong with an ancestor is step 9.
	Step int
	// Reason is a code such as "expired_not_after", the draft's where it has one.
	Reason string
	// Err is the cause, if there is more to say. It is for the verifier's log.
	Err error
}

// Error returns the step, the reason and the cause.
func (r *Rejection) Error() string {
	text := fmt.Sprintf("jws: rejected at step %d: %s", r.Step, r.Reason)
	if r.Err != nil {
		text += ": " + r.Err.Error()
	}
	return text
}

// Unwrap returns the cause.
func (r *Rejection) Unwrap() error { return r.Err }

const (
	stepSignature = iota + 1
	stepSchema
	stepTime
	stepSubject
	stepSingleUse
	stepAction
	stepConstraints
	stepRevocation
	stepChain
)

func reject(step int, reason string) error { return &Rejection{Step: step, Reason: reason} }

// inChain reports an ancestor's rejection as one of step 9.
func inChain(err error) error {
	var r *Rejection
	if !errors.As(err, &r) {
		return err
	}
	if r.Reason == "revoked" {
		return &Rejection{stepChain, "ancestor_revoked", r.Err}
	}
	return &Rejection{stepChain, r.Reason, r.Err}
}
