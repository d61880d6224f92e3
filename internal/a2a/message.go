package a2a

import (
	"encoding/json"
	"errors"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
)

// A Role says who wrote a message, in the spelling of A2A 0.3 and MoltProtocol.
type Role string

// The roles.
const (
	RoleUser  Role = "user"
	RoleAgent Role = "agent"
)

// UnmarshalJSON reads a role of either version. One that is not stated is "".
func (r *Role) UnmarshalJSON(value []byte) error {
	switch name := textOf(value); {
	case name == "user" || name == "ROLE_USER" || string(value) == "1":
		*r = RoleUser
	case name == "agent" || name == "ROLE_AGENT" || string(value) == "2":
		*r = RoleAgent
	case name == "ROLE_UNSPECIFIED" || string(value) == "0" || string(value) == "null":
		*r = ""
	default:
		return errors.New(`"role" must name the user or the agent`)
	}
	return nil
}

func (r Role) in(v Version) string {
	if v == V03 || r == "" {
		return string(r)
	}
	return "ROLE_" + strings.ToUpper(string(r))
}

// A Message is one turn of the user or of the agent.
type Message struct {
	ID        string
	TaskID    string
	ContextID string
	Role      Role
	Parts     Parts
	Metadata  Object
	// Extra holds all other members. Only "extensions" and "referenceTaskIds" are
	// written, since a strict reader of ProtoJSON refuses what A2A does not define.
	Extra map[string]json.RawMessage
}

// messageJSON is read with the types of the model, and written with those of a version.
type messageJSON[R, P any] struct {
	Kind      string `json:"kind,omitempty"`
	ID        string `json:"messageId"`
	TaskID    string `json:"taskId,omitempty"`
	ContextID string `json:"contextId,omitempty"`
	Role      R      `json:"role,omitempty"`
	Parts     P      `json:"parts"`
	Metadata  Object `json:"metadata,omitempty"`
}

// UnmarshalJSON reads a message of either version.
func (m *Message) UnmarshalJSON(data []byte) error {
	var w messageJSON[Role, Parts]
	extra, err := strictjson.UnmarshalOpen(data, &w)
	if err != nil {
		return err
	}
	// Either may be missing alone. Refusing the rest keeps a long list of "{}" from filling memory.
	if w.ID == "" && w.Parts == nil {
		return errors.New(`a message needs a "messageId" and "parts"`)
	}
	*m = Message{w.ID, w.TaskID, w.ContextID, w.Role, w.Parts, w.Metadata, extra}
	return nil
}

type writtenMessage struct {
	messageJSON[string, []partJSON]
	Extensions []string `json:"extensions,omitempty"`
	References []string `json:"referenceTaskIds,omitempty"`
}

func (m *Message) in(v Version) *writtenMessage {
	if m == nil {
		return nil
	}
	return &writtenMessage{
		messageJSON[string, []partJSON]{v.kind(kindMessage), m.ID, m.TaskID, m.ContextID, m.Role.in(v), m.Parts.in(v), m.Metadata},
		textsOf(m.Extra["extensions"]), textsOf(m.Extra["referenceTaskIds"]),
	}
}
