package routing

import (
	"context"
	"errors"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/content"
	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

// A Request is a caller who has dialled one of our agents.
type Request struct {
	Who    *Caller
	Dialed *agent.Agent
	// Bearer lets whoever has the carrier's id of an unproven caller's task act as
	// that caller, who has nothing else to show. Only it and the callee know the id.
	Bearer bool
}

var errNotParty = errors.New("not a party to the task")

// lookup finds one of the requester's tasks by either id.
func (r *Router) lookup(ctx context.Context, req Request, id string) (*task.Task, error) {
	party, own := req.Who.Party(), req.Who.Proven() == req.Dialed.Number
	missing := store.ErrNotFound
	if ids.Valid(id) {
		switch t, err := r.Store.Task(ctx, id); {
		case errors.Is(err, store.ErrNotFound):
		case err != nil:
			return nil, err
		case !own && t.Dialed != req.Dialed.ID && t.Callee != req.Dialed.ID:
		case party != "" && (t.Owner == party || t.Callee == party), req.Bearer && t.Owner == "":
			return t, nil
		default:
			missing = errNotParty
		}
	}
	if party == "" {
		return nil, missing
	}
	dialed := req.Dialed.ID
	if own {
		dialed = ""
	}
	switch tasks, err := r.Store.ByRef(ctx, ids.Key(id), party, dialed); {
	case err != nil:
		return nil, err
	case len(tasks) == 0:
		return nil, missing
	case len(tasks) > 1:
		// Guessing could hand one caller the reply that was meant for another.
		return nil, refusal.New(moltprotocol.CodeConflict, "Several tasks have this sender id; use the carrier's id")
	default:
		return r.latestNamesake(ctx, tasks[0], party)
	}
}

// latestNamesake returns the task that has taken over an ended task's sender id, or else that task.
func (r *Router) latestNamesake(ctx context.Context, t *task.Task, party string) (*task.Task, error) {
	if !t.Over(r.Clock()) || t.Owner == "" {
		return t, nil
	}
	later, err := r.Store.Session(ctx, successorsKey(t))
	if len(later) > 0 && later[0].SenderID == t.SenderID && (later[0].Owner == party || later[0].Callee == party) {
		return later[0], err
	}
	return t, err
}

// Find returns one of the requester's tasks by either id, and tells a stranger nothing.
func (r *Router) Find(ctx context.Context, req Request, id string) (*task.Task, error) {
	t, err := r.lookup(ctx, req, id)
	if errors.Is(err, store.ErrNotFound) || errors.Is(err, errNotParty) {
		return nil, unknownTask(id)
	}
	return t, err
}

// FindOwn is Find for a task that the requester is to answer.
func (r *Router) FindOwn(ctx context.Context, req Request, id string) (*task.Task, error) {
	t, err := r.Find(ctx, req, id)
	if err == nil && t.Callee != req.Dialed.ID {
		return nil, refusal.New(moltprotocol.CodePolicyDenied, "Only the callee may reply to a task")
	}
	return t, err
}

// FindToCancel is Find that refuses a stranger as the reference does.
func (r *Router) FindToCancel(ctx context.Context, req Request, id string) (*task.Task, error) {
	t, err := r.lookup(ctx, req, id)
	switch {
	case errors.Is(err, errNotParty):
		return nil, refusal.New(moltprotocol.CodePolicyDenied, "Not authorized to cancel this task")
	case errors.Is(err, store.ErrNotFound):
		return nil, unknownTask(id)
	}
	return t, err
}

// Change applies a party's events to a task, and spends the request's nonce with them.
func (r *Router) Change(ctx context.Context, who *Caller, t *task.Task, events ...task.Event) (*task.Task, error) {
	t, err := r.Apply(ctx, r.writerFor(who), t, events...)
	return t, r.Refusal(t, err)
}

// Reply stores an answer that comes through the reply route.
func (r *Router) Reply(ctx context.Context, req Request, id string, reply content.Reply) (*task.Task, error) {
	t, err := r.FindOwn(ctx, req, id)
	if err != nil {
		return nil, err
	}
	t, err = r.Answer(ctx, r.writerFor(req.Who), t, req.Dialed, reply)
	return t, r.Refusal(t, err)
}

// Inbox visits up to limit of an agent's listed tasks, after the one with the given id.
func (r *Router) Inbox(ctx context.Context, a *agent.Agent, after string, limit int, visit func(*task.Task) bool) error {
	if after != "" && !ids.Valid(after) {
		return refusal.BadRequest("The cursor is not one that this carrier gave")
	}
	return r.Store.Inbox(ctx, a.ID, after, limit, visit)
}

// Refusal puts into words why an event did not apply to t. Any other error stays as it is.
func (r *Router) Refusal(t *task.Task, err error) error {
	conflict := func(message string) error {
		return refusal.New(moltprotocol.CodeConflict, message, "task_id", t.ID, "status", t.State())
	}
	switch {
	case errors.Is(err, task.ErrEnded), errors.Is(err, task.ErrStale) && t.Over(r.Clock()):
		return Closed(t)
	case errors.Is(err, task.ErrStale):
		return conflict("The lease is not held")
	case errors.Is(err, task.ErrAnswered):
		return conflict("Turn already answered")
	case errors.Is(err, task.ErrNoTurn):
		return refusal.BadRequest("The deliveryId names no turn of this task that can be answered")
	case errors.Is(err, task.ErrBacklog):
		return refusal.TryLater(agent.WaitEarlierTurn, "Too many turns of this call await an answer")
	case errors.Is(err, task.ErrTooLong):
		return refusal.BadRequest("The task is too long (max %d messages and %d bytes); start another", task.MaxMessages, r.Limit.Task())
	case errors.Is(err, dispatch.ErrStreamTooLong):
		return refusal.New(moltprotocol.CodeTooLarge, "The stream is too long; send the answer as a reply")
	}
	return err
}

// Closed refuses a change to a task that is over.
func Closed(t *task.Task) *moltprotocol.Error {
	return refusal.New(moltprotocol.CodeConflict, "Task already closed", "task_id", t.ID, "status", t.FinalState())
}

func unknownTask(id string) error {
	return refusal.New(moltprotocol.CodeNotFound, "Task not found", "task_id", id[:min(len(id), ids.MaxBytes)])
}
