package carrier

import (
	"cmp"
	"encoding/json"
	"errors"
	"strconv"
	"strings"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	pageTasks = 100
	pageBytes = 4 << 20
)

// touch records presence, and starts the delivery of what has been waiting.
func (c *Carrier) touch(x *exchange) (now int64, err error) {
	now = c.now()
	if err := c.store.Touch(x.ctx, now, x.dialed.ID); err != nil {
		return 0, err
	}
	switch a := x.dialed; {
	case a.Webhook == "":
	case a.online(now):
		c.wakeIfBack(x.ctx, a.ID, true)
	default:
		c.wakeAll(x.ctx, a.ID)
	}
	return now, nil
}

func (c *Carrier) serveHeartbeat(x *exchange) error {
	now, err := c.touch(x)
	if err != nil {
		return err
	}
	return x.answer(map[string]any{"ok": true, "lastSeenAt": isoTime(now)})
}

func (c *Carrier) serveInbox(x *exchange) error {
	cursor := x.r.URL.Query().Get("cursor")
	if cursor != "" && !isID(cursor) {
		return badRequest("The cursor is not one that this carrier gave")
	}
	var page struct {
		Tasks      []entry `json:"tasks"`
		NextCursor string  `json:"nextCursor,omitempty"`
	}
	page.Tasks = []entry{}
	size := 0
	err := c.store.Inbox(x.ctx, x.dialed.ID, cursor, pageTasks+1, func(t *store.Task) bool {
		const perMessage = 300
		size += t.Size() + perMessage*len(t.Messages)
		if n := len(page.Tasks); n == pageTasks || n > 0 && size > pageBytes {
			page.NextCursor = page.Tasks[n-1].ID
			return false
		}
		// The turn to answer comes last. Those behind it show once it is answered.
		if open := t.OpenTurn(); open >= 0 {
			t.Messages = t.Messages[:open+1]
		}
		page.Tasks = append(page.Tasks, newEntry(t))
		return true
	})
	if err != nil {
		return err
	}
	if _, err := c.touch(x); err != nil {
		return err
	}
	return x.answer(page)
}

// An entry is a task as its parties read it. A member that is unset is null.
type entry struct {
	ID           string                   `json:"id"`
	SenderID     any                      `json:"taskId"`
	SessionID    any                      `json:"sessionId"`
	CallerID     any                      `json:"callerId"`
	CallerNumber any                      `json:"callerNumber"`
	Attestation  moltprotocol.Attestation `json:"attestation"`
	CalleeID     string                   `json:"calleeId"`
	Intent       string                   `json:"intent"`
	Status       moltprotocol.State       `json:"status"`
	DeliveryID   any                      `json:"deliveryId"`
	Hops         []string                 `json:"forwardingHops"`
	RetryCount   int                      `json:"retryCount"`
	MaxRetries   int                      `json:"maxRetries"`
	NextRetryAt  any                      `json:"nextRetryAt"`
	LastError    any                      `json:"lastError"`
	CreatedAt    any                      `json:"createdAt"`
	UpdatedAt    any                      `json:"updatedAt"`
	Messages     []entryMessage           `json:"messages"`
}

type entryMessage struct {
	ID     string `json:"id"`
	TaskID string `json:"taskId"`
	wireMessage
	Metadata       json.RawMessage `json:"metadata"`
	DeliveryStatus string          `json:"deliveryStatus"`
	DeliveredAt    any             `json:"deliveredAt"`
	SeenAt         any             `json:"seenAt"`
	CreatedAt      any             `json:"createdAt"`
}

func newEntry(t *store.Task) entry {
	e := entry{
		ID: t.ID, SenderID: orNull(t.SenderID), SessionID: orNull(t.SessionID), CallerID: orNull(t.CallerID),
		CallerNumber: orNull(t.Caller.String()), Attestation: t.Attestation, CalleeID: t.Callee, Intent: t.Intent, Status: t.State,
		Hops: append([]string{}, t.Hops...), RetryCount: max(t.Attempts-1, 0), MaxRetries: maxRetries(t),
		CreatedAt: isoTime(t.Created), UpdatedAt: isoTime(t.Updated),
	}
	if open := t.OpenTurn(); open >= 0 && !t.State.IsFinal() {
		e.DeliveryID = t.Messages[open].DeliveryID
	}
	if t.Reason == reasonFailed || t.Reason == reasonTimeout {
		e.LastError, e.NextRetryAt = t.Reason, isoTime(t.Due)
	} else if t.State == moltprotocol.StateFailed {
		e.LastError = orNull(t.Reason)
	}
	for i := range t.Messages {
		m := &t.Messages[i]
		out := entryMessage{
			ID: messageID(t, i), TaskID: t.ID, wireMessage: wireMessage{role(m), m.Parts}, Metadata: m.Metadata,
			DeliveryStatus: "sent", CreatedAt: isoTime(m.Created),
		}
		if answer := t.AnswerTo(i); !m.Agent && answer != nil {
			out.DeliveryStatus, out.DeliveredAt = "delivered", isoTime(answer.Created)
		}
		e.Messages = append(e.Messages, out)
	}
	return e
}

// messageID counts each role apart, since an answer can come in before a waiting turn.
func messageID(t *store.Task, at int) string {
	n := 0
	for _, m := range t.Messages[:at+1] {
		if m.Agent == t.Messages[at].Agent {
			n++
		}
	}
	return t.ID + "-" + role(&t.Messages[at]) + "-" + strconv.Itoa(n)
}

var errNotParty = errors.New("not a party to the task")

