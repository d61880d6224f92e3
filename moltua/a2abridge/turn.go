package a2abridge

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

const (
	// namingGrace is how long a turn that must stop still waits for the server to
	// name its task. Without that id it could be neither canceled nor resumed.
	namingGrace = 5 * time.Second

	firstPollPause = 50 * time.Millisecond
	lastPollPause  = 2 * time.Second
	maxBadPolls    = 3
)

// A turn is one message on its way to the server, and the answer on its way back.
type turn struct {
	bridge *Bridge
	task   moltprotocol.Task
	caller caller

	carrierTask string
	// owner is part of every key, so that no caller reaches another's task or conversation.
	owner string
	key   string // of the task's record
	id    string // the message id, which is the same whenever this turn comes

	card    a2a.Card
	record  record
	outcome outcome
}

func newTurn(b *Bridge, d moltua.Delivery, task moltprotocol.Task) *turn {
	t := &turn{bridge: b, task: task, caller: callerOf(d), carrierTask: d.TaskID}
	t.owner = digest(t.caller.Attestation, t.caller.Number, d.ClaimedCaller)
	switch {
	case d.TaskID != "":
		t.key = digest(t.owner, "task", d.TaskID)
		t.id = digest(t.key, cmp.Or(d.ID, strconv.Itoa(len(task.History))))
	case task.SessionID != "" && task.Intent == moltprotocol.IntentCall:
		// A direct connection and the reference carrier's delivery name neither task nor turn.
		t.key = digest(t.owner, "call", task.SessionID)
		t.id = digest(rand.Text())
	default:
		t.key = digest(rand.Text())
		t.id = digest(rand.Text())
	}
	return t
}

func (t *turn) run(ctx context.Context) (answer moltprotocol.Answer, err error) {
	if t.record, err = t.bridge.records.load(t.key); err != nil {
		return answer, err
	}
	// Reading the card each time shows that the server is up, where the failure
	// of a send would leave open whether it arrived.
	if t.card, err = t.bridge.server.card(ctx); err != nil {
		return answer, cmp.Or(context.Cause(ctx), err)
	}
	if t.record.Turn == t.id {
		t.startOutcome()
	} else {
		err = t.deliver(ctx)
	}
	if err == nil || isBreakage(err) {
		err = t.poll(ctx, err)
	}
	if err != nil {
		return answer, err
	}

	if answer, t.record.After, err = t.outcome.answer(); err != nil {
		return answer, err
	}
	t.record.Open = t.outcome.taskID != "" && !t.outcome.status.State.Terminal() && t.outcome.message == nil
	t.saveOrLog(ctx)
	// A call is a conversation, and outlives each of the server's tasks in it.
	if t.task.Intent == moltprotocol.IntentCall && answer.State == moltprotocol.StateCompleted {
		answer.State = ""
	}
	return answer, nil
}

func (t *turn) startOutcome() {
	t.outcome = outcome{maxBytes: t.bridge.server.maxBytes, before: t.record.Before, taskID: t.record.ServerTask}
}

// deliver records the turn and then sends it, so that a crash in between cannot repeat it.
func (t *turn) deliver(ctx context.Context) error {
	params, err := t.params()
	if err != nil {
		return err
	}
	earlier := t.record
	next := record{Caller: t.caller, CarrierTask: t.carrierTask, Turn: t.id}
	if earlier.Open {
		next.ServerTask, next.Context, next.Open, next.Before = earlier.ServerTask, earlier.Context, true, earlier.After
	} else if next.Context, err = t.context(); err != nil {
		return err
	}
	if err := context.Cause(ctx); err != nil {
		return err
	}
	if err := t.bridge.records.save(t.key, next); err != nil {
		return err
	}
	t.record = next
	t.startOutcome()

	params.Message.TaskID, params.Message.ContextID = next.ServerTask, next.Context
	err = t.send(ctx, params)
	if t.record.ServerTask == "" && next.Context != "" && refusesContext(err, next.Context) {
		params.Message.ContextID = ""
		err = t.send(ctx, params)
	}
	if isOutage(err) {
		t.record = earlier
		return cmp.Or(t.bridge.records.save(t.key, earlier), err)
	}
	return err
}

// conversation returns the key of the caller's conversation, or "" if there is none.
func (t *turn) conversation() string {
	if t.task.SessionID == "" {
		return ""
	}
	return digest(t.owner, "conversation", t.task.SessionID)
}

// context returns the server's id for the conversation. Most servers take the one
// that a client offers, and then replicas agree on it without sharing any state.
func (t *turn) context() (string, error) {
	key := t.conversation()
	if key == "" {
		return "", nil
	}
	chosen, err := t.bridge.records.load(key)
	return cmp.Or(chosen.Context, key), err
}

// aboutContextID must not match a language model's "context length exceeded".
var aboutContextID = regexp.MustCompile(`(?i)context[ _-]?id|(unknown|no such) context|context (not found|does not exist)`)

