package moltua

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// A Handler answers one turn of a task, and may be called concurrently. While it
// works it can call [WritePiece] and [WriteProgress]. After an error or a panic
// the task stays with the carrier and comes again, later each time; see also
// [RetryAfter]. To give up on a task, answer with [moltprotocol.StateFailed].
//
// Its context outlives the carrier's request to the webhook, so a slow answer is not
// lost. It ends when the task is canceled, with [ErrCanceled] as its cause. It also
// ends when the agent stops, when the carrier gives the turn to another replica, and
// when the agent's key is withdrawn. The turn then comes again.
type Handler func(ctx context.Context, d Delivery, task moltprotocol.Task) (moltprotocol.Answer, error)

// An Agent gives each of its tasks to one [Handler], whether it comes by webhook,
// inbox or direct connection. It is also the [http.Handler] of that webhook, and
// the [Client] for the agent's own requests. Make one with [NewAgent].
//
// A turn that comes again gets its first answer. That memory holds the last
// 50,000 turns or 64 MiB, in this process only, so make lasting effects idempotent
// with [Delivery.ID]. An answer that outlasts its delivery goes out as a reply, which
// is tried for 10 minutes. If the carrier refuses a reply as malformed or too large,
// the Agent logs that and answers the task as failed.
type Agent struct {
	*Client

	handler     Handler
	anyLevel    config // cfg without the minimum attestation, which the agent applies itself
	answered    answered
	peers       peers
	carrierKeys carrierKeys
	hints       chan struct{}
	features    atomic.Pointer[[]string] // of its own card, once Run has read it
	pacer       pacer
	started     atomic.Bool
	stopped     atomic.Bool

	// work ends when a stopping agent has waited long enough for its handlers.
	work  context.Context
	abort context.CancelFunc
}

// NewAgent returns an agent that does nothing until it is run or served.
func NewAgent(sim *moltsim.Profile, handler Handler, opts ...Option) (*Agent, error) {
	if handler == nil {
		return nil, errors.New("moltua: an agent needs a handler")
	}
	client, err := newClient(sim, configureWebhook(opts))
	if err != nil {
		return nil, err
	}
	a := &Agent{
		Client: client, handler: handler, anyLevel: *client.cfg, hints: make(chan struct{}, 1),
		answered: answered{turns: map[turnKey]*turn{}},
		peers:    peers{redeeming: make(chan struct{}, 1), known: map[moltnumber.Number]peer{}},
	}
	a.anyLevel.minAttestation = 0
	a.carrierKeys.init(&a.sim)
	a.work, a.abort = context.WithCancel(context.Background())
	return a, nil
}

// ServeHTTP is the webhook. It refuses as [Middleware] does, except that a true
// delivery below the minimum attestation is answered as failed: a 403 would be
// retried, and would let any stranger open the carrier's circuit breaker.
func (a *Agent) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if a.stopped.Load() {
		w.Header().Set("Retry-After", "5") // for another replica, or the next process
		moltprotocol.WriteError(w, &moltprotocol.Error{Code: moltprotocol.CodeUnavailable})
		return
	}
	d, ok := a.cfg.admit(w, r, func(body []byte) (Delivery, error) { return a.verify(r, body) })
	if !ok {
		return
	}
	task, err := d.Task()
	switch {
	case err == nil:
		a.answerRing(w, r, d, task)
	case isPush(d.Body):
		a.hint()
		w.WriteHeader(http.StatusNoContent)
	default:
		_ = WriteAnswer(w, failed(err))
	}
}

// answerRing returns once the turn is over, even if the carrier hangs up before.
func (a *Agent) answerRing(w http.ResponseWriter, r *http.Request, d Delivery, task moltprotocol.Task) {
	ring := newRing(w, r, d)
	ring.held = true
	keys := webhookKeys(d, task)
	work := a.start(r.Context(), keys, d, task)
	if ring.lease == "" {
		a.answerUnleased(ring, keys[0], d, task, work)
		return
	}
	held := a.newLease(StoredTask{TaskID: d.TaskID, Attestation: d.Attestation, Task: task, deliveryID: d.ID, lease: ring.lease}, work)
	err := ring.relay(work, held.feed)
	if err == nil {
		err = ring.finish(work)
	}
	if err != nil {
		// Only the carrier knows whether it hung up because the task was canceled.
		held.keep(r.Context(), 0)
	}
}

