package score

import (
	"bufio"
	"encoding/json"
	"io"
	"math"
	"strconv"
	"strings"

	"github.com/molt-go/molt/moltrust/internal/object"
)

// A Result is one agent's score and how it came about.
type Result struct {
	DID string
	// Score is from 0 to 100 and not rounded. It is 0 when withheld.
	Score float64
	// Withheld means that the agent has no score: it has too few endorsers or, in bounded
	// scores, too little Flow, and no bootstrap weight is left.
	Withheld bool
	// Endorsers is the number of distinct agents whose endorsements count.
	Endorsers int
	Breakdown Breakdown
	// Consistency is 1 less the standard deviation of the agent's outcomes, on a
	// scale of 0 to 1. It is nil without interactions.
	Consistency *float64
	// AnomalyFlag is raised if consistency has ever dropped sharply.
	AnomalyFlag bool
	// Similarity is the Jaccard index of the agent's endorsers and those of its most
	// similar peer. It is 0 unless it is high enough for a penalty or a flag.
	Similarity float64
	// SybilFlag is raised if that peer has nearly the same endorsers.
	SybilFlag bool
	// Rooted is set, in anchored and bounded scores, for an agent whose endorsements count.
	Rooted bool
	// Flow is, in bounded scores, how much trust reaches the agent from the trust anchors. Its
	// unit is what the network's typical endorsement carries, and it takes [MinFlow] to be rooted.
	Flow float64
	// Backing is, in bounded scores, the number of endorsers, each counted by the trust that
	// it holds: as 1 if it is a trust anchor or has a Flow of 20, and in proportion below that.
	Backing float64
	// Conduct is, in bounded scores, the share of its points that the agent keeps. It is 1
	// unless bilateral ones among its newest 100 interactions have gone badly.
	Conduct float64
	// Method names the computation, such as [MethodReference].
	Method string
}

// A Breakdown holds the terms of a score. With the default parameters,
//
//	formula = 0.6 Direct + 0.3 Propagated + 0.1 CrossVertical + Interaction − Sybil
//	score   = max(0, max(min(100, max(0, formula) + Bootstrap), Imported) − Violation)
//
// In bounded scores, formula and Imported each count up to [Result.Ceiling], and
// are then multiplied by [Result.Conduct].
type Breakdown struct {
	Direct        float64 `json:"direct_score"`
	Propagated    float64 `json:"propagated_score"`
	CrossVertical float64 `json:"cross_vertical_bonus"`
	Interaction   float64 `json:"interaction_bonus"`
	Sybil         float64 `json:"sybil_penalty"`
	Bootstrap     float64 `json:"bootstrap_contribution"`
	Imported      float64 `json:"imported_contribution"`
	Violation     float64 `json:"violation_penalty"`
}

type namedTerm struct {
	name  string
	value *float64
}

func (b *Breakdown) members() [8]namedTerm {
	return [...]namedTerm{
		{"direct_score", &b.Direct}, {"propagated_score", &b.Propagated}, {"cross_vertical_bonus", &b.CrossVertical},
		{"interaction_bonus", &b.Interaction}, {"sybil_penalty", &b.Sybil}, {"bootstrap_contribution", &b.Bootstrap},
		{"imported_contribution", &b.Imported}, {"violation_penalty", &b.Violation},
	}
}

func (r Result) anchored() bool { return r.bounded() || strings.HasPrefix(r.Method, MethodAnchored) }
func (r Result) bounded() bool  { return strings.HasPrefix(r.Method, MethodBounded) }

// Ceiling returns the highest score that the agent can have, bootstrap weight aside.
// In bounded scores it is 8 × log2(1 + 3 × Backing), up to 100. In others it is 100.
func (r Result) Ceiling() float64 {
	if !r.bounded() {
		return 100
	}
	return ceilingAt(r.Backing)
}

// unnamed returns the result of an agent whom the evidence does not name.
func (c *config) unnamed(did string) Result {
	return c.result(did, &terms{withheld: true, bounds: unbounded})
}

func (c *config) result(did string, t *terms) Result {
	r := Result{
		DID: did, Withheld: t.withheld, Endorsers: int(t.endorsers), Breakdown: t.Breakdown,
		AnomalyFlag: t.anomaly, Similarity: t.similarity, SybilFlag: t.similarity > c.SybilFlagThreshold,
		Rooted: c.anchored && (c.qualifies(int(t.endorsers), t.flow) || c.isAnchor(did)), Method: c.method,
	}
	if c.bounded {
		r.Flow, r.Backing, r.Conduct = t.flow, t.backing, t.conduct
	}
	if !t.withheld {
		r.Score = t.total(&c.Params)
	}
	if t.bilateral+t.singleSig > 0 {
		consistency := t.consistency
		r.Consistency = &consistency
	}
	return r
}

