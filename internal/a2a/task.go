package a2a

import (
	"errors"

	"github.com/molt-go/molt/internal/strictjson"
)

// A Status is a task's state, with what the agent said about it.
type Status struct {
	State     State    `json:"state"`
	Message   *Message `json:"message"`
	Timestamp string   `json:"timestamp"` // RFC 3339, if the server keeps to A2A
}

// A Task is a piece of work that a server has taken on.
type Task struct {
	ID        string     `json:"id"`
	ContextID string     `json:"contextId"`
	Status    Status     `json:"status"`
	Artifacts []Artifact `json:"artifacts"`
	History   []Message  `json:"history"`
	Metadata  Object     `json:"metadata"`
}

// ReadTask reads the result of [MethodGet] or [MethodCancel].
func ReadTask(result []byte) (*Task, error) {
	t := new(Task)
	if err := strictjson.Unmarshal(result, t); err != nil {
		return nil, err
	}
	return t, t.check()
}

func (t *Task) check() error {
	if t.ID == "" || t.Status.State == "" {
		return errors.New(`a task needs an "id" and a "status" with a "state"`)
	}
	return nil
}

// A TaskList is the result of [MethodList].
type TaskList struct {
	Tasks         []*Task
	NextPageToken string // "" on the last page
	PageSize      int
	TotalSize     int
}

type writtenStatus struct {
	State     string          `json:"state"`
	Message   *writtenMessage `json:"message,omitempty"`
	Timestamp string          `json:"timestamp,omitempty"`
}

func (s Status) in(v Version) writtenStatus {
	return writtenStatus{s.State.in(v), s.Message.in(v), s.Timestamp}
}

type writtenArtifact struct {
	Label
	Parts []partJSON `json:"parts"`
}

func (a Artifact) in(v Version) writtenArtifact { return writtenArtifact{a.Label, a.Parts.in(v)} }

type writtenTask struct {
	Kind      string            `json:"kind,omitempty"`
	ID        string            `json:"id"`
	ContextID string            `json:"contextId"`
	Status    writtenStatus     `json:"status"`
	Artifacts []writtenArtifact `json:"artifacts,omitempty"`
	History   []*writtenMessage `json:"history,omitzero"`
	Metadata  Object            `json:"metadata,omitempty"`
}

func (t *Task) in(v Version) any {
	w := writtenTask{Kind: v.kind(kindTask), ID: t.ID, ContextID: t.ContextID, Status: t.Status.in(v), Metadata: t.Metadata}
	for _, artifact := range t.Artifacts {
		w.Artifacts = append(w.Artifacts, artifact.in(v))
	}
	if v == V03 {
		w.History = []*writtenMessage{} // 1.0 leaves an empty history out
	}
	for i := range t.History {
		w.History = append(w.History, t.History[i].in(v))
	}
	return w
}

func (l TaskList) in(v Version) any {
	tasks := make([]any, len(l.Tasks))
	for i, t := range l.Tasks {
		tasks[i] = t.in(v)
	}
	return map[string]any{"tasks": tasks, "nextPageToken": l.NextPageToken, "pageSize": l.PageSize, "totalSize": l.TotalSize}
}
