package routing

import (
	"context"
	"slices"

	"github.com/molt-go/molt/carrier/internal/content"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

// This file tells a resend from a new turn. Only a proven caller's turns can be
// resends. Outside a conversation, a sender id that comes again always is one.
// Within a conversation, some clients keep one id for all turns, so it is a resend
// only if it has the parts of the latest turn under that id.

// continuesWith reports whether the turn and an earlier task with its sender id are one conversation.
func (s *routing) continuesWith(namesake *task.Task) bool {
	switch {
	case namesake.IsCall() != (s.Turn.Intent == moltprotocol.IntentCall):
		return false
	case s.Turn.SessionID != "" && s.Turn.SessionID == namesake.SessionID:
		return true
	case namesake.IsCall():
		return false
	}
	// A text becomes a conversation when its agent asks a question.
	return slices.ContainsFunc(namesake.Messages, func(m task.Message) bool { return m.State == moltprotocol.StateInputRequired })
}

// sessionKey stands for the turn's conversation. A text has one only once its sender id has come again.
func (s *routing) sessionKey() string {
	who := s.Who
	switch {
	case s.Turn.Intent == moltprotocol.IntentCall:
		caller := who.Claimed.String()
		if who.Level == moltprotocol.AttestationC {
			caller = ""
		}
		return ids.Key(s.Dialed.ID, who.Level.String(), caller, s.Turn.SessionID)
	case s.namesake != nil:
		return successorsKey(s.namesake)
	}
	return ""
}

// successorsKey is the session of the tasks that follow t under its sender id.
func successorsKey(t *task.Task) string {
	if t.IsCall() {
		return t.Session
	}
	return ids.Key("text", t.Ref, t.Scope)
}

// conversation returns the tasks that the turn may continue or repeat, the latest first.
func (r *Router) conversation(ctx context.Context, s *routing) ([]*task.Task, error) {
	if s.Continues != "" {
		t, err := r.Find(ctx, s.Request, s.Continues)
		if err != nil {
			return nil, err
		}
		// Every turn is delivered under the first one's attestation, so it must earn
		// the same, and must have passed the same agent's policy.
		if t.Dialed != s.Dialed.ID || t.Attestation != s.Who.Level || !t.Caller.IsZero() && t.Caller != s.Who.Claimed {
			return nil, unknownTask(s.Continues)
		}
		if named := s.Turn.SessionID; named != "" && named != t.ContextID() {
			return nil, refusal.BadRequest("The contextId is not that of the task")
		}
		return []*task.Task{t}, nil
	}
	key := s.sessionKey()
	if key == "" {
		return nil, nil
	}
	tasks, err := r.Store.Session(ctx, key)
	if err != nil || s.namesake == nil {
		return tasks, err
	}
	// The namesake may have changed since it was found.
	first, err := r.Store.Task(ctx, s.namesake.ID)
	return append(tasks, first), err
}

// resendOf returns the receipt of the turn that this one repeats, or nil.
func (s *routing) resendOf(earlier []*task.Task) *Receipt {
	if s.Who.Party() == "" || s.Turn.ID == "" {
		return nil
	}
	for _, t := range earlier {
		for at, m := range slices.Backward(t.Messages) {
			if m.Agent || m.SenderID != s.Turn.ID {
				continue
			}
			if content.SameParts(m.Parts, s.Turn.Stored.Parts) {
				return resend(t, at)
			}
			return nil
		}
	}
	return nil
}

func resend(t *task.Task, turn int) *Receipt {
	return &Receipt{Task: t, DeliveryID: t.Messages[turn].DeliveryID, resend: true}
}
