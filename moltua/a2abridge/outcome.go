package a2abridge

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	maxArtifacts = 1000
	maxIDBytes   = 1024
)

// An outcome gathers the server's events of one turn into its answer. It does no I/O.
type outcome struct {
	maxBytes int
	before   shown

	taskID, contextID string
	// status is zero until the server has given one that belongs to this turn.
	status a2a.Status
	// message is set if the server answered with a message in place of a task.
	message *a2a.Message
	// aside is the latest event, if that is a message that came while the task was at work.
	aside     *a2a.Message
	artifacts []*artifact
	size      int
	// labelled is the artifact that the latest piece belongs to.
	labelled *artifact
}

type artifact struct {
	label a2a.Label
	parts []moltprotocol.Part
	size  int
}

// An update is what an event gives the caller's subscribers.
type update struct{ piece, progress []moltprotocol.Part }

// over reports whether the turn has its answer or question.
func (o *outcome) over() bool {
	return o.message != nil || o.status.State.Terminal() || o.status.State.Interrupted()
}

func (o *outcome) apply(e a2a.Event) (update, error) {
	o.aside = nil
	switch {
	case e.Message != nil && o.status.State != "":
		o.aside = e.Message
		progress, err := decode(e.Message.Parts)
		return update{progress: progress}, err
	case e.Message != nil:
		o.message = e.Message
		return update{}, o.identify("", e.Message.ContextID)
	case e.Task != nil:
		return o.applyTask(e.Task)
	case e.Artifact != nil:
		if err := o.identify(e.Artifact.TaskID, e.Artifact.ContextID); err != nil {
			return update{}, err
		}
		piece, err := o.applyChunk(e.Artifact)
		return update{piece: piece}, err
	}
	// A failure counts whatever task it names, since some servers make up an id for it.
	if err := o.identify(e.Status.TaskID, e.Status.ContextID); err != nil && e.Status.Status.State != a2a.StateFailed {
		return update{}, err
	}
	return o.applyStatus(e.Status.Status)
}

// responseEnded makes an aside the answer, since some servers end a task's stream with a message.
func (o *outcome) responseEnded() { o.message = o.aside }

func (o *outcome) identify(taskID, contextID string) error {
	switch {
	case max(len(taskID), len(contextID)) > maxIDBytes:
		return nonsense(fmt.Errorf("an id is over %d bytes", maxIDBytes))
	case o.taskID == "":
		o.taskID = taskID
	case taskID != "" && taskID != o.taskID:
		return nonsense(errors.New("an event is about another task"))
	}
	if o.contextID == "" {
		o.contextID = contextID
	}
	return nil
}

func (o *outcome) applyTask(task *a2a.Task) (update, error) {
	if err := o.identify(task.ID, task.ContextID); err != nil {
		return update{}, err
	}
	for i, a := range task.Artifacts {
		a.ID = cmp.Or(a.ID, positionalID(i))
		if _, _, err := o.keep(a, false); err != nil {
			return update{}, err
		}
	}
	// Each poll repeats the latest progress.
	if task.Status.State == "" || reflect.DeepEqual(task.Status, o.status) {
		return update{}, nil
	}
	return o.applyStatus(task.Status)
}

func (o *outcome) applyStatus(status a2a.Status) (update, error) {
	o.status = status
	if o.over() || status.Message == nil {
		return update{}, nil
	}
	progress, err := decode(status.Message.Parts)
	return update{progress: progress}, err
}

// mayBeStale reports whether a task's status may be the question that this turn
// answers. A server shows that until its agent says something new.
func (o *outcome) mayBeStale(task *a2a.Task) bool {
	return task != nil && o.before.Status != "" && o.status.State == "" && task.Status.State.Interrupted()
}

// statusDigest prefers the message's id, since a server's store may round the time.
func statusDigest(s a2a.Status) string {
	if s.Message != nil && s.Message.ID != "" {
		return digest(string(s.State), s.Message.ID)
	}
	return digest(string(s.State), s.Timestamp)
}

// applyChunk returns the piece to pass on. A chunk that replaces an artifact
// gives none, since pieces cannot be taken back. The answer has it all the same.
func (o *outcome) applyChunk(chunk *a2a.ArtifactUpdate) ([]moltprotocol.Part, error) {
	position := len(o.artifacts)
	if chunk.Append {
		position--
	}
	chunk.Artifact.ID = cmp.Or(chunk.Artifact.ID, positionalID(max(position, 0)))
	replaces := !chunk.Append && o.find(chunk.Artifact.ID) != nil
	a, added, err := o.keep(chunk.Artifact, chunk.Append)
	switch {
	case err != nil || replaces || len(added) == 0:
		return nil, err
	case o.labelled == a:
		return added, nil
	}
	o.labelled = a
	return withLabel(added, a.label), nil
}

