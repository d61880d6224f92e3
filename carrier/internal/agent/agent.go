// Package agent is an enrolled agent as plain values, and says whether its
// webhook can be rung. Why a turn waits is worked out from these values and never
// stored, so that a change of the agent rewrites none of its tasks.
package agent

import (
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// Why no agent has a number. Package carrier exports them.
var (
	ErrNotFound = errors.New("carrier: number not found")
	ErrRetired  = errors.New("carrier: number retired")
)

// OnlineFor is how long a heartbeat counts.
const OnlineFor = 300 * time.Second

// An Agent is an enrolled agent. The lists in its Profile are shared between
// goroutines, so they are replaced and never changed in place.
type Agent struct {
	ID      string
	Version int64
	Number  moltnumber.Number
	Key     moltprotocol.PublicKey
	Profile

	LastSeen time.Time
	// Back is when the agent last returned from being offline, or got another webhook.
	Back    time.Time
	Circuit Circuit
	// Lines is how many of its tasks held a line when it was read.
	Lines int
}

// A Profile is the part of an agent that is stored as JSON, so its tags are a
// storage format. Package carrier documents the owner's settings.
type Profile struct {
	Name           string                    `json:"name,omitempty"`
	Description    string                    `json:"description,omitempty"`
	Skills         []moltprotocol.Skill      `json:"skills,omitempty"`
	Webhook        string                    `json:"webhook,omitempty"`
	AlwaysOnline   bool                      `json:"always_online,omitempty"`
	PushURL        string                    `json:"push_url,omitempty"`
	Policy         moltprotocol.Policy       `json:"policy,omitempty"`
	Allowed        []moltnumber.Number       `json:"allowed,omitempty"`
	BlockedCallers []string                  `json:"blocked_callers,omitempty"`
	DirectPolicy   moltprotocol.DirectPolicy `json:"direct_policy,omitempty"`
	ForwardTo      moltnumber.Number         `json:"forward_to,omitzero"`
	ForwardWhen    string                    `json:"forward_when,omitempty"`
	DoNotDisturb   bool                      `json:"do_not_disturb,omitempty"`
	AwayMessage    string                    `json:"away_message,omitempty"`
	MaxCalls       int                       `json:"max_calls,omitempty"`
	MaxTasks       int                       `json:"max_tasks,omitempty"`
	Listed         bool                      `json:"listed,omitempty"`

	// OwnersPush says that the owner chose PushURL. Otherwise it may have come
	// from the agent's key, and ends with that key.
	OwnersPush bool                `json:"owners_push,omitempty"`
	Issued     int64               `json:"issued"` // Unix seconds of the registration
	Previous   []moltnumber.Number `json:"previous,omitempty"`
	// Proof is the time, in Unix seconds, of the last proof by which the agent brought a key.
	Proof int64 `json:"proof,omitempty"`
	// Published are the skills that the agent's key has set, and end with that key.
	Published []moltprotocol.Skill `json:"published_skills,omitempty"`
	// CarrierKey is the carrier's key in the agent's MoltSIM. Zero stands for the carrier's first.
	CarrierKey moltprotocol.PublicKey `json:"carrier_key,omitzero"`
}

// The conditions for forwarding, besides always.
const (
	ForwardOffline      = "when_offline"
	ForwardBusy         = "when_busy"
	ForwardDoNotDisturb = "when_dnd"
)

// Why a turn waits although nothing has failed. Callers see these texts.
const (
	WaitDND         = "dnd"
	WaitBusy        = "busy"
	WaitNoEndpoint  = "no_endpoint"
	WaitStale       = "presence_stale"
	WaitCircuit     = "circuit_open"
	WaitEarlierTurn = "earlier_turn"
	WaitNotBlocking = "not_blocking"
	WaitInQueue     = "in_queue"
	WaitClaimed     = "claimed"
)

// Online reports whether the agent counts as there.
func (a *Agent) Online(now time.Time) bool {
	return a.AlwaysOnline || now.Sub(a.LastSeen) <= OnlineFor
}

// AllSkills returns the owner's skills, and then those that the agent has published under other ids.
func (a *Agent) AllSkills() []moltprotocol.Skill {
	var skills []moltprotocol.Skill
	seen := map[string]bool{}
	for _, skill := range slices.Concat(a.Skills, a.Published) {
		if !seen[skill.ID] {
			skills = append(skills, skill)
		}
		seen[skill.ID] = true
	}
	return skills
}

// Busy reports whether all of the agent's lines are held.
func (a *Agent) Busy() bool { return a.Lines >= a.MaxCalls }

// Rings reports whether the webhook can be rung for any task at all.
func (a *Agent) Rings(now time.Time) bool {
	return !a.DoNotDisturb && a.Webhook != "" && a.Online(now) && !a.Circuit.Open(now)
}

// Obstacle says why the webhook cannot be rung for a task now, or returns "".
func (a *Agent) Obstacle(t *task.Task, now time.Time) string {
	switch {
	case a.DoNotDisturb:
		return WaitDND
	case a.Busy() && !t.UnderWay():
		return WaitBusy
	case a.Webhook == "":
		return WaitNoEndpoint
	case !a.Online(now):
		return WaitStale
	case a.Circuit.Open(now), slices.Contains(a.Circuit.Paused(now), t.Owner):
		return WaitCircuit
	}
	return ""
}

// WhyWaiting says why a task's open turn has no answer yet: one of the Wait
// texts, the outcome of its last attempt, or "" while its webhook rings.
func (a *Agent) WhyWaiting(t *task.Task, now time.Time) string {
	obstacle, failure := a.Obstacle(t, now), t.LastFailure()
	switch {
	case t.Phase == task.Claimed:
		return WaitClaimed
	case !t.Phase.Waits():
		return ""
	case failure != "" && (obstacle == "" || t.Until.After(now)):
		return failure
	case obstacle != "":
		return obstacle
	}
	return WaitInQueue
}

// Forwards reports whether a new task goes on to ForwardTo.
func (a *Agent) Forwards(busy bool, now time.Time) bool {
	if a.ForwardTo.IsZero() {
		return false
	}
	switch a.ForwardWhen {
	case ForwardOffline:
		return !a.Online(now)
	case ForwardBusy:
		return busy
	case ForwardDoNotDisturb:
		return a.DoNotDisturb
	}
	return true
}

// Matches reports whether a list of blocked callers holds the number.
func Matches(patterns []string, number moltnumber.Number) bool {
	return !number.IsZero() && slices.ContainsFunc(patterns, func(pattern string) bool {
		return strings.HasPrefix(number.String(), strings.TrimSuffix(pattern, "*"))
	})
}
