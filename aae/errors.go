package aae

import (
	"errors"
	"fmt"
	"strings"

	"github.com/molt-go/molt/moltrust"
)

// ErrNotAttenuated matches every [*AttenuationError].
var ErrNotAttenuated = errors.New("the child does not only narrow its parent")

// A Fault is one thing wrong with one member of an envelope.
type Fault struct {
	// Member is a path such as "mandate.deniedActions[0]". It is empty for the
	// envelope as a whole.
	Member  string `json:"member"`
	Message string `json:"message"`
	// Advice marks a finding of [Envelope.Lint] that is worth a look, but is no mistake.
	Advice bool `json:"advice,omitempty"`
}

// String returns "member: message".
func (f Fault) String() string {
	if f.Member == "" {
		return f.Message
	}
	return f.Member + ": " + f.Message
}

// A MalformedError lists what is wrong with an envelope, up to 100 faults.
type MalformedError struct {
	Faults []Fault
}

// Error lists every fault.
func (e *MalformedError) Error() string { return "aae: malformed envelope: " + joinFaults(e.Faults) }

// Unwrap returns [moltrust.ErrMalformed].
func (e *MalformedError) Unwrap() error { return moltrust.ErrMalformed }

func malformed(member, message string) error {
	return &MalformedError{[]Fault{{Member: member, Message: message}}}
}

func joinFaults(list []Fault) string {
	texts := make([]string, len(list))
	for i, f := range list {
		texts[i] = f.String()
	}
	return strings.Join(texts, "; ")
}

const maxFaults = 100

type faults []Fault

func (f *faults) add(member, format string, args ...any) {
	if len(*f) < maxFaults {
		*f = append(*f, Fault{Member: member, Message: fmt.Sprintf(format, args...)})
	}
}

func element(member string, i int) string { return fmt.Sprintf("%s[%d]", member, i) }
