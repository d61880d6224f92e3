package a2aview

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"hash"
	"maps"
	"slices"
	"time"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
)

// maxDrafts bounds what a stream remembers. Further artifacts are shown when the answer comes.
const maxDrafts = 256

// A Stream turns the changes of a task into events. Progress is a status update,
// and each piece is a chunk of an artifact. A client that applies the events in
// order ends with the artifacts of the answer, whatever the pieces said.
type Stream struct {
	taskID, contextID string
	emit              func(a2a.Event)

	working bool // the client knows that the agent is at work
	attempt int
	current a2a.Label         // the artifact that a piece without a label adds to
	drafts  map[string]*draft // the artifacts that have had chunks, and await their answer
}

// A draft sums up the chunks of an artifact, so that an answer which says the same need not be sent again.
type draft struct {
	text     hash.Hash // nil if the next chunk starts the artifact over
	nonTexts bool
}

// NewStream emits the task as it is shown, which is always the first event.
func NewStream(shown *a2a.Task, emit func(a2a.Event)) *Stream {
	emit(a2a.Event{Task: shown})
	return &Stream{
		taskID: shown.ID, contextID: shown.ContextID, emit: emit,
		working: shown.Status.State == a2a.StateWorking, drafts: map[string]*draft{},
	}
}

// Changed tells the client once that the agent has begun to work.
func (s *Stream) Changed(t *task.Task, now time.Time) {
	if !s.working && State(t, now) == a2a.StateWorking {
		s.say(nil, now)
	}
}

// Piece emits the piece that has an index among those of an attempt.
func (s *Stream) Piece(t *task.Task, attempt, index int, piece *task.Piece, now time.Time) {
	if attempt != s.attempt {
		s.startOver(t, attempt)
	}
	parts := a2a.PartsFromMolt(piece.Parts)
	if piece.Progress {
		id := fmt.Sprintf("%s-progress-%d-%d", t.ID, attempt, index)
		s.say(&a2a.Message{ID: id, TaskID: s.taskID, ContextID: s.contextID, Role: a2a.RoleAgent, Parts: parts}, now)
		return
	}
	if !s.working {
		s.say(nil, now)
	}
	for _, run := range a2a.Runs(s.current, parts) {
		s.current = a2a.Label{ID: run.ID}
		s.addToDraft(run)
	}
}

// Answer emits the answer at a position. If that settles the task, its message is left to [Stream.End].
func (s *Stream) Answer(t *task.Task, at int) {
	for _, artifact := range artifactsOf(t, at, true) {
		s.finish(artifact)
	}
	if isResult(t, at) {
		s.blankDrafts()
	}
	if !t.CallersTurn() || at < LastAnswer(t) || t.Reason != "" {
		s.say(message(t, at), t.Messages[at].Created)
	}
}

// End emits the last event.
func (s *Stream) End(t *task.Task, now time.Time) {
	s.emit(a2a.Event{Status: &a2a.StatusUpdate{
		TaskID: s.taskID, ContextID: s.contextID, Status: status(t, now), Final: true, Metadata: whyEnded(t, now),
	}})
}

// startOver makes the pieces of a new attempt replace those of the one before.
func (s *Stream) startOver(t *task.Task, attempt int) {
	turn := t.TurnsAnswered()
	for _, a := range t.Attempts {
		if a.Number == attempt {
			turn = a.Turn
		}
	}
	s.attempt = attempt
	s.current = a2a.Label{ID: unnamedID(t, turn)}
	for _, d := range s.drafts {
		*d = draft{}
	}
}

// say emits the state "working".
func (s *Stream) say(m *a2a.Message, at time.Time) {
	s.working = true
	status := a2a.Status{State: a2a.StateWorking, Message: m, Timestamp: timestamp(at)}
	s.emit(a2a.Event{Status: &a2a.StatusUpdate{TaskID: s.taskID, ContextID: s.contextID, Status: status}})
}

func (s *Stream) chunk(u a2a.ArtifactUpdate) {
	u.TaskID, u.ContextID = s.taskID, s.contextID
	s.emit(a2a.Event{Artifact: &u})
}

func (s *Stream) addToDraft(chunk a2a.Artifact) {
	if s.drafts[chunk.ID] == nil && len(s.drafts) < maxDrafts {
		s.drafts[chunk.ID] = new(draft)
	}
	if d := s.drafts[chunk.ID]; d != nil {
		s.chunk(a2a.ArtifactUpdate{Artifact: chunk, Append: d.text != nil})
		d.add(chunk.Parts)
	}
}

// finish closes an artifact whose chunks were all of it, and sends any other whole.
func (s *Stream) finish(artifact a2a.Artifact) {
	d := s.drafts[artifact.ID]
	delete(s.drafts, artifact.ID)
	if d != nil && d.equals(artifact.Parts) {
		s.chunk(a2a.ArtifactUpdate{Artifact: a2a.Artifact{Label: artifact.Label, Parts: emptyText}, Append: true, LastChunk: true})
		return
	}
	s.chunk(a2a.ArtifactUpdate{Artifact: artifact, LastChunk: true})
}

// blankDrafts empties the artifacts that the answer turned out not to have. A2A cannot delete one.
func (s *Stream) blankDrafts() {
	for _, id := range slices.Sorted(maps.Keys(s.drafts)) {
		s.chunk(a2a.ArtifactUpdate{Artifact: a2a.Artifact{Label: a2a.Label{ID: id}, Parts: emptyText}, LastChunk: true})
	}
	clear(s.drafts)
}

func (d *draft) add(parts a2a.Parts) {
	if d.text == nil {
		d.text = sha256.New()
	}
	for _, part := range parts {
		var text string
		if string(strictjson.Member(part, "type")) != `"text"` || json.Unmarshal(strictjson.Member(part, "text"), &text) != nil {
			d.nonTexts = true
		}
		d.text.Write([]byte(text))
	}
}

// equals reports whether the chunks and the parts are the same text, and nothing else.
func (d *draft) equals(parts a2a.Parts) bool {
	var whole draft
	whole.add(parts)
	return d.text != nil && !d.nonTexts && !whole.nonTexts && bytes.Equal(d.text.Sum(nil), whole.text.Sum(nil))
}
