package routing

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/content"
	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

const maxForwardings = 3

var errInboxFull = refusal.TryLater(task.ReasonInboxFull, "The agent's inbox is full, so the task was not taken")

// A Send is a turn for an agent of this carrier.
type Send struct {
	Request
	Turn *content.Turn
	// Continues is the id of the task that the turn belongs to, if the caller names one.
	Continues string
	// A2A says that the caller speaks A2A. Even a text then has a session id, and a proven caller can list it.
	A2A bool
	// NoWait says that the caller does not stay on the line for the answer.
	NoWait bool
}

// A routing is a send on its way, with what earlier rounds have found out.
type routing struct {
	Send
	now time.Time
	// namesake is the caller's earlier task with the same sender id, once the store has objected.
	namesake *task.Task
	// saturated are the agents that turned out to be at a limit.
	saturated []string
}

// Accept routes a turn, stores it, and rings the webhook if it can. The store
// checks each decision, and after a race the turn is routed afresh.
func (r *Router) Accept(ctx context.Context, send Send) (*Receipt, error) {
	turn, who := send.Turn, send.Who
	if err := r.Vet(ctx, who, send.Dialed.Number, false, turn.Task); err != nil {
		return nil, err
	}
	if turn.SessionID == "" && send.Continues == "" && (turn.Intent == moltprotocol.IntentCall || send.A2A) {
		turn.SessionID = ids.Random()
		turn.Body = nil
	}
	turn.Stored.Trace = r.TraceOf(ctx)
	s := &routing{Send: send}
	for range 100 {
		s.now = r.Clock()
		receipt, err := r.route(ctx, s)
		switch {
		case err == nil:
			return receipt, r.Spend(ctx, who) // a resend has written nothing
		case errors.Is(err, store.ErrFull):
			return nil, errInboxFull
		case errors.Is(err, store.ErrMarked):
			turn.Body = nil
		case !errors.Is(err, store.ErrConflict) && !errors.Is(err, store.ErrBusy):
			return nil, err
		}
		s.Dialed, err = r.Agent(ctx, s.Dialed.Number)
		switch {
		case errors.Is(err, agent.ErrRetired):
			return nil, Decommissioned(send.Dialed.Number)
		case errors.Is(err, agent.ErrNotFound):
			return nil, refusal.TryLater("ported_out", "The number has just left for another carrier")
		case err != nil:
			return nil, err
		}
	}
	return nil, refusal.TryLater("contention", "Too many requests are changing this call")
}

func (r *Router) route(ctx context.Context, s *routing) (*Receipt, error) {
	if s.namesake != nil && !s.continuesWith(s.namesake) {
		return resend(s.namesake, 0), nil
	}
	earlier, err := r.conversation(ctx, s)
	if err != nil {
		return nil, err
	}
	if receipt := s.resendOf(earlier); receipt != nil {
		return receipt, nil
	}
	switch {
	case len(earlier) > 0 && !earlier[0].Over(s.now):
		return r.nextTurn(ctx, s, earlier[0])
	case s.Continues != "":
		return nil, Closed(earlier[0])
	}
	return r.firstTurn(ctx, s, earlier)
}

// firstTurn begins a task, which may follow earlier ones of its conversation.
func (r *Router) firstTurn(ctx context.Context, s *routing, earlier []*task.Task) (*Receipt, error) {
	t := s.newTask(r.IDs.New(s.now), earlier)
	callee, reached, err := r.forward(ctx, s, t)
	if err != nil {
		return nil, err
	}
	t.Callee = callee.ID
	var receipt *Receipt
	if reached {
		receipt, err = r.addTurn(ctx, s, t, callee)
	} else {
		receipt, err = r.failForwarding(ctx, s, t)
	}
	// Most sender ids are new, so the store is asked for one only after it has objected.
	if t.Owner != "" && t.Ref != "" && (errors.Is(err, store.ErrConflict) || errors.Is(err, store.ErrFull)) {
		namesake, errFind := r.Store.ByScope(ctx, t.Ref, t.Scope)
		if errFind == nil {
			s.namesake = namesake
			return nil, store.ErrConflict
		} else if !errors.Is(errFind, store.ErrNotFound) {
			return nil, errFind
		}
	}
	return receipt, err
}