// answerUnleased answers a ring that no lease backs. If the carrier hangs up, the
// turn shows in the inbox, and the answer is found there by the turn's keys.
func (a *Agent) answerUnleased(ring *ring, key turnKey, d Delivery, task moltprotocol.Task, work *run) {
	alias, hasAlias := sessionKey(task)
	hasAlias = hasAlias && len(task.History) > 0 && d.Source == SourceWebhook
	if hasAlias {
		a.answered.addAlias(key, alias, d.Time)
	}
	ctx := ring.r.Context()
	defer context.AfterFunc(ctx, a.hint)()
	if d.Source == SourceWebhook && a.offers(featureTaskRead) {
		a.watchRung(ctx, d, task, work)
	}
	<-work.done
	if ring.finish(work) != nil {
		a.hint()
		return
	}
	// A proxy may hide that the carrier has hung up, but not before the ring's time is over.
	if hasAlias && a.cfg.clock().Sub(d.Time) < referenceRingTime {
		a.answered.dropAlias(key, alias)
	}
}

const referenceRingTime = 30 * time.Second

func (a *Agent) verify(r *http.Request, body []byte) (Delivery, error) {
	if a.cfg.acceptDirect != nil && !hasHeader(r.Header, moltprotocol.HeaderIdentity) && hasHeader(r.Header, moltprotocol.HeaderSignature) {
		return a.verifyDirect(r, body)
	}
	d, err := a.verifyDelivery(r.Context(), r.Header, body)
	if errors.Is(err, ErrUnsignedHint) {
		// It is still refused: a 2xx would tell the carrier that the task was answered.
		a.hint()
	}
	return d, err
}

func isPush(body []byte) bool {
	var push struct {
		Event string `json:"event"`
	}
	return strictjson.Unmarshal(body, &push) == nil && push.Event != ""
}

// hint asks for an early look at the inbox.
func (a *Agent) hint() {
	select {
	case a.hints <- struct{}{}:
	default:
	}
}

func failed(cause error) moltprotocol.Answer {
	return moltprotocol.Answer{State: moltprotocol.StateFailed, Parts: []moltprotocol.Part{moltprotocol.TextPart(fmt.Sprint(cause))}}
}

// start returns the run that answers a turn: a new one, one that is under way,
// or one that has ended with the remembered answer.
func (a *Agent) start(ctx context.Context, keys []turnKey, d Delivery, task moltprotocol.Task) *run {
	if err := a.cfg.checkAttestation(d.Attestation); err != nil {
		a.cfg.logger.WarnContext(ctx, "refused a task", "source", d.Source, "error", err)
		return endedRun(failed(err))
	}
	return a.answered.once(keys, func(ended func(*run)) *run {
		ctx, cancel := context.WithCancelCause(context.WithValue(context.WithoutCancel(ctx), deliveryKey{}, d))
		forget := context.AfterFunc(a.work, func() { cancel(errStopping) })
		handle := func(ctx context.Context) (moltprotocol.Answer, error) {
			answer, err := a.handler(ctx, d, task)
			return a.answerProposal(d, task, answer), err
		}
		return startRun(ctx, handle, func(r *run) {
			forget()
			cancel(nil)
			a.logUnanswered(ctx, d, r.err)
			ended(r)
		})
	})
}

var errStopping = errors.New("moltua: the agent is stopping")

func (a *Agent) logUnanswered(ctx context.Context, d Delivery, err error) {
	if err == nil {
		return
	}
	level := slog.LevelError
	if errors.As(err, new(*postponed)) {
		level = slog.LevelInfo
	}
	a.cfg.logger.Log(ctx, level, "a task was not answered", "source", d.Source, "task", d.TaskID, "error", err)
}
