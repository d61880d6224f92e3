package carrier

import (
	"crypto/rand"
	"errors"
	"slices"
	"strings"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltprotocol"
)

// A receipt is a turn that is safely stored.
type receipt struct {
	task       *store.Task
	deliveryID string
	callee     *agent
	attempt    *attempt // set if this request is to ring the webhook
	repeat     bool
}

// accept routes a turn and stores it.
func (c *Carrier) accept(x *exchange, in *incoming) (*receipt, error) {
	if err := c.askHost(x, in); err != nil {
		return nil, err
	}
	if in.SessionID == "" && (in.Intent == moltprotocol.IntentCall || x.rpc != nil) {
		in.SessionID, in.verbatim = strings.ToLower(rand.Text()), false
	}
	for range 100 {
		r, err := c.tryAccept(x, in)
		if err == nil {
			return r, c.spend(x) // a repeat may have written nothing
		}
		if !errors.Is(err, store.ErrConflict) && !errors.Is(err, store.ErrBusy) {
			return nil, err
		}
		// Another request took the last slot or changed the call, so route afresh.
		if x.dialed, err = c.agent(x.ctx, x.target); err != nil {
			return nil, err
		}
	}
	return nil, x.tryLater("contention", "Too many requests are changing this call")
}

func (c *Carrier) askHost(x *exchange, in *incoming) error {
	if c.cfg.Admit == nil {
		return nil
	}
	// The host may charge for a task, so it never sees a replay.
	if err := c.spend(x); err != nil {
		return err
	}
	err := c.cfg.Admit(x.ctx, Admission{x.who.level, x.who.proven(), x.target, x.dialed == nil, x.who.peer, in.Task})
	var refusal *moltprotocol.Error
	if err == nil || errors.As(err, &refusal) && refusal != nil {
		return err
	}
	c.cfg.Logger.Info("the host refused a task", "target", x.target, "error", err)
	return refuse(moltprotocol.CodePolicyDenied, "Refused by the carrier's policy")
}

func (c *Carrier) tryAccept(x *exchange, in *incoming) (*receipt, error) {
	now := c.now()
	t := c.newTask(x, in, now)
	earlier, err := c.earlierTask(x, in, t.Session)
	if err != nil {
		return nil, err
	}
	if earlier != nil {
		over := ended(earlier, now)
		// Some clients keep one id for a whole call, so new content is a new turn.
		turn := slices.IndexFunc(earlier.Messages, func(m store.Message) bool {
			return t.Owner != "" && in.ID != "" && m.SenderID == in.ID && sameJSON(m.Parts, in.message.Parts)
		})
		switch {
		case turn >= 0:
			return &receipt{task: earlier, deliveryID: earlier.Messages[turn].DeliveryID, repeat: true}, nil
		case !over:
			return c.nextTurn(x, in, earlier, now)
		case in.continues != "":
			return nil, taskClosed(earlier)
		}
		if t.Generation = earlier.Generation + 1; t.Owner != "" && earlier.Messages[0].SenderID == in.ID {
			t.Ref = "" // or this new content would fold into the call that has ended
		}
	}

	callee, ok, err := c.forward(x, t, now)
	if err != nil {
		return nil, err
	}
	t.Callee = callee.ID
	r := &receipt{task: t, callee: callee}
	w := store.Write{Task: t}
	if ok {
		c.addTurn(x, in, r, &w, now)
	} else {
		appendTurn(x, in, r, now)
		finish(t, moltprotocol.StateFailed, reasonForwarding)
	}
	err = c.storeTurn(x, r, w, &store.Task{})
	if t.Owner != "" && t.Ref != "" && (errors.Is(err, store.ErrConflict) || errors.Is(err, store.ErrFull)) {
		if first, errFirst := c.store.Folded(x.ctx, t.Ref, t.Scope); errFirst == nil {
			return &receipt{task: first, deliveryID: first.Messages[0].DeliveryID, repeat: true}, nil
		} else if !errors.Is(errFirst, store.ErrNotFound) {
			return nil, errFirst
		}
	}
	return r, x.orInboxFull(err)
}

func (x *exchange) orInboxFull(err error) error {
	if errors.Is(err, store.ErrFull) {
		return x.tryLater(reasonInboxFull, "The agent's inbox is full, so the task was not taken")
	}
	return err
}

func (c *Carrier) newTask(x *exchange, in *incoming, now int64) *store.Task {
	who := &x.who
	t := &store.Task{
		ID: c.newID(), Version: 1, Dialed: x.dialed.ID, Number: x.target, Owner: who.party(), Attestation: who.level,
		Intent: in.Intent, SenderID: in.ID, SessionID: in.SessionID, Created: now, Updated: now,
	}
	if who.level != moltprotocol.AttestationC {
		t.Caller = who.claimed
	}
	if who.agent != nil {
		t.CallerID = who.agent.ID
	}
	if in.ID != "" {
		// Only a proven caller's repeats fold, or anyone could take its ids.
		if t.Ref, t.Scope = store.Key(in.ID), t.ID; t.Owner != "" {
			t.Scope = store.Key(t.Owner, t.Dialed)
		}
	}
	if isCall(t) {
		t.Session = store.Key(t.Dialed, who.level.String(), t.Caller.String(), in.SessionID)
	}
	return t
}

