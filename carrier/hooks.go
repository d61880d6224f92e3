package carrier

import (
	"context"
	"net/netip"

	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/httpapi"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// An Admission is a task that [Config.Admit] may refuse.
type Admission struct {
	Attestation moltprotocol.Attestation
	// Caller is the proven caller. It is zero below attestation A.
	Caller moltnumber.Number
	// Target is the number that the task was sent to.
	Target moltnumber.Number
	// Relayed means that Target is on another carrier.
	Relayed bool
	Peer    netip.Addr
	Task    moltprotocol.Task
}

// An EventKind says what happened.
type EventKind string

// The kinds of event. Later releases may add more. A client's hang-up is no refusal,
// and neither is the 409 that tells an agent that its lease has ended.
const (
	EventRefused  EventKind = "refused"  // a request was refused, and no task is waiting
	EventQueued   EventKind = "queued"   // a turn went to the inbox, as it arrived or after a failed delivery
	EventAnswered EventKind = "answered" // by the webhook or by a reply
	EventClosed   EventKind = "closed"   // canceled, hung up, idle or failed, without an answer doing it
	EventRelayed  EventKind = "relayed"  // another carrier answered a request that was passed to it

	// EventExhausted follows the EventQueued of a turn's last retry. The turn is set aside, and stays in the inbox.
	EventExhausted EventKind = "exhausted"
)

// An Event is something that happened at this replica. It holds no content.
type Event struct {
	Kind        EventKind
	Attestation moltprotocol.Attestation
	// Caller is the proven caller. It is zero below attestation A.
	Caller moltnumber.Number
	// Target is the number that the request was sent to.
	Target moltnumber.Number
	// TaskID and State are empty for EventRefused and EventRelayed.
	TaskID string
	State  moltprotocol.State
	// Reason says why a request was refused, or a task queued, set aside or closed.
	Reason string
}

func (c *Carrier) admit(ctx context.Context, who *routing.Caller, target moltnumber.Number, relayed bool, t moltprotocol.Task) error {
	return c.cfg.Admit(ctx, Admission{who.Level, who.Proven(), target, relayed, who.Peer, t})
}

func (c *Carrier) observeTask(kind dispatch.Event, t *task.Task, reason string) {
	if c.cfg.Observe != nil {
		c.cfg.Observe(Event{EventKind(kind), t.Attestation, t.ProvenCaller(), t.Number, t.ID, t.State(), reason})
	}
}

func (c *Carrier) observeRequest(kind httpapi.Event, who *routing.Caller, target moltnumber.Number, reason string) {
	if c.cfg.Observe != nil {
		c.cfg.Observe(Event{Kind: EventKind(kind), Attestation: who.Level, Caller: who.Proven(), Target: target, Reason: reason})
	}
}

func (c *Carrier) observeAttempt(t *task.Task, a task.Attempt) { c.cfg.ObserveAttempt(attemptOf(t, a)) }

// logAction logs a change that the operator has made. Its name is that of the command's verb.
func (c *Carrier) logAction(ctx context.Context, action string, args ...any) {
	c.cfg.Logger.InfoContext(ctx, "operator action", append([]any{"action", action}, args...)...)
}
