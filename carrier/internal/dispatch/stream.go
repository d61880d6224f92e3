package dispatch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/molt-go/molt/carrier/internal/content"
	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/moltprotocol"
)

var errNoAnswer = errors.New("the stream ended without an answer")

// readStream reads a webhook's answer in server-sent events.
func (r *Ring) readStream(ctx context.Context, resp *http.Response) outcome {
	// The added line ends let the last event count, even if no blank line follows it.
	// A held stream gets none, since its agent can still send what was cut short.
	ifBroken, lineEnds := unreadable, "\n\n"
	if resp.Header.Get(headerLease) == "held" {
		ifBroken, lineEnds = handedOver, ""
	}
	pieces := r.d.newPieceWriter(ctx, r.task)
	defer pieces.close()

	// A model's own events wrap each token in some hundred bytes.
	maxBytes := int64(64<<20 + 4*r.d.Limit)
	body := &io.LimitedReader{R: heardReader{resp.Body, r}, N: maxBytes}
	answer := r.d.Limit.NewStream()
	for event, err := range sse.Read(io.MultiReader(body, strings.NewReader(lineEnds)), r.d.Limit.Message()) {
		switch {
		case body.N <= 0:
			return cannotRead(fmt.Errorf("the stream is over %d bytes", maxBytes))
		case errors.Is(err, sse.ErrTooLarge):
			return cannotRead(err)
		case err != nil:
			return broken(ctx, ifBroken, err)
		}
		switch step, err := answer.Next(event); {
		case err != nil:
			return cannotRead(err)
		case step.Piece.Parts != nil:
			pieces.add(step.Piece)
		case step.Answer != nil:
			return r.d.answerOf(*step.Answer)
		case step.Retry != nil:
			return retryOf(step.Retry)
		}
	}
	joined, ok := answer.End()
	switch {
	case body.N <= 0:
		return cannotRead(fmt.Errorf("the stream is over %d bytes", maxBytes))
	case ifBroken == handedOver:
		return outcome{verdict: handedOver}
	case !ok:
		return cannotRead(errNoAnswer)
	}
	return r.d.answerOf(moltprotocol.Answer{Parts: joined})
}

func cannotRead(err error) outcome { return outcome{verdict: unreadable, detail: Detail(err.Error())} }

func retryOf(retry *content.Retry) outcome {
	o := outcome{verdict: refused, detail: Detail(retry.Reason)}
	if retry.After > 0 {
		o.verdict = postponed
		o.after = time.Duration(min(retry.After, MaxPostponement.Seconds()) * float64(time.Second))
	}
	return o
}
