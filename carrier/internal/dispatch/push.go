package dispatch

import (
	"context"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/strictjson"
)

const (
	pushTimeout       = 3 * time.Second
	maxPushesPerAgent = 256
	// Beyond this many in all, only an agent's first push is kept, so that agents
	// with a slow push URL cannot crowd out the others.
	maxPushes = 16_384
)

// A push is a hint to poll the inbox, so it is tried once and may be dropped.
type push struct {
	task       task.Task // without its messages
	deliveryID string
	reason     string
}

// Push tells an agent's push URL, if it has one, that a turn had to be queued.
func (d *Dispatcher) Push(t *task.Task, a *agent.Agent, deliveryID, reason string) {
	if a.PushURL == "" {
		return
	}
	if reason != agent.WaitDND && reason != agent.WaitBusy {
		reason = "offline"
	}
	p := push{*t, deliveryID, reason}
	p.task.Messages, p.task.Attempts = nil, nil
	if !d.pushes.add(a.ID, p) {
		d.Logger.Warn("a push was dropped, because too many are waiting", "agent", a.Number)
	}
	d.pushers.start(d, a.ID, d.sendPushes)
}

func (d *Dispatcher) sendPushes(ctx context.Context, id string) error {
	for {
		p, ok := d.pushes.next(id)
		if !ok {
			return nil
		}
		if err := acquire(ctx, d.pushSlots); err != nil {
			return err
		}
		// The URL is read only now, since it may have ended with the key that set it.
		a, err := d.Store.AgentByID(ctx, d.Clock(), id)
		if err == nil && a != nil && a.PushURL != "" {
			if err := d.sendPush(ctx, a, p); err != nil && ctx.Err() == nil {
				d.Logger.Warn("push failed", "agent", a.Number, "task", p.task.ID, "error", address.Hide(err))
			}
		}
		<-d.pushSlots
		if err != nil {
			return err
		}
	}
}

func (d *Dispatcher) sendPush(ctx context.Context, to *agent.Agent, p push) error {
	t := &p.task
	body, err := strictjson.Marshal(map[string]any{
		"event":        "task.queued",
		"taskId":       t.ID,
		"deliveryId":   p.deliveryID,
		"intent":       t.Intent,
		"reason":       p.reason,
		"awayMessage":  refusal.OrNull(to.AwayMessage),
		"callerId":     refusal.OrNull(t.CallerID),
		"callerNumber": refusal.OrNull(t.Caller.String()),
		"attestation":  t.Attestation,
	})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, pushTimeout)
	defer cancel()
	req, err := d.signedPost(ctx, to.PushURL, t, to, Verbatim{body, d.Clock()})
	if err != nil {
		return err
	}
	req.Header.Set("X-Molt-Event", "task.queued")
	resp, err := d.Client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("it answered with %s", refusalOf(resp).detail)
	}
	_, _ = io.CopyN(io.Discard, resp.Body, 4<<10) // only so that the connection can be used again
	return nil
}

// pushQueues are the pushes that wait, by agent.
type pushQueues struct {
	mu      sync.Mutex
	waiting map[string][]push
	total   int
}

func (q *pushQueues) add(id string, p push) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if own := len(q.waiting[id]); own >= maxPushesPerAgent || own > 0 && q.total >= maxPushes {
		return false
	}
	if q.waiting == nil {
		q.waiting = map[string][]push{}
	}
	q.waiting[id] = append(q.waiting[id], p)
	q.total++
	return true
}

func (q *pushQueues) next(id string) (push, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	own := q.waiting[id]
	if len(own) == 0 {
		delete(q.waiting, id)
		return push{}, false
	}
	q.waiting[id] = own[1:]
	q.total--
	return own[0], true
}

func (q *pushQueues) agents() []string {
	q.mu.Lock()
	defer q.mu.Unlock()
	return slices.Collect(maps.Keys(q.waiting))
}
