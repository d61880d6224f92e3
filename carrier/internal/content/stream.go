package content

import (
	"cmp"
	"fmt"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/modelevent"
	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// A Stream puts together an answer that a webhook sends as server-sent events.
type Stream struct {
	limit    Limit
	parts    []moltprotocol.Part
	joinedAt int // how many parts there were after the last joining
	size     int
}

// NewStream returns a stream that has had no event.
func (l Limit) NewStream() *Stream { return &Stream{limit: l} }

// A Step is what one event means. At most one of its fields is set.
type Step struct {
	Piece  task.Piece
	Answer *moltprotocol.Answer // ends the stream
	Retry  *Retry               // ends the stream
}

// A Retry asks for the turn again, as a status other than 2xx would.
type Retry struct {
	Reason string  `json:"reason"`
	After  float64 `json:"retryAfter"` // seconds
}

// Next reads an event.
func (s *Stream) Next(event sse.Event) (Step, error) {
	switch event.Name {
	case "piece", "progress":
		var piece struct {
			Parts []moltprotocol.Part `json:"parts"`
		}
		if err := strictjson.Unmarshal(event.Data, &piece); err != nil {
			return Step{}, fmt.Errorf("a %s event: %w", event.Name, err)
		}
		return s.piece(piece.Parts, event.Name == "progress")
	case "answer":
		if err := strictjson.Check(event.Data); err != nil {
			return Step{}, fmt.Errorf("the answer event: %w", err)
		}
		answer := moltprotocol.ParseAnswer(event.Data)
		if len(s.parts) > 0 && len(answer.Parts) == 1 && answer.Parts[0].Text == string(event.Data) {
			answer.Parts = nil // it gives only the state, so its own JSON was taken for the text
		}
		return s.final(answer), nil
	case "retry":
		retry := new(Retry)
		_ = strictjson.Unmarshal(event.Data, retry) // the name says enough without it
		return Step{Retry: retry}, nil
	case "error":
		return failure(event.Data), nil
	}
	return s.foreign(event.Data)
}

// End returns the joined pieces, and reports whether there were any.
func (s *Stream) End() ([]moltprotocol.Part, bool) {
	return moltprotocol.JoinParts(s.parts), len(s.parts) > 0
}

func (s *Stream) final(answer moltprotocol.Answer) Step {
	if len(answer.Parts) == 0 {
		answer.Parts, _ = s.End()
	}
	return Step{Answer: &answer}
}

func (s *Stream) piece(parts []moltprotocol.Part, progress bool) (Step, error) {
	if len(parts) == 0 {
		return Step{}, nil
	}
	piece, err := s.limit.NewPiece(parts, progress)
	if err != nil || progress {
		return Step{Piece: piece}, err
	}
	if len(parts) == 1 && parts[0].Type == moltprotocol.PartText && len(parts[0].Extra) == 0 {
		s.size += len(parts[0].Text) // its wrapping goes when it is joined
	} else {
		s.size += len(piece.Parts)
	}
	if s.size > int(s.limit) {
		return Step{}, fmt.Errorf("the answer is over %d bytes", s.limit)
	}
	s.parts = append(s.parts, parts...)
	// Joining now and then bounds the memory, and the growing gap keeps it linear.
	if len(s.parts) >= 2*s.joinedAt+1024+s.size/64 {
		s.parts = moltprotocol.JoinParts(s.parts)
		s.joinedAt = len(s.parts)
	}
	return Step{Piece: piece}, nil
}

// foreign reads an event that MoltProtocol does not name.
func (s *Stream) foreign(data []byte) (Step, error) {
	event, err := modelevent.Read(data)
	if err != nil {
		return Step{}, err
	}
	if event.Failed {
		return failure(data), nil
	}
	// A state that ends the turn counts, or a failure would pass for an answer.
	if event.HasState {
		if answer := moltprotocol.ParseAnswer(data); event.Ends(string(answer.State)) {
			return s.stated(answer, event.Text)
		}
	}
	if event.Text == "" {
		return Step{}, nil
	}
	return s.piece([]moltprotocol.Part{moltprotocol.TextPart(event.Text)}, false)
}

// stated ends the stream with the state of an event whose text, if any, is the last piece.
func (s *Stream) stated(answer moltprotocol.Answer, lastPiece string) (Step, error) {
	if len(s.parts) == 0 || answer.State != moltprotocol.StateCompleted && lastPiece == "" {
		return s.final(answer), nil
	}
	if lastPiece != "" {
		if _, err := s.piece([]moltprotocol.Part{moltprotocol.TextPart(lastPiece)}, false); err != nil {
			return Step{}, err
		}
	}
	answer.Parts = nil
	return s.final(answer), nil
}

func failure(data []byte) Step {
	var message string
	if strictjson.Check(data) == nil {
		message = cmp.Or(strictjson.TextAt(data, "error", "message"), strictjson.TextAt(data, "error"), strictjson.TextAt(data, "message"))
	}
	answer := moltprotocol.TextAnswer(cmp.Or(message, "The agent reported an error."))
	answer.State = moltprotocol.StateFailed
	return Step{Answer: &answer}
}
