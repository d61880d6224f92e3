package scores

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
)

const (
	// recentProofs is how many proofs of each side a fresh score reads. With the
	// default parameters, half as many earn the whole interaction bonus, and the
	// bounded method judges conduct by as many.
	recentProofs = 100
	// minAnswerLife is the time within which a revocation has to reach a verifier
	// (§5.3). No expiry makes an answer shorter, or it could lapse on its way.
	minAnswerLife = time.Minute
)

// scoreOf scores one agent from its evidence of now, and its endorsers' scores in g.
// It also returns when the first endorsement expires, or the answer if that is sooner.
func (h *Handlers) scoreOf(c *api.Call, id string, g *wholeGraph) (response score.Response, firstExpiry time.Time, err error) {
	if _, err := standing.ActiveAgent(c.Ctx, h.Store.Reader, id); err != nil {
		return response, firstExpiry, err
	}
	a := &agentScore{id: id, now: c.Now.Time, graph: g.scores}
	if err := a.compute(c.Ctx, h.Store.Reader); err != nil {
		return response, firstExpiry, api.Fault(err)
	}
	until, err := a.validUntil()
	if err != nil {
		return response, firstExpiry, api.Fault(err)
	}
	return score.Response{Result: a.result, ComputedAt: a.now, CacheValidUntil: until}, a.firstExpiry(anyone), nil
}

// An agentScore is the computation of one answer.
type agentScore struct {
	id    string
	now   time.Time
	graph *score.Scores

	// lasting is the evidence that outlives an answer, and expiring the rest.
	lasting  []score.Evidence
	expiring []score.Endorsement
	result   score.Result
}

// end is an endorsement's expiry as an answer states it.
func end(e score.Endorsement) time.Time { return e.ExpiresAt.Truncate(time.Second) }

func (a *agentScore) add(e score.Evidence) error {
	endorsement, expires := e.(score.Endorsement)
	switch {
	case !expires || !end(endorsement).Before(a.now.Add(score.MaxResponseAge)):
		a.lasting = append(a.lasting, e)
	case end(endorsement).After(a.now):
		a.expiring = append(a.expiring, endorsement)
	}
	return nil
}

func (a *agentScore) rescore() (err error) {
	evidence := slices.Clip(a.lasting)
	for _, e := range a.expiring {
		evidence = append(evidence, e)
	}
	a.result, err = a.graph.Rescore(a.id, evidence, a.now)
	return err
}

// compute reads only the recent proofs of a busy agent. They give the same score
// as all of them. The two signals that need its whole history, and are no part of
// the score, are taken from the last refresh.
func (a *agentScore) compute(ctx context.Context, db store.Reader) error {
	complete, err := db.RecentEvidence(ctx, a.id, a.now, recentProofs, a.add)
	if err != nil {
		return err
	}
	if err := a.rescore(); err != nil || complete {
		return err
	}
	whole, _ := a.graph.Lookup(a.id)
	if whole.Breakdown.Interaction > a.result.Breakdown.Interaction {
		// Under this registry's settings the recent proofs do not earn all of the bonus.
		a.lasting, a.expiring = nil, nil
		if err := db.Evidence(ctx, a.id, a.now, a.add); err != nil {
			return err
		}
		return a.rescore()
	}
	a.result.AnomalyFlag = whole.AnomalyFlag
	a.result.Consistency = cmp.Or(whole.Consistency, a.result.Consistency)
	return nil
}

// validUntil is an hour from now, unless an expiry before then matters: it takes
// the score away, or it moves the score and its endorser has one itself. So a
// stranger's short-lived endorsement cuts no answer short.
func (a *agentScore) validUntil() (time.Time, error) {
	until := a.now.Add(score.MaxResponseAge)
	if len(a.expiring) == 0 {
		return until, nil
	}
	later, err := a.graph.Rescore(a.id, a.lasting, a.now)
	if err != nil {
		return until, err
	}
	switch {
	case later.Withheld != a.result.Withheld:
		until = a.firstExpiry(anyone)
	case later.Published() != a.result.Published():
		until = a.firstExpiry(func(issuer string) bool {
			endorser, known := a.graph.Lookup(issuer)
			return known && (!endorser.Withheld || endorser.Rooted)
		})
	}
	if least := a.now.Add(minAnswerLife); until.Before(least) {
		return least, nil
	}
	return until, nil
}

// firstExpiry returns the first expiry among some endorsers, or else an hour from now.
func (a *agentScore) firstExpiry(counts func(issuer string) bool) time.Time {
	first := a.now.Add(score.MaxResponseAge)
	for _, e := range a.expiring {
		if end(e).Before(first) && counts(e.Issuer) {
			first = end(e)
		}
	}
	return first
}

func anyone(string) bool { return true }