// positionalID keeps artifacts apart whose server gave them no ids.
func positionalID(position int) string { return fmt.Sprintf("artifact-%d", position+1) }

func (o *outcome) find(id string) *artifact {
	for _, a := range o.artifacts {
		if a.label.ID == id {
			return a
		}
	}
	return nil
}

// keep stores an artifact, or appends to it, and returns it with the parts that are new.
func (o *outcome) keep(given a2a.Artifact, appends bool) (*artifact, []moltprotocol.Part, error) {
	a := o.find(given.ID)
	switch {
	case a == nil && len(o.artifacts) == maxArtifacts:
		return nil, nil, &failure{text: fmt.Sprintf("The agent's answer has over %d artifacts.", maxArtifacts)}
	case a == nil:
		a = new(artifact)
		o.artifacts = append(o.artifacts, a)
		appends = false
	}
	size := 0
	for _, part := range given.Parts {
		size += len(part)
	}
	if !appends {
		o.size -= a.size
		*a = artifact{label: given.Label}
		size += len(labelJSON(given.Label))
	}
	a.size += size
	o.size += size
	if o.size > o.maxBytes {
		return nil, nil, tooLarge(o.maxBytes)
	}
	added, err := decode(given.Parts)
	a.parts = append(a.parts, added...)
	return a, added, err
}

func decode(encoded a2a.Parts) ([]moltprotocol.Part, error) {
	parts := make([]moltprotocol.Part, len(encoded))
	for i, part := range encoded {
		if err := parts[i].UnmarshalJSON(part); err != nil {
			return nil, nonsense(err)
		}
	}
	return parts, nil
}

func labelJSON(label a2a.Label) json.RawMessage {
	encoded, _ := strictjson.Marshal(label) // it came from JSON
	return encoded
}

// withLabel returns a copy of parts whose first says that an artifact begins.
func withLabel(parts []moltprotocol.Part, label a2a.Label) []moltprotocol.Part {
	extra := map[string]json.RawMessage{}
	maps.Copy(extra, parts[0].Extra)
	extra[a2a.ArtifactMember] = labelJSON(label)
	parts = slices.Clone(parts)
	parts[0].Extra = extra
	return parts
}

// answer returns the server's message and then the artifacts that the caller does
// not have yet, with all that the caller will then have been shown.
func (o *outcome) answer() (moltprotocol.Answer, shown, error) {
	var answer moltprotocol.Answer
	said := o.message
	if said == nil {
		said = o.status.Message
	}
	if said != nil {
		var err error
		if answer.Parts, err = decode(said.Parts); err != nil {
			return answer, shown{}, err
		}
		_ = answer.Metadata.UnmarshalJSON(said.Metadata) // it is optional, and so is left out if unreadable
		maps.DeleteFunc(answer.Metadata, func(key string, _ any) bool { return reserved(key) || key == a2a.MetaState })
	}
	if o.message == nil {
		setState(&answer, o.status.State)
	}

	after := shown{Status: statusDigest(o.status), Artifacts: slices.Clone(o.before.Artifacts)}
	for _, a := range o.artifacts {
		parts := moltprotocol.JoinParts(a.parts)
		encoded, err := json.Marshal(parts)
		if err != nil {
			return answer, shown{}, nonsense(err)
		}
		sum := digest(a.label.ID, string(encoded))
		if len(parts) > 0 && !slices.Contains(o.before.Artifacts, sum) {
			answer.Parts = append(answer.Parts, withLabel(parts, a.label)...)
			after.Artifacts = append(after.Artifacts, sum)
		}
	}
	after.Artifacts = after.Artifacts[max(0, len(after.Artifacts)-maxArtifacts):]
	return answer, after, nil
}

func setState(answer *moltprotocol.Answer, state a2a.State) {
	name, hidden := state.Molt()
	answer.State = moltprotocol.State(name)
	if hidden != "" {
		if answer.Metadata == nil {
			answer.Metadata = moltprotocol.Metadata{}
		}
		answer.Metadata[a2a.MetaState] = hidden
	}
	if len(answer.Parts) == 0 && state != a2a.StateCompleted {
		answer.Parts = []moltprotocol.Part{moltprotocol.TextPart(fmt.Sprintf("The task's state is %s.", state))}
	}
}
