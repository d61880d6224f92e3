package httpapi

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/dispatch"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	// maxPollSeconds stays below the minute after which proxies commonly give up.
	maxPollSeconds  = 55
	maxLeaseSeconds = 3600
)

// A leaseRequest is the body of the routes in this file. Each reads the members that concern it.
type leaseRequest struct {
	Max          int     `json:"max"`
	Wait         float64 `json:"wait"`
	Lease        string  `json:"lease"`
	LeaseSeconds int     `json:"leaseSeconds"`

	Failed     bool    `json:"failed"`
	Reason     string  `json:"reason"`
	RetryAfter float64 `json:"retryAfter"`

	From   int `json:"from"`
	Pieces []struct {
		Progress bool                `json:"progress"`
		Parts    []moltprotocol.Part `json:"parts"`
	} `json:"pieces"`
}

func (x *exchange) readLeaseRequest() (in leaseRequest, err error) {
	if len(x.body) > 0 {
		err = strictjson.Unmarshal(x.body, &in)
	}
	switch {
	case err != nil:
	case in.Max < 0 || in.Wait < 0 || in.RetryAfter < 0 || in.From < 0:
		err = errors.New("max, wait, retryAfter and from cannot be negative")
	case in.LeaseSeconds < 0 || in.LeaseSeconds > maxLeaseSeconds:
		err = fmt.Errorf("leaseSeconds must be from 1 to %d", maxLeaseSeconds)
	case x.taskID != "" && in.Lease == "":
		err = errors.New("it must name the lease")
	}
	if err != nil {
		return leaseRequest{}, invalidBody(err)
	}
	return in, nil
}

func (in leaseRequest) duration() time.Duration {
	return cmp.Or(time.Duration(in.LeaseSeconds)*time.Second, dispatch.DefaultLease)
}

func seconds(n float64) time.Duration { return time.Duration(n * float64(time.Second)) }

// longPoll returns how long the request may wait, which is not at all if too many wait already.
func (s *Server) longPoll(x *exchange, wanted float64) (wait time.Duration, done func()) {
	if wanted == 0 || !s.polls.take(x.dialed.ID) {
		return 0, func() {}
	}
	x.beforeWait()
	return seconds(min(wanted, maxPollSeconds)), func() { s.polls.free(x.dialed.ID) }
}

// heldTask reads the request of a route that acts under a lease, and finds its task.
func (s *Server) heldTask(x *exchange) (leaseRequest, *task.Task, error) {
	in, err := x.readLeaseRequest()
	if err != nil {
		return in, nil, err
	}
	t, err := s.Router.FindOwn(x.ctx, x.request(), x.taskID)
	return in, t, err
}

func (s *Server) serveClaim(x *exchange) error {
	in, err := x.readLeaseRequest()
	if err != nil {
		return err
	}
	wait, done := s.longPoll(x, in.Wait)
	defer done()
	tasks, err := s.Router.Claim(x.ctx, x.dialed, dispatch.Claim{Max: min(max(in.Max, 1), pageTasks), Lease: in.duration(), Wait: wait})
	if errors.Is(err, agent.ErrRetired) {
		return routing.Decommissioned(x.target)
	} else if err != nil {
		return err
	}
	entries := []entry{}
	for _, t := range tasks {
		e := newInboxEntry(t)
		e.Lease, e.LeaseSeconds = t.LastAttempt().Lease, int(in.duration().Seconds())
		entries = append(entries, e)
	}
	return x.answer(map[string]any{"tasks": entries})
}

func (s *Server) serveLease(x *exchange) error {
	in, t, err := s.heldTask(x)
	if err != nil {
		return err
	}
	t, err = s.Router.Change(x.ctx, &x.who, t, task.Extended{Lease: in.Lease, For: in.duration(), Claim: true})
	if err != nil {
		return err
	}
	wait, done := s.longPoll(x, min(in.Wait, in.duration().Seconds()/2))
	defer done()
	t, err = s.Router.Hold(x.ctx, x.dialed, t, in.Lease, wait)
	switch {
	case errors.Is(err, agent.ErrRetired):
		return routing.Decommissioned(x.target)
	case err != nil:
		return err
	case !t.HeldBy(in.Lease):
		return s.Router.Refusal(t, task.ErrStale)
	}
	return x.answerState(t, nil)
}

func (s *Server) serveRelease(x *exchange) error {
	in, t, err := s.heldTask(x)
	if err != nil {
		return err
	}
	detail := dispatch.Detail(in.Reason)
	var event task.Event = task.Failed{Lease: in.Lease, Outcome: task.OutcomeAgentFailed, Detail: detail, Claim: true}
	if !in.Failed {
		after := seconds(min(in.RetryAfter, dispatch.MaxPostponement.Seconds()))
		event = task.Released{Lease: in.Lease, Outcome: task.OutcomeReleased, Detail: detail, Claim: true, After: after}
	}
	// Taking the lease over first lets an agent give back a ring's turn whatever has become of the ring.
	return x.answerState(s.Router.Change(x.ctx, &x.who, t, task.Extended{Lease: in.Lease, Claim: true}, event))
}

func (s *Server) servePieces(x *exchange) error {
	in, t, err := s.heldTask(x)
	if err != nil {
		return err
	}
	pieces := make([]task.Piece, len(in.Pieces))
	for i, piece := range in.Pieces {
		if pieces[i], err = s.Router.Limit.NewPiece(piece.Parts, piece.Progress); err != nil {
			return invalidBody(fmt.Errorf("piece %d: %w", i+1, err))
		}
	}
	next, t, err := s.Router.AddPieces(x.ctx, t, in.Lease, in.From, pieces)
	if err != nil {
		return s.Router.Refusal(t, err)
	}
	return x.answer(map[string]int{"next": next})
}