// newTask returns a task that has no turn yet.
func (s *routing) newTask(id string, earlier []*task.Task) *task.Task {
	who, turn := s.Who, s.Turn
	t := &task.Task{
		ID: id, Dialed: s.Dialed.ID, Number: s.Dialed.Number, Owner: who.Party(), Attestation: who.Level,
		Intent: turn.Intent, SenderID: turn.ID, SessionID: turn.SessionID, Created: s.now,
		Session: s.sessionKey(),
	}
	if who.Level != moltprotocol.AttestationC {
		t.Caller = who.Claimed
	}
	if who.Agent != nil {
		t.CallerID = who.Agent.ID
	}
	if s.A2A {
		t.List = s.listKey()
	}
	if len(earlier) > 0 {
		t.Generation = earlier[0].Generation + 1
	}
	switch {
	case turn.ID == "", s.namesake != nil:
	case t.Owner == "":
		// Only a proven caller's ids are unique, or anyone could take them.
		t.Ref, t.Scope = ids.Key(turn.ID), t.ID
	default:
		t.Ref, t.Scope = ids.Key(turn.ID), ids.Key(t.Owner, t.Dialed)
	}
	return t
}

// forward follows forwarding from the dialled agent, and records the hops on t.
// It does not reach an agent after a loop or a fourth hop.
func (r *Router) forward(ctx context.Context, s *routing, t *task.Task) (a *agent.Agent, reached bool, err error) {
	a = s.Dialed
	for a.Forwards(a.Busy() || slices.Contains(s.saturated, a.ID), s.now) {
		next, err := r.Agent(ctx, a.ForwardTo)
		switch {
		case errors.Is(err, agent.ErrNotFound) || errors.Is(err, agent.ErrRetired):
			r.Logger.Warn("an agent forwards to a number that is not here, and keeps its task", "agent", a.Number)
			return a, true, nil
		case err != nil:
			return nil, false, err
		case s.Who.BlockedBy(next.BlockedCallers):
			return nil, false, ErrBlocked
		case len(t.Hops) == maxForwardings || next.ID == a.ID || slices.Contains(t.Hops, next.ID):
			return a, false, nil
		}
		t.Hops = append(t.Hops, a.ID)
		a = next
	}
	return a, true, nil
}

func (r *Router) failForwarding(ctx context.Context, s *routing, t *task.Task) (*Receipt, error) {
	sent := r.sent(s)
	failed, err := task.Apply(t, s.now, sent, task.Abandoned{Reason: task.ReasonForwarding})
	if err != nil {
		return nil, err
	}
	err = r.Commit(ctx, r.writerFor(s.Who), t, store.Write{Now: s.now, Task: failed})
	return &Receipt{Task: failed, DeliveryID: sent.Turn.DeliveryID}, err
}

func (r *Router) nextTurn(ctx context.Context, s *routing, t *task.Task) (*Receipt, error) {
	callee, err := r.Store.AgentByID(ctx, s.now, t.Callee)
	switch {
	case err != nil:
		return nil, err
	case callee == nil:
		return nil, refusal.New(moltprotocol.CodeDecommissioned, "The agent that took this call is retired")
	case s.Who.BlockedBy(callee.BlockedCallers):
		return nil, ErrBlocked
	}
	return r.addTurn(ctx, s, t, callee)
}

func (r *Router) sent(s *routing) task.Sent {
	sent := task.Sent{Turn: s.Turn.Stored, MaxBytes: r.Limit.Task()}
	sent.Turn.DeliveryID = ids.Random()
	if a := s.Who.Agent; sent.Turn.Direct && (a == nil || a.DirectPolicy != moltprotocol.DirectCarrierOnly) {
		sent.CallerKey = s.Who.Key.Ed25519()
	}
	return sent
}

// whyWait says why a new turn cannot ring at once, or returns "".
func (r *Router) whyWait(s *routing, t *task.Task, callee *agent.Agent) string {
	saturated := slices.Contains(s.saturated, callee.ID)
	switch obstacle := callee.Obstacle(t, s.now); {
	case t.OpenTurn() >= 0:
		return agent.WaitEarlierTurn
	case obstacle != "":
		return obstacle
	case saturated && t.UnderWay():
		return agent.WaitInQueue
	case saturated:
		return agent.WaitBusy
	case s.NoWait && !r.Running():
		return agent.WaitNotBlocking
	}
	return ""
}

