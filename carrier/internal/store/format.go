package store

import (
	"encoding/json"
	"fmt"
	"time"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// A taskJSON is what the SQL store keeps of a task besides its columns. The tags
// are a storage format, and times are Unix milliseconds.
type taskJSON struct {
	State       moltprotocol.State       `json:"state"`
	Intent      string                   `json:"intent"`
	SenderID    string                   `json:"senderId,omitempty"`
	SessionID   string                   `json:"sessionId,omitempty"`
	Attestation moltprotocol.Attestation `json:"attestation"`
	Caller      moltnumber.Number        `json:"caller,omitzero"`
	CallerID    string                   `json:"callerId,omitempty"`
	CallerKey   []byte                   `json:"callerKey,omitempty"`
	Number      moltnumber.Number        `json:"number"`
	Hops        []string                 `json:"hops,omitempty"`
	Created     int64                    `json:"created"`
	Tries       int                      `json:"attempts,omitempty"`
	Reason      string                   `json:"reason,omitempty"`
	Log         []attemptJSON            `json:"log,omitempty"`
	Messages    []messageJSON            `json:"messages"`
}

type attemptJSON struct {
	Number  int    `json:"n"`
	Turn    int    `json:"turn,omitempty"`
	Lease   string `json:"lease,omitempty"`
	Claim   bool   `json:"claim,omitempty"`
	Started int64  `json:"started"`
	Ended   int64  `json:"ended,omitempty"`
	Outcome string `json:"outcome,omitempty"`
	Detail  string `json:"detail,omitempty"`
}

type messageJSON struct {
	Agent      bool               `json:"agent,omitempty"`
	Parts      json.RawMessage    `json:"parts"`
	Metadata   json.RawMessage    `json:"metadata,omitempty"`
	Created    int64              `json:"created"`
	SenderID   string             `json:"senderId,omitempty"`
	DeliveryID string             `json:"deliveryId,omitempty"`
	Direct     bool               `json:"direct,omitempty"`
	Extra      json.RawMessage    `json:"extra,omitempty"`
	TaskExtra  json.RawMessage    `json:"taskExtra,omitempty"`
	Trace      string             `json:"trace,omitempty"`
	State      moltprotocol.State `json:"state,omitempty"`
	Attempt    int                `json:"attempt,omitempty"`
}

// millis is 0 for the zero time.
func millis(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return t.UnixMilli()
}

func fromMillis(n int64) time.Time {
	if n == 0 {
		return time.Time{}
	}
	return time.UnixMilli(n)
}

func encodeTask(t *task.Task) ([]byte, error) {
	w := taskJSON{
		State: t.State(), Intent: t.Intent, SenderID: t.SenderID, SessionID: t.SessionID,
		Attestation: t.Attestation, Caller: t.Caller, CallerID: t.CallerID, CallerKey: t.CallerKey,
		Number: t.Number, Hops: t.Hops, Created: millis(t.Created), Tries: t.Tries, Reason: t.Reason,
	}
	for _, a := range t.Attempts {
		w.Log = append(w.Log, attemptJSON{a.Number, a.Turn, a.Lease, a.Claim, millis(a.Started), millis(a.Ended), a.Outcome, a.Detail})
	}
	for _, m := range t.Messages {
		w.Messages = append(w.Messages, messageJSON{
			m.Agent, m.Parts, m.Metadata, millis(m.Created), m.SenderID, m.DeliveryID, m.Direct, m.Extra, m.TaskExtra, m.Trace, m.State, m.Attempt,
		})
	}
	return strictjson.Marshal(&w)
}

// decodeTask completes a task whose columns have been read.
func decodeTask(t *task.Task, content []byte) error {
	var w taskJSON
	if err := json.Unmarshal(content, &w); err != nil {
		return fmt.Errorf("task %s is damaged: %w", t.ID, err)
	}
	t.Intent, t.SenderID, t.SessionID = w.Intent, w.SenderID, w.SessionID
	t.Attestation, t.Caller, t.CallerID, t.CallerKey = w.Attestation, w.Caller, w.CallerID, w.CallerKey
	t.Number, t.Hops, t.Created, t.Tries = w.Number, w.Hops, fromMillis(w.Created), w.Tries
	if t.Phase == task.Ended {
		t.Outcome, t.Reason = w.State, w.Reason
	}
	for _, m := range w.Messages {
		t.Messages = append(t.Messages, task.Message{
			Agent: m.Agent, Parts: m.Parts, Metadata: m.Metadata, Created: fromMillis(m.Created),
			SenderID: m.SenderID, DeliveryID: m.DeliveryID, Direct: m.Direct, Extra: m.Extra, TaskExtra: m.TaskExtra,
			Trace: m.Trace, State: m.State, Attempt: m.Attempt,
		})
	}
	for _, a := range w.Log {
		t.Attempts = append(t.Attempts, task.Attempt{
			Number: a.Number, Turn: a.Turn, Lease: a.Lease, Claim: a.Claim,
			Started: fromMillis(a.Started), Ended: fromMillis(a.Ended), Outcome: a.Outcome, Detail: a.Detail,
		})
	}
	if len(w.Log) == 0 && t.Tries > 0 && t.Phase.Pending() {
		t.Attempts = []task.Attempt{attemptOfVersion1(t, w.Reason)}
	}
	return nil
}

// attemptOfVersion1 stands for the last attempt at an open turn, which version 1
// counted but did not record.
func attemptOfVersion1(t *task.Task, reason string) task.Attempt {
	a := task.Attempt{Number: t.Tries, Turn: t.TurnsAnswered(), Started: t.Updated}
	if t.Phase.Leased() {
		return a
	}
	a.Ended = t.Updated
	a.Outcome = task.OutcomeFailed
	if reason == task.OutcomeTimeout {
		a.Outcome = task.OutcomeTimeout
	}
	// Version 1 had other rules for giving up, so a turn that it set aside keeps one more ring.
	t.Tries = min(t.Tries, t.MaxRetries()+1)
	return a
}
