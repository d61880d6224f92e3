package moltua

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	headerLease      = "X-Molt-Lease"
	keepAliveComment = ": working\n\n"

	// A quick answer goes out as plain JSON, and a slower one begins a stream.
	streamAfter    = time.Second
	keepAliveEvery = 10 * time.Second
	writeTimeout   = 30 * time.Second
)

// StreamAnswer is [WriteAnswer] for a slow answer behind [Middleware]. It calls
// handle, which can use [WritePiece], [WriteProgress] and [RetryAfter] as a
// [Handler] does, and keeps the delivery alive meanwhile. On a carrier without
// streams the pieces are joined and sent once.
//
// The context of handle is the request's, so it ends when the task is canceled
// or the connection breaks. A broken connection fails the task, whereas an [Agent]
// would go on under its lease. If your server's own deadline ends the context, only
// the attempt fails, and the turn comes again.
//
// StreamAnswer returns handle's error, or why the answer could not be written.
func StreamAnswer(w http.ResponseWriter, r *http.Request, handle func(context.Context) (moltprotocol.Answer, error)) error {
	d, _ := FromContext(r.Context())
	ring := newRing(w, r, d)
	work := startRun(r.Context(), handle, func(*run) {})
	if ring.lease != "" {
		work.cancel(ring.relay(work, &feed{draft: &work.draft}))
	}
	<-work.done
	// The carrier may still listen after the context has ended, and would take a bare end for the answer.
	err := ring.finish(work)
	return cmp.Or(work.err, err)
}

// A ring is a carrier's request to the webhook, which waits for a run's answer.
type ring struct {
	w http.ResponseWriter
	r *http.Request
	// lease is empty on a carrier that knows neither streams nor "not now".
	lease string
	// held promises the carrier that the turn goes on under its lease if the stream breaks.
	held      bool
	streaming bool
}

func newRing(w http.ResponseWriter, r *http.Request, d Delivery) *ring {
	g := &ring{w: w, r: r}
	if d.TaskID != "" {
		g.lease = headerValue(r.Header, headerLease)
	}
	return g
}

// relay streams what the run writes, until it has ended. It returns an error as
// soon as the carrier has hung up, or the host has ended the request's context.
func (g *ring) relay(work *run, notes *feed) error {
	keepAlive := time.NewTimer(streamAfter)
	defer keepAlive.Stop()
	for {
		ended := work.hasEnded()
		if batch := notes.next(); len(batch) > 0 {
			if err := g.sendNotes(batch); err != nil {
				return err
			}
			notes.confirm(len(notes.sent) + len(batch))
			continue
		}
		if ended {
			return nil
		}
		select {
		case <-notes.ready():
		case <-work.done:
		case <-g.r.Context().Done():
			// If the carrier still listens, an empty 200 must not pass for the answer.
			return errors.Join(g.r.Context().Err(), g.send([]byte(keepAliveComment)))
		case <-keepAlive.C:
			if err := g.send([]byte(keepAliveComment)); err != nil {
				return err
			}
			keepAlive.Reset(keepAliveEvery)
		}
	}
}

func (g *ring) sendNotes(batch []note) error {
	var events []byte
	for _, n := range batch {
		name := "piece"
		if n.Progress {
			name = "progress"
		}
		events = fmt.Appendf(events, "event: %s\ndata: {\"parts\":%s}\n\n", name, n.Parts)
	}
	return g.send(events)
}

// finish writes the outcome of a run that has ended. Encoded JSON has no line
// break, so no content can end an event early.
func (g *ring) finish(work *run) error {
	var err error
	switch {
	case work.err == nil && g.streaming:
		err = g.send(fmt.Appendf(nil, "event: answer\ndata: %s\n\n", work.encoded))
	case work.err == nil:
		err = writeEncoded(g.w, work.encoded)
	case g.streaming:
		why, _ := strictjson.Marshal(setbackOf(work.err)) // never fails
		err = g.send(fmt.Appendf(nil, "event: retry\ndata: %s\n\n", why))
	default:
		g.refuse(setbackOf(work.err))
	}
	return errors.Join(err, g.r.Context().Err())
}

func (g *ring) refuse(why setback) {
	refusal := &moltprotocol.Error{Code: moltprotocol.CodeInternal, Message: why.Reason}
	if !why.Failed && g.lease != "" {
		refusal.Code = moltprotocol.CodeUnavailable
		g.w.Header().Set("Retry-After", strconv.Itoa(why.RetryAfter))
	}
	moltprotocol.WriteError(g.w, refusal)
}

// send begins the stream if need be, and writes events at once. Behind a writer
// that cannot flush, they arrive with the answer.
func (g *ring) send(events []byte) error {
	if !g.streaming {
		g.streaming = true
		h := g.w.Header()
		h.Set("Content-Type", sse.MediaType)
		h.Set("Cache-Control", "no-store")
		h.Set("X-Accel-Buffering", "no")
		if g.held {
			h.Set(headerLease, "held")
		}
	}
	// Each write has its own deadline, since a server's WriteTimeout would cut a long answer off.
	control := http.NewResponseController(g.w)
	_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
	if _, err := g.w.Write(events); err != nil {
		return err
	}
	if err := control.Flush(); !errors.Is(err, http.ErrNotSupported) {
		return err
	}
	return nil
}