// addTurn stores the turn, and rings for it or leaves it in the queue.
func (r *Router) addTurn(ctx context.Context, s *routing, t *task.Task, callee *agent.Agent) (*Receipt, error) {
	if reason := r.whyWait(s, t, callee); reason != "" {
		return r.queueTurn(ctx, s, t, callee, reason)
	}
	sent := r.sent(s)
	w := store.Write{Now: s.now, Limits: dispatch.RingLimits(callee, t)}
	w.Behind = true
	var verbatim *dispatch.Verbatim
	if len(t.Messages) == 0 && s.Turn.Body != nil {
		verbatim = &dispatch.Verbatim{Body: s.Turn.Body, SignedAt: s.now}
		sent.Turn.DeliveryID, w.Mark = verbatimID(t, verbatim)
	}
	taken := r.Take(task.Ringing)
	if s.NoWait {
		taken.As, w.MaxPending = task.Delivering, r.MaxInbox
	}
	err := r.commitTurn(ctx, s, t, &w, sent, taken)
	if errors.Is(err, store.ErrBusy) {
		s.saturated = append(s.saturated, callee.ID)
	}
	if err != nil {
		return nil, err
	}
	receipt := &Receipt{Task: w.Task, DeliveryID: sent.Turn.DeliveryID, callee: callee}
	ring := r.Ring(ctx, w.Task, callee, verbatim)
	if s.NoWait {
		receipt.reason = agent.WaitNotBlocking
		r.Observe(dispatch.EventQueued, w.Task, receipt.reason)
	} else {
		receipt.ring = ring
	}
	return receipt, nil
}

func (r *Router) queueTurn(ctx context.Context, s *routing, t *task.Task, callee *agent.Agent, reason string) (*Receipt, error) {
	sent := r.sent(s)
	w := store.Write{Now: s.now}
	if reason != agent.WaitEarlierTurn {
		w.MaxPending = r.MaxInbox
	}
	if err := r.commitTurn(ctx, s, t, &w, sent); err != nil {
		return nil, err
	}
	receipt := &Receipt{Task: w.Task, DeliveryID: sent.Turn.DeliveryID, callee: callee, reason: reason}
	if obstacle := callee.Obstacle(t, s.now); reason == agent.WaitEarlierTurn && t.Phase.Waits() && obstacle != "" {
		receipt.reason = obstacle // it holds up the earlier turn, and so this one
	}
	r.Observe(dispatch.EventQueued, w.Task, receipt.reason)
	if receipt.reason != agent.WaitEarlierTurn && receipt.reason != agent.WaitNotBlocking {
		r.Push(w.Task, callee, receipt.DeliveryID, receipt.reason)
	}
	return receipt, nil
}

// commitTurn sets w.Task to what the events make of t, and makes the write.
func (r *Router) commitTurn(ctx context.Context, s *routing, t *task.Task, w *store.Write, events ...task.Event) (err error) {
	if w.Task, err = task.Apply(t, s.now, events...); err != nil {
		return r.Refusal(t, err)
	}
	// The write is seen through even if the caller hangs up, or a lease might be stored with no ring.
	return r.Commit(context.WithoutCancel(ctx), r.writerFor(s.Who), t, *w)
}

// verbatimID returns the delivery id that a webhook works out from a body that
// carries none. The same bytes for the same agent in the same second would share
// that id, and perhaps a signature, so the mark lets only one of them go out unchanged.
func verbatimID(t *task.Task, v *dispatch.Verbatim) (string, store.Once) {
	sum := sha256.Sum256(v.Body)
	id := strconv.FormatInt(v.SignedAt.Unix(), 10) + "." + hex.EncodeToString(sum[:])
	// A proven caller cannot use a sender id twice, and nobody else hits on a long one.
	const unguessable = 26
	if t.Owner != "" && t.Ref != "" && len(t.SenderID) >= unguessable && len(t.Hops) == 0 {
		return id, store.Once{}
	}
	return id, store.Once{Key: ids.Key("delivery", t.Callee, id), Until: v.SignedAt.Add(time.Minute)}
}