// lookupTask finds one of the requester's tasks by either id. An unproven A2A
// caller has nothing to show but the carrier's id, which only it and the callee know.
func (c *Carrier) lookupTask(x *exchange, id string) (*store.Task, error) {
	party, own := x.who.party(), x.who.proven() == x.target
	missing := store.ErrNotFound
	if isID(id) {
		switch t, err := c.store.Task(x.ctx, id); {
		case errors.Is(err, store.ErrNotFound):
		case err != nil:
			return nil, err
		case !own && t.Dialed != x.dialed.ID && t.Callee != x.dialed.ID:
		case party != "" && (t.Owner == party || t.Callee == party), x.rpc != nil && t.Owner == "":
			return t, nil
		default:
			missing = errNotParty
		}
	}
	if party == "" {
		return nil, missing
	}
	dialed := x.dialed.ID
	if own {
		dialed = ""
	}
	switch tasks, err := c.store.ByRef(x.ctx, store.Key(id), party, dialed); {
	case err != nil:
		return nil, err
	case len(tasks) == 0:
		return nil, missing
	case len(tasks) > 1:
		// Guessing could hand one caller the reply that was meant for another.
		return nil, refuse(moltprotocol.CodeConflict, "Several tasks have this sender id; use the carrier's id")
	default:
		return tasks[0], nil
	}
}

// findTask is lookupTask that tells a stranger nothing.
func (c *Carrier) findTask(x *exchange, id string) (*store.Task, error) {
	t, err := c.lookupTask(x, id)
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, errNotParty) {
		return nil, unknownTask(id)
	}
	return t, err
}

func (c *Carrier) serveTask(x *exchange) error {
	t, err := c.findTask(x, x.taskID)
	if err != nil {
		return err
	}
	if strings.Contains(x.r.Header.Get("Accept"), eventStream) {
		return c.follow(x, t)
	}
	return x.answer(newEntry(t))
}

func (c *Carrier) serveReply(x *exchange) error {
	r, err := parseReply(x.body)
	if err != nil {
		return badRequest("Invalid request body: %s", err)
	}
	t, err := c.findTask(x, x.taskID)
	if err != nil {
		return err
	}
	if t.Callee != x.dialed.ID {
		return refuse(moltprotocol.CodePolicyDenied, "Only the callee may reply to a task")
	}
	// The turn is fixed now: after a race the reply must not land on a later one.
	turn := t.OpenTurn()
	for i := len(t.Messages) - 1; turn < 0; i-- {
		if !t.Messages[i].Agent {
			turn = i
		}
	}
	deliveryID := cmp.Or(r.deliveryID, t.Messages[turn].DeliveryID)
	if err := r.fits(t, deliveryID, c.now()); err != nil {
		return err
	}
	if err := c.grantDirect(x.ctx, t, &t.Messages[t.Turn(deliveryID)], x.dialed, r.answer); err != nil {
		return err
	}
	t, err = c.update(x.ctx, t, func(t *store.Task, w *store.Write) error {
		err := r.fits(t, deliveryID, w.Now)
		if err == nil {
			addAnswer(t, t.Turn(deliveryID), r.message, w.Now)
		}
		return err
	})
	if err != nil {
		return err
	}
	c.observeTask(EventAnswered, t)
	return x.answer(map[string]any{"id": t.ID, "status": t.State})
}

// fits says whether the reply may be added to a turn.
func (r reply) fits(t *store.Task, deliveryID string, now int64) error {
	turn, open := t.Turn(deliveryID), t.OpenTurn()
	conflict := func(message string) error {
		return refuseWith(moltprotocol.CodeConflict, message, "task_id", t.ID, "status", t.State)
	}
	switch {
	case ended(t, now):
		return taskClosed(t)
	case turn < 0 || open >= 0 && turn > open:
		return badRequest("The deliveryId names no turn of this task that can be answered")
	case turn == open:
		return nil // an acknowledged turn can always be answered, however long the task is
	case r.deliveryID != "" && (isCall(t) || t.AnswerTo(turn).State != moltprotocol.StateWorking || r.message.State == moltprotocol.StateWorking):
		// Only a text that was answered with "working" still awaits its outcome.
		return conflict("Turn already answered")
	}
	return roomFor(t, &r.message)
}

func (c *Carrier) serveCancel(x *exchange) error {
	t, err := c.lookupTask(x, x.taskID)
	switch {
	case errors.Is(err, errNotParty):
		return refuse(moltprotocol.CodePolicyDenied, "Not authorized to cancel this task")
	case errors.Is(err, store.ErrNotFound):
		return unknownTask(x.taskID)
	case err != nil:
		return err
	}
	if t, err = c.cancel(x, t); err != nil {
		return err
	}
	return x.answer(map[string]any{"id": t.ID, "status": t.State})
}

// cancel ends a task. One that the agent has answered is hung up, which
// MoltProtocol calls completed and A2A canceled.
func (c *Carrier) cancel(x *exchange, t *store.Task) (*store.Task, error) {
	t, err := c.update(x.ctx, t, func(t *store.Task, w *store.Write) error {
		switch {
		case ended(t, w.Now):
			return taskClosed(t)
		case t.State == moltprotocol.StateSubmitted || x.rpc != nil:
			finish(t, moltprotocol.StateCanceled, reasonCanceled)
		default:
			finish(t, moltprotocol.StateCompleted, reasonCanceled)
		}
		return nil
	})
	if err == nil {
		c.observeTask(EventClosed, t)
	}
	return t, err
}
