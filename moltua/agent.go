package moltua

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"runtime/debug"
	"sync/atomic"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// A Handler answers one turn of a task, and may be called concurrently. After
// an error or a panic the task stays with the carrier and comes again; to give
// up on it, answer with [moltprotocol.StateFailed].
//
// Its context outlives the carrier's ring, so a slow answer is not lost: it is
// sent as a reply once the task shows in the inbox.
type Handler func(ctx context.Context, d Delivery, task moltprotocol.Task) (moltprotocol.Answer, error)

// An Agent gives each of its tasks to one [Handler], whether it comes by webhook,
// inbox or direct connection. It is also the [http.Handler] of that webhook, and
// the [Client] for the agent's own requests. Make one with [NewAgent].
//
// A turn that comes again gets its first answer. That memory holds the last
// 50,000 turns or 64 MiB, in this process only.
type Agent struct {
	*Client

	handler  Handler
	anyLevel config // cfg without the minimum attestation, which the agent applies itself
	answered answered
	peers    peers
	hints    chan struct{}
	started  atomic.Bool
	stopped  atomic.Bool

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
	a.work, a.abort = context.WithCancel(context.Background())
	return a, nil
}

// ServeHTTP is the webhook. It refuses as [Middleware] does, except that a true
// delivery below the minimum attestation is answered as failed: a 403 would be
// retried, and would let any stranger open the carrier's circuit breaker.
func (a *Agent) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if a.stopped.Load() {
		moltprotocol.WriteError(w, &moltprotocol.Error{Code: moltprotocol.CodeUnavailable})
		return
	}
	d, ok := a.cfg.admit(w, r, func(body []byte) (Delivery, error) { return a.verify(r, body) })
	if !ok {
		return
	}
	task, err := d.Task()
	if err != nil && isPush(d.Body) {
		a.hint()
		w.WriteHeader(http.StatusNoContent)
		return
	}
	answer := failed(err)
	if err == nil {
		t, err := a.handle(r.Context(), webhookKeys(d, task), d, task)
		if err != nil {
			moltprotocol.WriteError(w, &moltprotocol.Error{Code: moltprotocol.CodeInternal})
			return
		}
		answer = t.answer
	}
	if WriteAnswer(w, answer) != nil || r.Context().Err() != nil {
		a.hint() // the carrier has hung up and queued the task
	}
}

func (a *Agent) verify(r *http.Request, body []byte) (Delivery, error) {
	if a.cfg.acceptDirect != nil && !hasHeader(r.Header, moltprotocol.HeaderIdentity) && hasHeader(r.Header, moltprotocol.HeaderSignature) {
		return a.verifyDirect(r, body)
	}
	d, err := a.anyLevel.verify(r.Context(), &a.sim, r.Header, body)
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

// handle returns the turn's answer, from the handler or from memory.
func (a *Agent) handle(ctx context.Context, keys []turnKey, d Delivery, task moltprotocol.Task) (*turn, error) {
	if err := a.cfg.checkAttestation(d.Attestation); err != nil {
		a.cfg.logger.WarnContext(ctx, "refused a task", "source", d.Source, "error", err)
		return &turn{answer: failed(err)}, nil
	}
	t, err := a.answered.once(ctx, keys, func() (answer moltprotocol.Answer, err error) {
		defer func() {
			if p := recover(); p != nil {
				err = fmt.Errorf("the handler panicked: %v\n%s", p, debug.Stack())
			}
		}()
		ctx, cancel := context.WithCancel(context.WithValue(context.WithoutCancel(ctx), deliveryKey{}, d))
		defer cancel()
		defer context.AfterFunc(a.work, cancel)()
		answer, err = a.handler(ctx, d, task)
		return a.answerProposal(d, task, answer), err
	})
	if err != nil {
		a.cfg.logger.ErrorContext(ctx, "a task was not answered", "source", d.Source, "error", err)
	}
	return t, err
}