// earlierTask returns the task that a turn would continue, or nil.
func (c *Carrier) earlierTask(x *exchange, in *incoming, session string) (*store.Task, error) {
	switch {
	case in.continues != "":
		t, err := c.findTask(x, in.continues)
		// Every turn is delivered under the first one's attestation, so it must earn
		// the same, and must have passed the same agent's policy.
		if err == nil && (t.Dialed != x.dialed.ID || t.Attestation != x.who.level || !t.Caller.IsZero() && t.Caller != x.who.claimed) {
			return nil, unknownTask(in.continues)
		}
		return t, err
	case session == "":
		return nil, nil
	}
	t, err := c.store.Session(x.ctx, session)
	if errors.Is(err, store.ErrNotFound) {
		return nil, nil
	}
	return t, err
}

// forward follows forwarding from the dialled agent, and records the hops on t.
// It returns false for a loop or a fourth hop.
func (c *Carrier) forward(x *exchange, t *store.Task, now int64) (*agent, bool, error) {
	a := x.dialed
	for a.forwards(now) {
		next, err := c.agent(x.ctx, a.ForwardTo)
		switch {
		case errors.Is(err, ErrNotFound) || errors.Is(err, ErrRetired):
			c.cfg.Logger.Warn("an agent forwards to a number that is not here, and keeps its task", "agent", a.number)
			return a, true, nil
		case err != nil:
			return nil, false, err
		case x.who.blockedBy(next.BlockedCallers):
			return nil, false, errBlocked
		case len(t.Hops) == maxHops || next.ID == a.ID || slices.Contains(t.Hops, next.ID):
			return a, false, nil
		}
		t.Hops, a = append(t.Hops, a.ID), next
	}
	return a, true, nil
}

func (c *Carrier) nextTurn(x *exchange, in *incoming, old *store.Task, now int64) (*receipt, error) {
	callee, err := c.agentByID(x.ctx, old.Callee)
	switch open := old.OpenTurn(); {
	case err != nil:
		return nil, err
	case callee == nil:
		return nil, refuse(moltprotocol.CodeDecommissioned, "The agent that took this call is retired")
	case x.who.blockedBy(callee.BlockedCallers):
		return nil, errBlocked
	case open >= 0 && len(old.Messages)-open > maxWaitingTurns:
		return nil, x.tryLater(reasonEarlierTurn, "Too many turns of this call await an answer")
	}
	if err := roomFor(old, &in.message); err != nil {
		return nil, err
	}
	t := old.Clone()
	t.Version, t.Updated = old.Version+1, now
	r := &receipt{task: t, callee: callee}
	w := store.Write{Task: t}
	c.addTurn(x, in, r, &w, now)
	return r, x.orInboxFull(c.storeTurn(x, r, w, old))
}

func roomFor(t *store.Task, m *store.Message) error {
	if len(t.Messages) >= maxMessages || t.Size()+len(m.Parts)+len(m.Metadata) > maxTaskBytes {
		return badRequest("The task is too long (max %d messages and %d bytes); start another", maxMessages, maxTaskBytes)
	}
	return nil
}

func appendTurn(x *exchange, in *incoming, r *receipt, now int64) *store.Message {
	m := in.message
	m.Created, m.DeliveryID = now, strings.ToLower(rand.Text())
	if m.Direct = in.Metadata[moltprotocol.MetaProposeDirect] == true; m.Direct {
		r.task.CallerKey = nil
		if who := &x.who; who.agent == nil || who.agent.DirectPolicy != moltprotocol.DirectCarrierOnly {
			r.task.CallerKey = who.key.Ed25519()
		}
	}
	r.task.Messages, r.deliveryID = append(r.task.Messages, m), m.DeliveryID
	return &r.task.Messages[len(r.task.Messages)-1]
}

// addTurn appends the turn, and decides whether it rings or waits.
func (c *Carrier) addTurn(x *exchange, in *incoming, r *receipt, w *store.Write, now int64) {
	t, a := r.task, r.callee
	first, behind := len(t.Messages) == 0, t.OpenTurn() >= 0
	m := appendTurn(x, in, r, now)
	switch reason := a.unavailable(now, !first); {
	case behind:
		if t.Listing = store.Queued; t.Due == 0 && !t.Parked {
			t.Attempts, t.Due = 0, now // the earlier turn had run out of retries
		}
	case reason != "":
		t.Attempts, w.MaxQueued = 0, c.cfg.MaxInbox
		park(t, a, reason)
	case in.noWait:
		t.Attempts, w.MaxQueued = 0, c.cfg.MaxInbox
		queue(t, reasonNotBlocking, now)
	default:
		c.ring(t, now)
		t.Attempts, t.Listing = 1, store.Hidden
		r.attempt = &attempt{callee: a}
		if first && isCall(t) {
			w.MaxActive = a.MaxCalls
		}
		if first && in.verbatim {
			if id, ok := c.verbatim.claim(t, x.body, now); ok {
				m.DeliveryID, r.deliveryID = id, id
				r.attempt.body, r.attempt.signedAt = x.body, now
			}
		}
	}
}

func (c *Carrier) storeTurn(x *exchange, r *receipt, w store.Write, old *store.Task) error {
	if err := c.writeAs(x, w); err != nil {
		return err
	}
	c.changed(x.ctx, old, r.task)
	switch {
	case r.task.State.IsFinal():
		c.observeTask(EventClosed, r.task)
	case r.attempt == nil:
		c.observeTask(EventQueued, r.task)
		c.pushQueued(r)
	}
	return nil
}
