package score

import (
	"errors"
	"fmt"
	"math"
	"reflect"

	"github.com/molt-go/molt/moltrust/internal/fault"
)

// A Graph holds evidence, at about 40 bytes an endorsement. The zero Graph is
// empty and ready for use. It must not be copied, nor added to while another
// goroutine uses it.
type Graph struct {
	agents, labels, ids names
	endorsements        chunked[endorsementRow]
	interactions        chunked[interactionRow]
	facts               []factRow
}

// The rows hold no pointers, so the garbage collector never scans them. Times are
// Unix microseconds, which unlike nanoseconds reach the year 9999.
type (
	endorsementRow struct {
		issued, expires           int64
		weight                    float64
		issuer, subject, vertical uint32
		operator                  bool
	}
	interactionRow struct {
		at                       int64
		initiator, responder, id uint32
		outcome                  uint8
		singleSig                bool
	}
	// A factRow is a bootstrap, an import or a violation.
	factRow struct {
		at               int64
		value            float64
		agent, label, id uint32
		kind             kind
		reversed         bool
	}
)

// none stands for no agent, label or id.
const none = math.MaxUint32

// maxRecords keeps every count and index within 32 bits.
const maxRecords = 1_000_000_000

var errGraphFull = fmt.Errorf("score: a graph holds at most %d records", maxRecords)

// Add adds evidence. If any of it is malformed, Add adds none and returns an
// error that matches moltrust.ErrMalformed.
func (g *Graph) Add(evidence ...Evidence) error {
	if g == nil {
		return errors.New("score: Add on a nil Graph")
	}
	if g.size()+len(evidence) > maxRecords {
		return errGraphFull
	}
	for i, e := range evidence {
		if v := reflect.ValueOf(e); e == nil || v.Kind() == reflect.Pointer && v.IsNil() {
			return fault.Malformed(fmt.Sprintf("evidence[%d]", i), "is nil")
		}
		r := e.record()
		if err := r.check(); err != nil {
			return fault.At(fmt.Sprintf("evidence[%d]", i), err)
		}
	}
	for _, e := range evidence {
		r := e.record()
		g.add(&r)
	}
	return nil
}

func (g *Graph) size() int { return g.endorsements.len + g.interactions.len + len(g.facts) }

// add stores a record that has been checked.
func (g *Graph) add(r *record) {
	if string(r.agent) == string(r.other) {
		return // no agent is evidence for itself
	}
	agent, at := g.agents.intern(r.agent), r.at.UnixMicro()
	value := math.Abs(r.value) // -0 and 0 tie, so which one was kept must not show
	switch r.kind {
	case kindEndorsement:
		g.endorsements.push(endorsementRow{
			issued: at, expires: r.until.UnixMicro(), weight: value,
			issuer: g.agents.intern(r.other), subject: agent, vertical: g.labels.intern(r.label),
			operator: string(r.basis) == "operator",
		})
	case kindInteraction:
		outcome, _ := outcomeValue(r.label)
		g.interactions.push(interactionRow{
			at: at, initiator: agent, responder: g.agents.intern(r.other), id: g.ids.intern(r.id),
			outcome: outcome, singleSig: r.flag,
		})
	default:
		g.facts = append(g.facts, factRow{
			at: at, value: value, agent: agent, label: g.labels.intern(r.label), id: g.ids.intern(r.id),
			kind: r.kind, reversed: r.flag,
		})
	}
}

// chunked is a list that grows without copying, which would double peak memory.
type chunked[T any] struct {
	chunks [][]T
	len    int
}

const chunkSize = 1 << 15

func (c *chunked[T]) push(v T) {
	if c.len == 0 {
		c.chunks = append(c.chunks, nil) // the first one grows, so that small graphs stay small
	} else if c.len%chunkSize == 0 {
		c.chunks = append(c.chunks, make([]T, 0, chunkSize))
	}
	last := &c.chunks[len(c.chunks)-1]
	*last = append(*last, v)
	c.len++
}

func (c *chunked[T]) at(i uint32) *T { return &c.chunks[i/chunkSize][i%chunkSize] }

func (c *chunked[T]) all(yield func(uint32, *T) bool) {
	for i := range uint32(c.len) {
		if !yield(i, c.at(i)) {
			return
		}
	}
}
