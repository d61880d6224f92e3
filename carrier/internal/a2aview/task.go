// Package a2aview shows the carrier's tasks as A2A has them, and turns an A2A
// message into a task of MoltProtocol. It does no I/O, and knows no version of A2A.
//
// A stream shows each piece of an answer as a chunk of an artifact, such that a client
// that applies the chunks as A2A says ends with the stored answer:
//
//   - If the answer is the text that the chunks spelled, the last chunk appends an empty text.
//   - If it is anything else, or the agent had to start over, a chunk without "append"
//     replaces the artifact.
//   - An artifact that the answer turns out not to have is replaced by an empty text.
//
// A task that fails or is canceled leaves the chunks as they came.
package a2aview

import (
	"cmp"
	"encoding/json"
	"slices"
	"strconv"
	"time"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// State is the task's state at the time now.
func State(t *task.Task, now time.Time) a2a.State {
	switch {
	case t.Over(now):
		return a2a.StateFromMolt(string(t.FinalState()), hiddenState(t))
	case t.CallersTurn():
		// An answered call is "working" in MoltProtocol, where A2A would go on waiting.
		return a2a.StateFromMolt(string(moltprotocol.StateInputRequired), hiddenState(t))
	case t.Phase == task.Working, t.Phase == task.Delivering, t.Phase == task.Claimed:
		return a2a.StateWorking
	}
	return a2a.StateSubmitted
}

// hiddenState returns the state of A2A that the latest answer has in its metadata, or "".
func hiddenState(t *task.Task) (state string) {
	if at := LastAnswer(t); at >= 0 && t.Reason == "" {
		_ = json.Unmarshal(strictjson.Member(t.Messages[at].Metadata, a2a.MetaState), &state) // most answers have none
	}
	return state
}

// Task shows a task, with at most historyLength messages if that is set.
func Task(t *task.Task, now time.Time, historyLength *int) *a2a.Task {
	return &a2a.Task{
		ID: t.ID, ContextID: t.ContextID(), Status: status(t, now),
		Artifacts: artifacts(t), History: history(t, historyLength), Metadata: whyEnded(t, now),
	}
}

func status(t *task.Task, now time.Time) a2a.Status {
	s := a2a.Status{State: State(t, now), Timestamp: timestamp(t.Updated)}
	// An answer does not speak for a later turn, or for a failure that came after it.
	endedOtherwise := endReason(t, now) != "" && s.State != a2a.StateCompleted
	if at := LastAnswer(t); at >= 0 && t.OpenTurn() < 0 && !endedOtherwise {
		s.Message = message(t, at)
	}
	return s
}

// endReason is "" unless something other than an answer ended the task.
func endReason(t *task.Task, now time.Time) string {
	if t.Over(now) && t.Phase != task.Ended {
		return task.ReasonIdle
	}
	return t.Reason
}

func whyEnded(t *task.Task, now time.Time) a2a.Object {
	reason := endReason(t, now)
	if reason == "" {
		return nil
	}
	return a2a.Object(`{"molt.reason":` + strconv.Quote(reason) + `}`)
}

func timestamp(t time.Time) string { return t.UTC().Format("2006-01-02T15:04:05.000Z") }

// LastAnswer returns the position of the agent's latest message, or -1.
func LastAnswer(t *task.Task) int {
	at := len(t.Messages) - 1
	for at >= 0 && !t.Messages[at].Agent {
		at--
	}
	return at
}

// turnNumber counts the turns before the one that the message at a position is or answers.
func turnNumber(t *task.Task, at int) int {
	n := -1
	for i := range at + 1 {
		if !t.Messages[i].Agent {
			n++
		}
	}
	return n
}

// emptyText stands where there is nothing to say, since A2A has no message or chunk without parts.
var emptyText = a2a.Parts{json.RawMessage(`{"type":"text","text":""}`)}

// message returns nil for an answer that holds nothing but artifacts.
func message(t *task.Task, at int) *a2a.Message {
	m := &t.Messages[at]
	parts := a2a.PartsFromMolt(m.Parts)
	if len(parts) == 0 {
		parts = emptyText
	}
	if m.Agent {
		parts, _ = a2a.SplitArtifacts(parts)
	}
	if len(parts) == 0 {
		return nil
	}
	shown := &a2a.Message{
		ID: cmp.Or(m.SenderID, t.MessageID(at)), TaskID: t.ID, ContextID: t.ContextID(),
		Role: a2a.Role(m.Role()), Parts: parts, Metadata: a2a.Object(m.Metadata),
	}
	_ = json.Unmarshal(m.Extra, &shown.Extra) // most messages have none
	return shown
}

func history(t *task.Task, length *int) (messages []a2a.Message) {
	for at := len(t.Messages) - 1; at >= 0 && (length == nil || len(messages) < *length); at-- {
		if m := message(t, at); m != nil {
			messages = append(messages, *m)
		}
	}
	slices.Reverse(messages)
	return messages
}

// artifacts returns the latest version of each artifact that an answer has named.
// An unnamed one counts only while its answer is the last word.
func artifacts(t *task.Task) (all []a2a.Artifact) {
	position := map[string]int{}
	for at := range t.Messages {
		if !t.Messages[at].Agent {
			continue
		}
		for _, artifact := range artifactsOf(t, at, at == len(t.Messages)-1) {
			if i, seen := position[artifact.ID]; seen {
				all[i] = artifact
				continue
			}
			position[artifact.ID] = len(all)
			all = append(all, artifact)
		}
	}
	return all
}

// artifactsOf returns the artifacts that an answer names. With unnamed, a result
// that names none is itself an artifact, since clients look either there or in the status.
func artifactsOf(t *task.Task, at int, unnamed bool) []a2a.Artifact {
	loose, named := a2a.SplitArtifacts(a2a.PartsFromMolt(t.Messages[at].Parts))
	if named != nil || !unnamed || len(loose) == 0 || !isResult(t, at) {
		return named
	}
	return []a2a.Artifact{{Label: a2a.Label{ID: unnamedID(t, turnNumber(t, at))}, Parts: loose}}
}

// isResult is false for the news of a failure, and for a text's word that it is still at work.
func isResult(t *task.Task, at int) bool {
	switch t.Messages[at].State {
	case moltprotocol.StateFailed, moltprotocol.StateCanceled:
		return false
	case moltprotocol.StateWorking:
		return t.IsCall()
	}
	return true
}

// unnamedID is the id of the artifact that a turn's answer is, known before that answer has come.
func unnamedID(t *task.Task, turn int) string { return t.ID + "-answer-" + strconv.Itoa(turn) }
