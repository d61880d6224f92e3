package a2a

import (
	"encoding/json"
	"strconv"
	"strings"
)

// A State is where a task stands, in the spelling of A2A 0.3.
type State string

// The states of a task.
const (
	StateUnknown       State = "unknown"
	StateSubmitted     State = "submitted"
	StateWorking       State = "working"
	StateCompleted     State = "completed"
	StateFailed        State = "failed"
	StateCanceled      State = "canceled"
	StateInputRequired State = "input-required"
	StateRejected      State = "rejected"
	StateAuthRequired  State = "auth-required"
)

// MetaState is the key in an answer's metadata that keeps a state for which
// MoltProtocol has no name: "rejected" or "auth-required".
const MetaState = "a2a.state"

const statePrefix = "TASK_STATE_"

// states is in the order of the protobuf enum, whose numbers ProtoJSON allows in place of names.
var states = [...]State{
	StateUnknown, StateSubmitted, StateWorking, StateCompleted, StateFailed,
	StateCanceled, StateInputRequired, StateRejected, StateAuthRequired,
}

// ReadState reads a JSON value that names a state in the spelling of either
// version or of MoltProtocol. Anything else is [StateUnknown].
func ReadState(value []byte) State {
	var name string
	if json.Unmarshal(value, &name) != nil {
		if n, err := strconv.ParseUint(string(value), 10, 8); err == nil && int(n) < len(states) {
			return states[n]
		}
		return StateUnknown
	}
	return stateNamed(name)
}

func stateNamed(name string) State {
	if rest, ok := strings.CutPrefix(name, statePrefix); ok {
		name = strings.ToLower(rest)
	}
	name = strings.ReplaceAll(name, "_", "-")
	if name == "cancelled" { // the protobuf enum of 0.3 spells it so
		return StateCanceled
	}
	for _, state := range states {
		if name == string(state) {
			return state
		}
	}
	return StateUnknown
}

// UnmarshalJSON is [ReadState].
func (s *State) UnmarshalJSON(value []byte) error {
	*s = ReadState(value)
	return nil
}

// Terminal reports whether a task in this state has ended.
func (s State) Terminal() bool {
	return s == StateCompleted || s == StateFailed || s == StateCanceled || s == StateRejected
}

// Interrupted reports whether a task in this state waits for its caller.
func (s State) Interrupted() bool { return s == StateInputRequired || s == StateAuthRequired }

// Molt returns MoltProtocol's name for the state that an answer in this state
// sets, or "" for none. If that name hides the state, meta is the value for [MetaState].
func (s State) Molt() (name, meta string) {
	switch s {
	case StateSubmitted, StateWorking:
		return "working", ""
	case StateInputRequired:
		return "input_required", ""
	case StateAuthRequired:
		return "input_required", string(s)
	case StateRejected:
		return "failed", string(s)
	case StateCompleted, StateFailed, StateCanceled:
		return string(s), ""
	}
	return "", ""
}

// StateFromMolt undoes [State.Molt]. It ignores a meta that contradicts the name.
func StateFromMolt(name, meta string) State {
	if shown, hidden := State(meta).Molt(); hidden != "" && shown == name {
		return State(meta)
	}
	return stateNamed(name)
}

func (s State) in(v Version) string {
	if s == "" {
		s = StateUnknown
	}
	switch {
	case v == V03:
		return string(s)
	case s == StateUnknown:
		return statePrefix + "UNSPECIFIED"
	}
	return statePrefix + strings.ToUpper(strings.ReplaceAll(string(s), "-", "_"))
}
