package a2a

import (
	"cmp"
	"errors"

	"github.com/molt-go/molt/internal/strictjson"
)

// An Event is the result of a send, or one event of a stream. Exactly one field is set.
type Event struct {
	Task     *Task           `json:"task"`
	Message  *Message        `json:"message"`
	Status   *StatusUpdate   `json:"statusUpdate"`
	Artifact *ArtifactUpdate `json:"artifactUpdate"`
}

// A StatusUpdate gives a task a new status.
type StatusUpdate struct {
	TaskID    string `json:"taskId"`
	ContextID string `json:"contextId"`
	Status    Status `json:"status"`
	Final     bool   `json:"final"` // the stream ends here; only 0.3 says so
	Metadata  Object `json:"metadata"`
}

// An ArtifactUpdate gives a task an artifact, in place of any that has the same id.
type ArtifactUpdate struct {
	TaskID    string   `json:"taskId"`
	ContextID string   `json:"contextId"`
	Artifact  Artifact `json:"artifact"`
	Append    bool     `json:"append"` // the parts are added to that artifact instead
	LastChunk bool     `json:"lastChunk"`
	Metadata  Object   `json:"metadata"`
}

// The kinds of events in 0.3.
const (
	kindTask     = "task"
	kindMessage  = "message"
	kindStatus   = "status-update"
	kindArtifact = "artifact-update"
)

// ReadEvent reads the result of a send, or of one response in a stream.
func ReadEvent(result []byte) (Event, error) {
	var e Event
	var into any
	switch kindOf(result) {
	case "":
		into = &e // 1.0 wraps the event in a member that names it
	case kindTask:
		into = &e.Task
	case kindMessage:
		into = &e.Message
	case kindStatus:
		into = &e.Status
	case kindArtifact:
		into = &e.Artifact
	default:
		return Event{}, errNoEvent
	}
	if err := strictjson.Unmarshal(result, into); err != nil {
		return Event{}, err
	}
	if err := e.check(); err != nil {
		return Event{}, err
	}
	return e, nil
}

var errNoEvent = errors.New("a result must be exactly one task, message, status update or artifact update")

// kindOf also knows a task or message of 0.3 whose server left the kind out as a default.
func kindOf(result []byte) string {
	var stated, implied string
	for name, value := range strictjson.Members(result) {
		switch string(name) {
		case "kind":
			stated = textOf(value)
		case "id":
			implied = kindTask
		case "messageId":
			implied = kindMessage
		}
	}
	return cmp.Or(stated, implied)
}

func (e Event) check() error {
	set := 0
	for _, isSet := range [...]bool{e.Task != nil, e.Message != nil, e.Status != nil, e.Artifact != nil} {
		if isSet {
			set++
		}
	}
	switch {
	case set != 1:
		return errNoEvent
	case e.Task != nil:
		return e.Task.check()
	case e.Status != nil && e.Status.Status.State == "":
		return errors.New(`a status update needs a "status" with a "state"`)
	}
	return nil
}

type writtenUpdate struct {
	Kind      string           `json:"kind,omitempty"`
	TaskID    string           `json:"taskId"`
	ContextID string           `json:"contextId"`
	Status    *writtenStatus   `json:"status,omitempty"`
	Final     *bool            `json:"final,omitempty"`
	Artifact  *writtenArtifact `json:"artifact,omitempty"`
	Append    bool             `json:"append,omitempty"`
	LastChunk bool             `json:"lastChunk,omitempty"`
	Metadata  Object           `json:"metadata,omitempty"`
}

func (u *StatusUpdate) in(v Version) writtenUpdate {
	status := u.Status.in(v)
	w := writtenUpdate{Kind: v.kind(kindStatus), TaskID: u.TaskID, ContextID: u.ContextID, Status: &status, Metadata: u.Metadata}
	if v == V03 {
		w.Final = &u.Final
	}
	return w
}

func (u *ArtifactUpdate) in(v Version) writtenUpdate {
	artifact := u.Artifact.in(v)
	return writtenUpdate{
		Kind: v.kind(kindArtifact), TaskID: u.TaskID, ContextID: u.ContextID,
		Artifact: &artifact, Append: u.Append, LastChunk: u.LastChunk, Metadata: u.Metadata,
	}
}

func (e Event) in(v Version) any {
	var name string
	var event any
	switch {
	case e.Task != nil:
		name, event = "task", e.Task.in(v)
	case e.Message != nil:
		name, event = "message", e.Message.in(v)
	case e.Status != nil:
		name, event = "statusUpdate", e.Status.in(v)
	case e.Artifact != nil:
		name, event = "artifactUpdate", e.Artifact.in(v)
	}
	if v == V03 {
		return event
	}
	return map[string]any{name: event}
}
