package simulation

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/molt-go/molt/moltprotocol"
)

const (
	ringTimeout = 2 * time.Second
	// Conversations begin, and faults strike, only this long.
	eventfulFor = 8 * time.Second
)

// A kind is how an agent gets its tasks.
type kind int

const (
	plainWebhook  kind = iota // a handler behind Middleware, with no memory and no claims
	webhookAgent              // an Agent with a webhook, which also claims
	claimingAgent             // an Agent with no webhook, as behind NAT
	kinds
)

// A plan is everything that a seed decides beforehand.
type plan struct {
	carrierReplicas int
	relayed         bool // the caller lives on another carrier
	agents          []agentPlan
	conversations   []*conversation
	loss            float64
	crashes         []crashPlan
}

type agentPlan struct {
	kind     kind
	replicas int
	maxTasks int
	maxCalls int
}

type crashPlan struct {
	agent, replica int // the agent is -1 for the carrier
	at, downFor    time.Duration
}

// A conversation is one task: a text, or a call of several turns.
type conversation struct {
	name        string
	agent       int
	intent      string
	at          time.Duration
	oneID       bool          // all turns have the same sender id
	pipelined   bool          // the caller does not wait for one answer before the next turn
	streams     bool          // the caller subscribes
	cancelAfter time.Duration // zero for never
	turns       []*turn

	// The ledger's lock guards this.
	cancelSent bool
}

// A turn is what the caller says, what the handler does with it, and what became of it.
type turn struct {
	of       *conversation
	index    int
	words    string
	resent   time.Duration // how long after the send the caller repeats it; zero for never
	takes    time.Duration
	failures int // how many runs of the handler fail first
	pieces   bool
	state    moltprotocol.State

	// The ledger's lock guards these.
	sentAt       time.Time
	runs         int
	answeredOnce bool
}

func (t *turn) name() string   { return fmt.Sprintf("%s.%d", t.of.name, t.index) }
func (t *turn) answer() string { return "the answer to " + t.name() }

func pick[T any](r *rand.Rand, choices ...T) T { return choices[r.IntN(len(choices))] }

func within(r *rand.Rand, d time.Duration) time.Duration {
	return time.Duration(1 + r.Int64N(int64(d)))
}

func newPlan(r *rand.Rand) plan {
	p := plan{carrierReplicas: pick(r, 1, 2, 2, 3), relayed: r.IntN(8) == 0}
	for range pick(r, 1, 1, 2) {
		p.agents = append(p.agents, agentPlan{
			kind: kind(r.IntN(int(kinds))), replicas: pick(r, 1, 2, 2), maxTasks: pick(r, 0, 0, 1, 2), maxCalls: pick(r, 1, 3),
		})
	}
	for i := range 1 + r.IntN(4) {
		p.conversations = append(p.conversations, p.newConversation(r, fmt.Sprint("c", i)))
	}
	// Half of the seeds have no faults, since only then must every turn run exactly once.
	if r.IntN(2) == 0 {
		return p
	}
	p.loss = pick(r, 0, 0.03, 0.15)
	for range r.IntN(3) {
		crash := crashPlan{agent: r.IntN(len(p.agents)+1) - 1, at: within(r, eventfulFor), downFor: within(r, 3*time.Second)}
		crash.replica = r.IntN(p.carrierReplicas)
		if crash.agent >= 0 {
			crash.replica = r.IntN(p.agents[crash.agent].replicas)
		}
		p.crashes = append(p.crashes, crash)
	}
	return p
}

func (p *plan) newConversation(r *rand.Rand, name string) *conversation {
	c := &conversation{
		name: name, agent: r.IntN(len(p.agents)), intent: pick(r, moltprotocol.IntentText, moltprotocol.IntentCall),
		at: within(r, pick(r, 100*time.Millisecond, eventfulFor/2)), streams: r.IntN(3) == 0,
	}
	isCall, length := c.intent == moltprotocol.IntentCall, pick(r, 1, 1, 2, 3)
	c.pipelined = isCall && r.IntN(3) == 0
	c.oneID = !isCall || !c.pipelined && r.IntN(2) == 0 // a text goes on only under its id
	if r.IntN(6) == 0 {
		c.cancelAfter = within(r, 4*time.Second)
	}
	for i := range length {
		t := &turn{
			of: c, index: i, words: []string{"yes", "no"}[i%2], pieces: r.IntN(3) == 0,
			takes:    pick(r, 0, 0, within(r, time.Second), within(r, time.Second), ringTimeout+within(r, ringTimeout)),
			failures: pick(r, 0, 0, 0, 0, 0, 1, 1, 2),
			state:    moltprotocol.StateInputRequired,
		}
		// Now and then an Agent outlasts every timeout and lease.
		if p.agents[c.agent].kind != plainWebhook && r.IntN(100) == 0 {
			t.takes, t.failures = 70*time.Second, 0
		}
		if r.IntN(4) == 0 {
			t.resent = within(r, 3*time.Second)
		}
		if i == length-1 {
			t.state = pick(r, moltprotocol.StateCompleted, moltprotocol.StateCompleted, moltprotocol.StateFailed)
		} else if isCall {
			t.state = pick(r, moltprotocol.StateWorking, moltprotocol.StateInputRequired)
		}
		c.turns = append(c.turns, t)
	}
	return c
}
