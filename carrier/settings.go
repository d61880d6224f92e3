package carrier

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// Settings are what an agent's owner chooses. The zero Settings are an agent
// that polls its inbox and takes tasks from any caller who signs.
type Settings struct {
	// Name, Description and Skills appear on the card. An empty Name means the number.
	Name        string               `json:"name,omitempty"`
	Description string               `json:"description,omitempty"`
	Skills      []moltprotocol.Skill `json:"skills,omitempty"`

	// Webhook gets the agent's tasks while it is online. Empty leaves them in the inbox.
	Webhook string `json:"webhook,omitempty"`
	// PushURL is told when a task is queued. Empty tells nobody.
	PushURL string `json:"push_url,omitempty"`

	// Policy says who may call. Empty means registered_only.
	Policy moltprotocol.Policy `json:"policy,omitempty"`
	// Allowed lists the callers for the allowlist policy.
	Allowed []moltnumber.Number `json:"allowed,omitempty"`
	// BlockedCallers is like [Config.BlockedCallers].
	BlockedCallers []string `json:"blocked_callers,omitempty"`
	// DirectPolicy says when Webhook is given to a caller. Empty means direct_on_consent.
	DirectPolicy moltprotocol.DirectPolicy `json:"direct_policy,omitempty"`

	// ForwardTo is another agent on this carrier, or zero for none. Its policy
	// does not apply to forwarded tasks, so its owner should agree.
	ForwardTo moltnumber.Number `json:"forward_to,omitzero"`
	// ForwardWhen is empty for always.
	ForwardWhen ForwardWhen `json:"forward_when,omitempty"`

	// DoNotDisturb queues every task.
	DoNotDisturb bool `json:"do_not_disturb,omitempty"`
	// AwayMessage goes to the callers whose tasks are queued.
	AwayMessage string `json:"away_message,omitempty"`
	// MaxCalls is how many working tasks make the agent busy. Zero means 3.
	MaxCalls int `json:"max_calls,omitempty"`
}

// ForwardWhen is the condition for forwarding.
type ForwardWhen string

// The conditions for forwarding.
const (
	ForwardAlways       ForwardWhen = "always"
	ForwardOffline      ForwardWhen = "when_offline"
	ForwardBusy         ForwardWhen = "when_busy"
	ForwardDoNotDisturb ForwardWhen = "when_dnd"
)

// complete checks s and fills in its defaults.
func (s *Settings) complete() (err error) {
	s.Policy = cmp.Or(s.Policy, moltprotocol.PolicyRegisteredOnly)
	s.DirectPolicy = cmp.Or(s.DirectPolicy, moltprotocol.DirectOnConsent)
	s.MaxCalls = cmp.Or(s.MaxCalls, 3)
	s.BlockedCallers, err = cleanPatterns(s.BlockedCallers)
	err = errors.Join(err,
		oneOf("policy", s.Policy, moltprotocol.PolicyPublic, moltprotocol.PolicyRegisteredOnly, moltprotocol.PolicyAllowlist),
		oneOf("direct policy", s.DirectPolicy, moltprotocol.DirectOnConsent, moltprotocol.DirectOnAccept, moltprotocol.DirectCarrierOnly),
		oneOf("forwarding condition", cmp.Or(s.ForwardWhen, ForwardAlways), ForwardAlways, ForwardOffline, ForwardBusy, ForwardDoNotDisturb),
		optionalURL("webhook", s.Webhook), optionalURL("push URL", s.PushURL))
	switch {
	case err != nil:
		return err
	case s.MaxCalls < 0:
		return errors.New("the limit of calls cannot be negative")
	case slices.Contains(s.Allowed, moltnumber.Number{}):
		return errors.New("the allowlist holds an empty number")
	case slices.ContainsFunc(s.Skills, func(skill moltprotocol.Skill) bool { return skill.ID == "" }):
		return errors.New("a skill needs an ID")
	}
	return nil
}

func oneOf[T ~string](what string, got T, want ...T) error {
	if slices.Contains(want, got) {
		return nil
	}
	return fmt.Errorf("the %s %.40q is not one of %v", what, got, want)
}

func optionalURL(what, text string) error {
	if _, err := checkURL(text); text != "" && err != nil {
		return fmt.Errorf("the %s %w", what, err)
	}
	return nil
}

// A profile is the part of an agent that the store keeps as JSON. Its tags and
// those of Settings are a storage format.
type profile struct {
	Settings
	Issued   int64               `json:"issued"` // Unix seconds of the registration
	Previous []moltnumber.Number `json:"previous,omitempty"`
}

// maxProfileBytes is small because every task to an agent reads its profile.
const maxProfileBytes = 64 << 10

// An agent is a stored agent, decoded.
type agent struct {
	*store.Agent
	profile
	number moltnumber.Number
}

func decodeAgent(stored *store.Agent) (*agent, error) {
	if stored == nil {
		return nil, nil
	}
	a := &agent{Agent: stored}
	var err error
	if a.number, err = moltnumber.Parse(stored.Number); err == nil {
		err = json.Unmarshal(stored.Profile, &a.profile)
	}
	if err != nil {
		return nil, fmt.Errorf("carrier: agent %s is damaged: %w", stored.ID, err)
	}
	return a, nil
}

func (a *agent) key() (moltprotocol.PublicKey, error) { return moltprotocol.NewPublicKey(a.PublicKey) }

func (a *agent) online(now int64) bool {
	return a.LastSeen > 0 && now-a.LastSeen <= onlineFor.Milliseconds()
}

func (a *agent) busy() bool { return a.Active >= a.MaxCalls }

// Why a turn waits, or a task ended without an answer. They are stored.
const (
	reasonDND         = "dnd"
	reasonBusy        = "busy"
	reasonNoEndpoint  = "no_endpoint"
	reasonStale       = "presence_stale"
	reasonCircuit     = "circuit_open"
	reasonEarlierTurn = "earlier_turn"
	reasonNotBlocking = "not_blocking"
	reasonFailed      = "webhook_failed"
	reasonTimeout     = "webhook_timeout"
	reasonForwarding  = "forwarding_failed"
	reasonInboxFull   = "inbox_full"
	reasonRetired     = "agent_retired"
	reasonIdle        = "idle"
	reasonCanceled    = "canceled"
)

// unavailable says why the agent's webhook cannot be rung now, or returns "".
// A call that is under way is never refused as busy.
func (a *agent) unavailable(now int64, underWay bool) string {
	switch {
	case a.DoNotDisturb:
		return reasonDND
	case !underWay && a.busy():
		return reasonBusy
	case a.Webhook == "":
		return reasonNoEndpoint
	case !a.online(now):
		return reasonStale
	case a.CircuitUntil > now:
		return reasonCircuit
	}
	return ""
}

func (a *agent) forwards(now int64) bool {
	if a.ForwardTo.IsZero() {
		return false
	}
	switch a.ForwardWhen {
	case ForwardOffline:
		return !a.online(now)
	case ForwardBusy:
		return a.busy()
	case ForwardDoNotDisturb:
		return a.DoNotDisturb
	}
	return true
}