// refusesContext reports whether a server wants to choose the context itself.
// A2A has no code for that, and these codes alone may also follow work.
func refusesContext(err error, id string) bool {
	var refused *a2a.Error
	if !errors.As(err, &refused) {
		return false
	}
	if !aboutContextID.MatchString(refused.Message) && !strings.Contains(refused.Message, id) {
		return false
	}
	return refused.Code == a2a.CodeInvalidParams || refused.Code == a2a.CodeInvalidRequest || refused.Code == a2a.CodeTaskNotFound
}

// send returns when the turn is over or the server's response has ended.
func (t *turn) send(ctx context.Context, params a2a.Send) error {
	method := a2a.MethodStream
	if !t.card.Capabilities.Streaming {
		method = a2a.MethodSend
		// A new task's id is needed at once. For an old one, only waiting tells a new question from the last.
		params.NoWait = params.Message.TaskID == ""
	}
	var named atomic.Bool
	request, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	defer context.AfterFunc(ctx, func() {
		// A turn that is recorded but never arrives is lost, which is harmless only if its task can be canceled.
		givenUp := params.Message.TaskID != "" && errors.Is(context.Cause(ctx), moltua.ErrCanceled)
		if !named.Load() && !givenUp {
			ctxtime.Sleep(request, namingGrace)
		}
		abort()
	})()

	taken := false
	for result, err := range t.bridge.server.results(request, t.card.Interface, t.header(t.card.Interface.Version), method, params) {
		if isOutage(err) && taken {
			return &breakage{err}
		} else if err != nil {
			return err
		}
		taken = true
		event, err := a2a.ReadEvent(result)
		if err != nil {
			return nonsense(err)
		}
		// A stream begins with the task as it was.
		if method == a2a.MethodStream && t.outcome.mayBeStale(event.Task) {
			event.Task.Status = a2a.Status{}
		}
		if err := t.apply(ctx, event); err != nil {
			return err
		}
		named.Store(t.record.ServerTask != "")
		if t.outcome.over() || ctx.Err() != nil {
			return nil
		}
	}
	t.outcome.responseEnded()
	return nil
}

// apply takes an event, records the ids that it names, and tells the caller's subscribers.
func (t *turn) apply(ctx context.Context, event a2a.Event) error {
	u, err := t.outcome.apply(event)
	if id := t.outcome.contextID; id != "" && id != t.record.Context {
		t.record.Context = id
		if key := t.conversation(); key != "" {
			t.logUnsaved(ctx, t.bridge.records.save(key, record{Context: id}))
		}
	}
	if t.record.ServerTask == "" && t.outcome.taskID != "" {
		t.record.ServerTask, t.record.Open = t.outcome.taskID, true
		t.saveOrLog(ctx)
	}
	// The answer is returned whole, so nothing is lost if these fail.
	if len(u.piece) > 0 {
		_ = moltua.WritePiece(ctx, u.piece...)
	}
	if len(u.progress) > 0 {
		_ = moltua.WriteProgress(ctx, u.progress...)
	}
	return err
}

// poll reads the server's task until the turn is over, and outlasts an outage.
// lost is what broke the send, if anything did.
func (t *turn) poll(ctx context.Context, lost error) error {
	bad := 0
	for pause := firstPollPause; !t.outcome.over(); pause = min(pause+pause/2, lastPollPause) {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		if t.record.ServerTask == "" {
			return uncertain(lost)
		}
		if !ctxtime.Sleep(ctx, pause) {
			continue
		}
		task, err := t.bridge.server.query(ctx, t.card.Interface, a2a.MethodGet, t.record)
		if err == nil && task.Status.State == a2a.StateUnknown {
			err = nonsense(errors.New("the task's state is unknown"))
		}
		switch {
		case err == nil:
			bad = 0
			if t.outcome.mayBeStale(task) && statusDigest(task.Status) == t.record.Before.Status {
				continue
			}
			if err := t.apply(ctx, a2a.Event{Task: task}); err != nil {
				return err
			}
		case isOutage(err) || isBreakage(err):
			t.bridge.logger.DebugContext(ctx, "the A2A server did not show a task", "task", t.carrierTask, "error", err)
		default:
			bad++
			if bad == maxBadPolls {
				return err
			}
		}
	}
	return nil
}

// cancel ends the server's task, if it has one. If the server is down, [Bridge.Run] tries again.
func (t *turn) cancel(ctx context.Context) {
	if !t.record.Open || t.card.Interface.URL == "" {
		return
	}
	// The caller's failure waits for this.
	ctx, stop := context.WithTimeout(context.WithoutCancel(ctx), namingGrace)
	defer stop()
	t.record.Open = !t.bridge.cancel(ctx, t.card.Interface, t.record)
	t.saveOrLog(ctx)
}

// saveOrLog lets the turn go on without its record, since the server is at work already.
func (t *turn) saveOrLog(ctx context.Context) {
	t.logUnsaved(ctx, t.bridge.records.save(t.key, t.record))
	t.bridge.watches.set(t.key, t.record.Open && t.record.CarrierTask != "")
}

func (t *turn) logUnsaved(ctx context.Context, err error) {
	if err != nil {
		t.bridge.logger.ErrorContext(ctx, "the bridge's state was not saved", "task", t.carrierTask, "error", err)
	}
}
