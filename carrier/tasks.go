package carrier

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// Why a call about one task failed.
var (
	// ErrNoTask means that no task has the id, or that retention has deleted it.
	ErrNoTask = errors.New("carrier: task not found")
	// ErrNotWaiting means that a task has ended, has its answer, or is being worked on.
	ErrNotWaiting = errors.New("carrier: the task does not wait for delivery")
)

// A TaskStatus is a task as the operator may see it. It holds no content.
type TaskStatus struct {
	ID     string             `json:"id"`
	Intent string             `json:"intent"`
	State  moltprotocol.State `json:"status"`
	// Phase is queued, set_aside, ringing, delivering, claimed, working, asking or ended.
	// Ringing and delivering both mean that the webhook has the turn. In the first, the
	// caller has not been told yet that its task is queued.
	Phase string `json:"phase"`
	// Reason says why the task waits, or why it ended without an answer. Otherwise it is empty.
	// A task waits after its last attempt's outcome or for its Obstacle, or is postponed, in_queue or claimed.
	Reason string `json:"reason,omitempty"`
	// Obstacle says what keeps a waiting task from being delivered to the webhook
	// now: dnd, busy, no_endpoint, presence_stale or circuit_open.
	Obstacle string `json:"obstacle,omitempty"`
	// NextAttempt is when the pause after the last attempt ends. It is zero if there is none.
	NextAttempt time.Time `json:"next_attempt,omitzero"`

	Attestation moltprotocol.Attestation `json:"attestation"`
	// Caller is the proven caller. It is zero below attestation A.
	Caller moltnumber.Number `json:"caller,omitzero"`
	// Target is the number that the task was sent to.
	Target moltnumber.Number `json:"target"`
	// Agent has the task, after any forwarding. It is zero if that agent is retired.
	Agent moltnumber.Number `json:"agent,omitzero"`

	Created time.Time `json:"created"`
	// Updated is the time of the last message, or of the end.
	Updated time.Time `json:"updated"`
	// Attempts are the latest twenty, oldest first.
	Attempts []Attempt `json:"attempts"`
}

// An Attempt is one delivery of a turn to a webhook, or one claim of it by the agent.
type Attempt struct {
	TaskID string `json:"-"`
	// Number counts up through the whole task, and Turn through the caller's messages. Both begin at 1.
	Number int  `json:"number"`
	Turn   int  `json:"turn"`
	Claim  bool `json:"claim,omitempty"`

	Started time.Time `json:"started"`
	// Ended and Outcome are zero while the attempt lasts.
	Ended time.Time `json:"ended,omitzero"`
	// Outcome is answered, webhook_failed, webhook_timeout, agent_failed, released,
	// interrupted or lease_expired, or the reason why the task ended meanwhile.
	Outcome string `json:"outcome,omitempty"`
	// Detail is the reason that the agent or the network gave. It is not for callers.
	Detail string `json:"detail,omitempty"`
	// TraceParent is what [Config.TraceParent] returned for the turn.
	TraceParent string `json:"traceparent,omitempty"`
}

// Task returns the task that has one of this carrier's ids.
func (c *Carrier) Task(ctx context.Context, id string) (TaskStatus, error) {
	t, err := c.readTask(ctx, id)
	if err != nil {
		return TaskStatus{}, err
	}
	now := c.cfg.Clock()
	callee, err := c.router.Store.AgentByID(ctx, now, t.Callee)
	if err != nil {
		return TaskStatus{}, err
	}
	return statusOf(t, callee, now), nil
}

// Redeliver makes a task that waits due at once, and gives it all of its retries
// again. An obstacle, such as an open circuit, still holds it up. It fails with
// [ErrNotWaiting] for any other task, whose work would be done twice.
func (c *Carrier) Redeliver(ctx context.Context, id string) error {
	t, err := c.readTask(ctx, id)
	if err != nil {
		return err
	}
	t, err = c.router.Apply(ctx, c.router.Store.Write, t, task.Redelivered{})
	switch {
	case errors.Is(err, task.ErrStale):
		return fmt.Errorf("%w: the phase of %s is %s", ErrNotWaiting, id, t.Phase)
	case errors.Is(err, store.ErrNotFound):
		return fmt.Errorf("%w: %s", ErrNoTask, id)
	case err != nil:
		return err
	}
	c.logAction(ctx, "redeliver", "task", id)
	return nil
}

func (c *Carrier) readTask(ctx context.Context, id string) (*task.Task, error) {
	if !c.usable() {
		return nil, errNotMade
	}
	missing := fmt.Errorf("%w: %.80q", ErrNoTask, id)
	if strings.ContainsFunc(id, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, missing // PostgreSQL would fail on some of these
	}
	t, err := c.router.Store.Task(ctx, id)
	if errors.Is(err, store.ErrNotFound) {
		return nil, missing
	}
	return t, err
}

// statusOf takes a nil callee for one that is retired.
func statusOf(t *task.Task, callee *agent.Agent, now time.Time) TaskStatus {
	s := TaskStatus{
		ID: t.ID, Intent: t.Intent, State: t.State(), Phase: t.Phase.String(), Reason: t.Reason,
		Attestation: t.Attestation, Caller: t.ProvenCaller(), Target: t.Number,
		Created: shownTime(t.Created), Updated: shownTime(t.Updated), Attempts: []Attempt{},
	}
	for _, a := range t.Attempts {
		shown := attemptOf(t, a)
		shown.Started, shown.Ended = shownTime(a.Started), shownTime(a.Ended)
		s.Attempts = append(s.Attempts, shown)
	}
	if callee != nil {
		s.Agent = callee.Number
	}
	switch {
	case !t.Phase.Pending():
	case callee == nil:
		s.Reason = task.ReasonRetired
	case t.Phase.Waits():
		s.Reason, s.Obstacle = callee.WhyWaiting(t, now), callee.Obstacle(t, now)
		claims := callee.Webhook == ""
		if !t.Ready(claims, callee.Back, now) && t.Ready(claims, callee.Back, t.Until) {
			s.NextAttempt = shownTime(t.Until)
			if t.LastAttempt().Outcome == task.OutcomeReleased {
				s.Reason = "postponed"
			}
		}
	default:
		s.Reason = callee.WhyWaiting(t, now)
	}
	return s
}

func attemptOf(t *task.Task, a task.Attempt) Attempt {
	return Attempt{
		TaskID: t.ID, Number: a.Number, Turn: a.Turn + 1, Claim: a.Claim,
		Started: a.Started, Ended: a.Ended, Outcome: a.Outcome, Detail: a.Detail, TraceParent: t.TraceOf(a),
	}
}

// shownTime is the same from every store.
func shownTime(t time.Time) time.Time { return t.UTC().Truncate(time.Millisecond) }
