package carrier

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/agent"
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
	// Listed shows those three and the number to anyone who searches, whatever the Policy.
	Listed bool `json:"listed,omitempty"`

	// Webhook gets the agent's tasks while it is online. Empty leaves them in the inbox.
	Webhook string `json:"webhook,omitempty"`
	// AlwaysOnline delivers to Webhook without any heartbeat, as a serverless host or a plain HTTP handler needs.
	AlwaysOnline bool `json:"always_online,omitempty"`
	// PushURL is told when a task is queued. Empty tells nobody. One that the agent
	// has set for itself ends when the agent gets a new key.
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

	// DoNotDisturb queues every task. The agent can still claim them from its inbox.
	DoNotDisturb bool `json:"do_not_disturb,omitempty"`
	// AwayMessage goes to the callers whose tasks are queued.
	AwayMessage string `json:"away_message,omitempty"`
	// MaxCalls is how many working tasks make the agent busy, so that new tasks are
	// queued. It does not limit claims. Zero means 3.
	MaxCalls int `json:"max_calls,omitempty"`
	// MaxTasks is how many turns the agent works on at once, by webhook and by claim,
	// over all replicas. Further ones wait in its queue. With zero there is no limit,
	// but each replica delivers queued turns one after the other.
	MaxTasks int `json:"max_tasks,omitempty"`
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
	case s.MaxCalls < 0 || s.MaxTasks < 0:
		return errors.New("the limits of calls and of tasks cannot be negative")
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
	if _, err := address.Parse(text); text != "" && err != nil {
		return fmt.Errorf("the %s %w", what, err)
	}
	return nil
}

// settingsOf returns settings that share no list with the profile.
func settingsOf(p agent.Profile) Settings {
	return Settings{
		Name:           p.Name,
		Description:    p.Description,
		Skills:         cloneSkills(p.Skills),
		Listed:         p.Listed,
		Webhook:        p.Webhook,
		AlwaysOnline:   p.AlwaysOnline,
		PushURL:        p.PushURL,
		Policy:         p.Policy,
		Allowed:        slices.Clone(p.Allowed),
		BlockedCallers: slices.Clone(p.BlockedCallers),
		DirectPolicy:   p.DirectPolicy,
		ForwardTo:      p.ForwardTo,
		ForwardWhen:    ForwardWhen(p.ForwardWhen),
		DoNotDisturb:   p.DoNotDisturb,
		AwayMessage:    p.AwayMessage,
		MaxCalls:       p.MaxCalls,
		MaxTasks:       p.MaxTasks,
	}
}

// applyTo checks the settings and puts them into a profile.
func (s Settings) applyTo(p *agent.Profile) error {
	if err := s.complete(); err != nil {
		return fmt.Errorf("%w settings: %w", ErrMalformed, err)
	}
	if s.PushURL != p.PushURL {
		p.OwnersPush = true
	}
	p.Name = s.Name
	p.Description = s.Description
	p.Skills = cloneSkills(s.Skills)
	p.Listed = s.Listed
	p.Webhook = s.Webhook
	p.AlwaysOnline = s.AlwaysOnline
	p.PushURL = s.PushURL
	p.Policy = s.Policy
	p.Allowed = slices.Clone(s.Allowed)
	p.BlockedCallers = s.BlockedCallers
	p.DirectPolicy = s.DirectPolicy
	p.ForwardTo = s.ForwardTo
	p.ForwardWhen = string(s.ForwardWhen)
	p.DoNotDisturb = s.DoNotDisturb
	p.AwayMessage = s.AwayMessage
	p.MaxCalls = s.MaxCalls
	p.MaxTasks = s.MaxTasks
	return nil
}

func cloneSkills(skills []moltprotocol.Skill) []moltprotocol.Skill {
	skills = slices.Clone(skills)
	for i := range skills {
		skills[i].Tags = slices.Clone(skills[i].Tags)
	}
	return skills
}
