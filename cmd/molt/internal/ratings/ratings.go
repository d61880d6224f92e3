// Package ratings turns a CSV of ratings into evidence for trust scores. Begin
// with [Read]. What a file leaves open is never guessed: the error names the
// line, the value and the flag of "molt score" that settles it.
package ratings

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/molt-go/molt/moltrust"
	"github.com/molt-go/molt/moltrust/score"
)

const (
	// vertical is the field of work of every endorsement. Its name changes no score.
	vertical = "ratings"
	// lifetime is the longest that the specification gives an endorsement.
	lifetime = 365 * 24 * time.Hour
)

// A rating is what one agent said of another.
type rating struct {
	from, to string
	value    float64
	at       time.Time
}

// Read reads UTF-8 text, one row at a time. The summary tells the user, in a few
// lines, how the file was understood and how much of it counts at the moment now.
func Read(text io.Reader, o Options, now time.Time) (graph *score.Graph, summary string, err error) {
	t, err := openTable(text, o.columns)
	if err != nil {
		return nil, "", err
	}
	graph = new(score.Graph)
	seen := newTally(now)
	for {
		cells, err := t.next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err == nil {
			err = o.add(graph, seen, cells)
		}
		if err != nil {
			return nil, "", &score.LineError{Line: t.line, Err: err}
		}
	}
	switch {
	case seen.all == 0:
		return nil, "", errEmpty
	case o.scale == nil:
		return nil, "", fmt.Errorf("its ratings run from %v to %v, but it does not say on which scale: give the worst and the best "+
			"rating that is possible, such as --scale 1..5 or --scale -10..10", seen.lowest, seen.highest)
	}
	return graph, seen.summary(t.layout, *o.scale), nil
}

var errEmpty = errors.New("it is empty: there are no rows of ratings")

// add takes one row. Without a scale it only counts it, for the error that asks for one.
func (o Options) add(graph *score.Graph, seen *tally, cells row) error {
	r, err := o.parse(cells)
	if err != nil {
		return err
	}
	seen.count(r)
	if o.scale == nil {
		return nil
	}
	weight := o.scale.weight(r.value)
	if weight < 0 || weight > 1 {
		return fmt.Errorf("the rating %v is outside --scale %v", r.value, o.scale)
	}
	err = graph.Add(r.evidence(weight))
	if fault := (*moltrust.Error)(nil); errors.As(err, &fault) {
		return fmt.Errorf("the name of an agent is not usable: %w", fault.Err) // all else has been checked
	}
	return err
}

// evidence takes the rating's place on its scale, from 0 for the worst to 1 for the best.
func (r rating) evidence(weight float64) (score.Interaction, score.Endorsement) {
	// The middle of a scale such as 0.1..0.7 is not exactly a half in binary.
	const middle, tolerance = 0.5, 1e-9

	dealing := score.Interaction{Initiator: r.from, Responder: r.to, Timestamp: r.at}
	// An endorsement that ends as it begins only replaces the rater's earlier one.
	endorsement := score.Endorsement{Issuer: r.from, Subject: r.to, Vertical: vertical, IssuedAt: r.at, ExpiresAt: r.at}
	switch {
	case weight > middle+tolerance:
		dealing.Outcome = "completed"
		endorsement.Weight, endorsement.ExpiresAt = weight, r.at.Add(lifetime)
	case weight < middle-tolerance:
		dealing.Outcome = "disputed"
	default:
		dealing.Outcome = "partial"
	}
	return dealing, endorsement
}
