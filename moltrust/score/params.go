package score

import (
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust/internal/fault"
)

// The names of the computation methods. Scores computed with other parameters
// than [DefaultParams] have "+custom" appended, so that they never pass for these.
const (
	// MethodReference is the specification's formula, in which every endorsement counts.
	MethodReference = "moltrust-v0.7"
	// MethodAnchored counts only the endorsements that lead back to the trust anchors of
	// [WithAnchors]. It does not mean that the score has a chain anchor (package anchor).
	MethodAnchored = "moltrust-v0.7+anchors"
	// MethodBounded also limits a score by the trust that reaches the agent: see [WithBoundedGain].
	MethodBounded = "moltrust-v0.7+bounded"
)

// Params are the constants of the model. Start from [DefaultParams]: a zero
// field means zero, and the zero Params is refused.
type Params struct {
	// DirectWeight, PropagatedWeight and CrossVerticalWeight multiply their terms.
	DirectWeight, PropagatedWeight, CrossVerticalWeight float64
	// DecayPerDay is k in an endorsement's decay, exp(-k × days).
	DecayPerDay float64
	// VerticalBonus is earned by each distinct vertical, up to MaxVerticalBonus.
	VerticalBonus, MaxVerticalBonus float64
	// BilateralBonus and OneSidedBonus are earned by each interaction, up to
	// MaxInteractionBonus.
	BilateralBonus, OneSidedBonus, MaxInteractionBonus float64
	// The sybil penalty is SybilWeight × (similarity − SybilThreshold), and a
	// similarity above SybilFlagThreshold raises a flag. The lower the thresholds,
	// the slower the search for the most similar peer.
	SybilWeight, SybilThreshold, SybilFlagThreshold float64
	// MinEndorsers is how many distinct endorsers it takes to have a score, to be
	// compared with peers, and to be rooted.
	MinEndorsers int
	// WithheldScore stands in for the score of an endorser who has none.
	WithheldScore float64
	// A bootstrap weight is gone after BootstrapPeriod or BootstrapEndorsements
	// organic endorsements.
	BootstrapPeriod       time.Duration
	BootstrapEndorsements int
	// An import is worth 100 × ImportWeight × its score, halved every ImportHalfLife.
	ImportWeight   float64
	ImportHalfLife time.Duration
	// AbusePenalty is the cost of an "authorization-abuse" violation, and
	// ViolationPenalty that of any other.
	ViolationPenalty, AbusePenalty float64
	// An anomaly is a consistency over AnomalyWindow that is more than AnomalyDrop
	// below that over the AnomalyBaseline before it.
	AnomalyDrop                    float64
	AnomalyWindow, AnomalyBaseline time.Duration
	// The rounds stop when no score moves by Tolerance, or after MaxRounds.
	Tolerance float64
	MaxRounds int
}

const day = 24 * time.Hour

// DefaultParams returns the parameters of the specification.
func DefaultParams() Params {
	return Params{
		DirectWeight: 0.6, PropagatedWeight: 0.3, CrossVerticalWeight: 0.1,
		DecayPerDay:   0.005,
		VerticalBonus: 5, MaxVerticalBonus: 20,
		BilateralBonus: 0.5, OneSidedBonus: 0.2, MaxInteractionBonus: 10,
		SybilWeight: 20, SybilThreshold: 0.7, SybilFlagThreshold: 0.8,
		MinEndorsers: 3, WithheldScore: 10,
		BootstrapPeriod: 90 * day, BootstrapEndorsements: 10,
		ImportWeight: 0.3, ImportHalfLife: 45 * day,
		ViolationPenalty: 25, AbusePenalty: 15,
		AnomalyDrop: 0.3, AnomalyWindow: 30 * day, AnomalyBaseline: 90 * day,
		Tolerance: 1e-6, MaxRounds: 100,
	}
}

