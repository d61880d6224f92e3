package moltuatest

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"

	"github.com/molt-go/molt/internal/modelevent"
	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// Stream gives webhook a valid delivery that asks for a stream, as our carrier's do.
// It returns the pieces and the progress in their order, each as an event with a Type
// and a Message, and then the answer. It reads what [moltua.StreamAnswer] and a
// [moltua.Agent] write, and also an answer that is not streamed.
//
// If the webhook refuses the delivery, reports an error or ends its stream without an
// answer event, Stream returns the events up to then, and an error.
func (c *Carrier) Stream(webhook http.Handler, text string) ([]moltua.Event, moltprotocol.Answer, error) {
	r, w := c.Valid(text), httptest.NewRecorder()
	r.Header.Set("Accept", sse.MediaType+", application/json")
	r.Header.Set("X-Molt-Lease", rand.Text())
	webhook.ServeHTTP(w, r)

	var none moltprotocol.Answer
	if w.Code/100 != 2 {
		return nil, none, fmt.Errorf("moltuatest: the webhook answered with status %d: %s", w.Code, w.Body)
	}
	if !sse.IsStream(w.Header().Get("Content-Type")) {
		return nil, moltprotocol.ParseAnswer(w.Body.Bytes()), nil
	}
	var events []moltua.Event
	var pieces []moltprotocol.Part
	for event, err := range sse.Read(w.Body, w.Body.Len()) {
		if err != nil {
			return events, none, fmt.Errorf("moltuatest: %w", err)
		}
		switch event.Name {
		case "piece", "progress":
			written := moltua.Event{Type: moltua.EventPiece}
			if event.Name == "progress" {
				written.Type = moltua.EventProgress
			}
			if err := strictjson.Unmarshal(event.Data, &written.Message); err != nil {
				return events, none, fmt.Errorf("moltuatest: a %s event: %w", event.Name, err)
			}
			events = append(events, written)
			if written.Type == moltua.EventPiece {
				pieces = append(pieces, written.Message.Parts...)
			}
		case "answer":
			if err := strictjson.Check(event.Data); err != nil {
				return events, none, fmt.Errorf("moltuatest: the answer event: %w", err)
			}
			return events, finalAnswer(event.Data, pieces), nil
		case "retry":
			return events, none, fmt.Errorf("moltuatest: the webhook gave the turn back: %s", event.Data)
		default:
			other, err := modelevent.Read(event.Data)
			if event.Name == "error" || other.Failed {
				return events, none, fmt.Errorf("moltuatest: the webhook reported an error: %s", event.Data)
			}
			if err != nil {
				return events, none, fmt.Errorf("moltuatest: %w", err)
			}
			// A carrier stops reading here, so a later answer event must not make it a success.
			if state := moltprotocol.ParseAnswer(event.Data).State; other.Ends(string(state)) && state != moltprotocol.StateCompleted {
				return events, none, fmt.Errorf("moltuatest: the stream ended the turn as %s before its answer event: %s", state, event.Data)
			}
		}
	}
	return events, none, errors.New("moltuatest: the stream has no answer event")
}

// finalAnswer gives the pieces to an answer that has no parts of its own, as a carrier does.
func finalAnswer(data []byte, pieces []moltprotocol.Part) moltprotocol.Answer {
	answer := moltprotocol.ParseAnswer(data)
	// If the answer gives only a state, its own JSON has been taken for its text.
	onlyState := len(answer.Parts) == 1 && answer.Parts[0].Text == string(data)
	if len(pieces) > 0 && (onlyState || len(answer.Parts) == 0) {
		answer.Parts = moltprotocol.JoinParts(pieces)
	}
	return answer
}