// Published returns the score as a registry publishes it, to one decimal.
func (r Result) Published() float64 {
	if r.Withheld {
		return 0
	}
	return round(r.Score, 10)
}

// Grade returns "A", "B", "C", "D" or "F" for a published score of at least 80, 60,
// 40, 20 or 0, and "" if the score is withheld.
func (r Result) Grade() string {
	switch score := r.Published(); {
	case r.Withheld:
		return ""
	case score >= 80:
		return "A"
	case score >= 60:
		return "B"
	case score >= 40:
		return "C"
	case score >= 20:
		return "D"
	}
	return "F"
}

// fourDecimals rounds the score, but not across the edge of its published value:
// 79.94996 is a B, and 79.95 would be read back as an A.
func (r Result) fourDecimals() float64 {
	v, published := round(r.Score, 1e4), r.Published()
	if round(v, 10) != published {
		v += math.Copysign(1e-4, published-v)
	}
	return v
}

func round(v, scale float64) float64 { return math.Round(v*scale) / scale }

// MarshalJSON writes one flat object with numbers to four decimals. Its trust_score
// and grade are null if the score is withheld.
func (r Result) MarshalJSON() ([]byte, error) { return r.appendJSON(nil), nil }

// UnmarshalJSON reads what [Result.MarshalJSON] writes, such as a line of known scores
// for [ComputeAgent]. Such a line is unsigned; a registry's score needs [VerifyResponse].
func (r *Result) UnmarshalJSON(data []byte) error {
	o, err := object.Parse(data)
	if err != nil {
		return err
	}
	read := readResult(o, o)
	if o.Has("similarity") {
		read.Similarity = readNumber(o, "similarity", 1)
	}
	if err := o.Err(); err != nil {
		return err
	}
	*r = read
	return nil
}

// appendJSON is by hand because reflection would take longer than scoring.
func (r Result) appendJSON(b []byte) []byte {
	b = appendString(append(b, `{"did":`...), r.DID)
	if r.Withheld {
		b = append(b, `,"trust_score":null,"grade":null`...)
	} else {
		b = appendNumber(b, "trust_score", r.fourDecimals())
		b = appendString(append(b, `,"grade":`...), r.Grade())
	}
	b = strconv.AppendBool(append(b, `,"withheld":`...), r.Withheld)
	b = strconv.AppendInt(append(b, `,"endorser_count":`...), int64(r.Endorsers), 10)
	for _, term := range r.Breakdown.members() {
		b = appendNumber(b, term.name, *term.value)
	}
	if r.Consistency == nil {
		b = append(b, `,"consistency":null`...)
	} else {
		b = appendNumber(b, "consistency", *r.Consistency)
	}
	b = strconv.AppendBool(append(b, `,"anomaly_flag":`...), r.AnomalyFlag)
	b = appendNumber(b, "similarity", r.Similarity)
	b = strconv.AppendBool(append(b, `,"sybil_flag":`...), r.SybilFlag)
	if r.anchored() {
		b = strconv.AppendBool(append(b, `,"rooted":`...), r.Rooted)
	}
	if r.bounded() {
		b = appendNumber(b, "anchor_flow", r.Flow)
		b = appendNumber(b, "backing", r.Backing)
		b = appendNumber(b, "score_ceiling", r.Ceiling())
		b = appendNumber(b, "conduct", r.Conduct)
	}
	b = appendString(append(b, `,"computation_method":`...), r.Method)
	return append(b, '}')
}

func appendNumber(b []byte, name string, v float64) []byte {
	b = append(append(append(b, `,"`...), name...), `":`...)
	return strconv.AppendFloat(b, round(v, 1e4), 'f', -1, 64)
}

func appendString(b []byte, s string) []byte {
	for i := range len(s) {
		if c := s[i]; c < ' ' || c > '~' || c == '"' || c == '\\' {
			quoted, _ := json.Marshal(s) // a string always marshals
			return append(b, quoted...)
		}
	}
	return append(append(append(b, '"'), s...), '"')
}

// WriteLines writes every result to w as a line of JSON, in the order of their DIDs.
func (s *Scores) WriteLines(w io.Writer) error {
	out := bufio.NewWriterSize(w, 1<<16)
	var line []byte
	for r := range s.All() {
		line = append(r.appendJSON(line[:0]), '\n')
		if _, err := out.Write(line); err != nil {
			return err
		}
	}
	return out.Flush()
}