// check holds every parameter to a range in which no score can become NaN.
func (p *Params) check() error {
	const second, century = 1, 36525 * 86400
	for _, r := range []struct {
		name          string
		value, lo, hi float64
	}{
		{"DirectWeight", p.DirectWeight, 0, 1},
		{"PropagatedWeight", p.PropagatedWeight, 0, 1},
		{"CrossVerticalWeight", p.CrossVerticalWeight, 0, 1},
		{"DecayPerDay", p.DecayPerDay, 0, 100},
		{"VerticalBonus", p.VerticalBonus, 0, 100},
		{"MaxVerticalBonus", p.MaxVerticalBonus, 0, 100},
		{"BilateralBonus", p.BilateralBonus, 0, 100},
		{"OneSidedBonus", p.OneSidedBonus, 0, 100},
		{"MaxInteractionBonus", p.MaxInteractionBonus, 0, 100},
		{"SybilWeight", p.SybilWeight, 0, 1e4},
		{"SybilThreshold", p.SybilThreshold, 0, 1},
		{"SybilFlagThreshold", p.SybilFlagThreshold, 0, 1},
		{"MinEndorsers", float64(p.MinEndorsers), 1, 1e6},
		{"WithheldScore", p.WithheldScore, 0, 100},
		{"BootstrapPeriod in seconds", p.BootstrapPeriod.Seconds(), second, century},
		{"BootstrapEndorsements", float64(p.BootstrapEndorsements), 1, 1e9},
		{"ImportWeight", p.ImportWeight, 0, 1},
		{"ImportHalfLife in seconds", p.ImportHalfLife.Seconds(), second, century},
		{"ViolationPenalty", p.ViolationPenalty, 0, 100},
		{"AbusePenalty", p.AbusePenalty, 0, 100},
		{"AnomalyDrop", p.AnomalyDrop, 0, 1},
		{"AnomalyWindow in seconds", p.AnomalyWindow.Seconds(), second, century},
		{"AnomalyBaseline in seconds", p.AnomalyBaseline.Seconds(), second, century},
		{"Tolerance", p.Tolerance, 0, 100},
		{"MaxRounds", float64(p.MaxRounds), 1, 1e6},
	} {
		if !within(r.value, r.lo, r.hi) {
			return fault.Malformed("Params."+r.name, "is %v, want %v to %v", r.value, r.lo, r.hi)
		}
	}
	return nil
}

// within is false for NaN.
func within(v, lo, hi float64) bool { return v >= lo && v <= hi }

// An Option changes how scores are computed.
type Option struct{ apply func(*config) }

// WithParams replaces [DefaultParams].
func WithParams(p Params) Option {
	return Option{func(c *config) { c.Params = p }}
}

// WithAnchors names trust anchors, which are agents that you trust. An agent is
// rooted if it is a trust anchor or has three rooted endorsers, and only endorsements
// by rooted agents count. It therefore takes three trust anchors to root anyone else,
// and with an empty list no endorsement counts. Repeated options add up.
//
// No blockchain is involved. For chain anchors, see [github.com/molt-go/molt/moltrust/anchor].
func WithAnchors(dids ...string) Option {
	dids = slices.Clone(dids)
	return Option{func(c *config) {
		c.anchored = true
		c.anchors = append(c.anchors, dids...)
	}}
}

// WithBoundedGain selects [MethodBounded], and needs [WithAnchors]. Trust flows from the
// trust anchors along endorsements. An agent that too little of it reaches is not rooted, and
// a score has a ceiling that rises with the trust that the agent's endorsers hold. What a
// group of keys can gain thus depends on the trust that flows into it, and not on its size.
// An endorser has one vote, which is its strongest endorsement in any vertical and counts
// by the trust behind it. Interactions that went badly lower a score.
func WithBoundedGain() Option {
	return Option{func(c *config) { c.bounded = true }}
}

// WithProgress has report called, on the computing goroutine, with a short
// description for people as each step begins, such as "round 3".
func WithProgress(report func(step string)) Option {
	return Option{func(c *config) { c.progress = report }}
}

type config struct {
	Params
	anchored bool
	bounded  bool
	anchors  []string // sorted and distinct
	progress func(string)
	method   string
}

func newConfig(opts []Option) (config, error) {
	c := config{Params: DefaultParams(), method: MethodReference}
	for _, o := range opts {
		if o.apply != nil {
			o.apply(&c)
		}
	}
	if c.progress == nil {
		c.progress = func(string) {}
	}
	switch {
	case c.bounded && len(c.anchors) == 0:
		return c, fault.Malformed("anchors", "bounded scores need at least one")
	case c.bounded:
		c.method = MethodBounded
	case c.anchored:
		c.method = MethodAnchored
	}
	if c.Params != DefaultParams() {
		c.method += "+custom"
	}
	slices.Sort(c.anchors)
	c.anchors = slices.Compact(c.anchors)
	for _, a := range c.anchors {
		if err := checkText("anchor", []byte(a), maxDIDBytes); err != nil {
			return c, err
		}
	}
	return c, c.check()
}

func (c *config) isAnchor(did string) bool {
	_, ok := slices.BinarySearch(c.anchors, did)
	return ok
}
