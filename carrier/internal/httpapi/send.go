package httpapi

import (
	"encoding/json"

	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

// A wireMessage is a stored message as an answer or an event shows it.
type wireMessage struct {
	Role  string          `json:"role,omitempty"`
	Parts json.RawMessage `json:"parts"`
}

// readSend reads the turn in the request's dialect.
func (s *Server) readSend(x *exchange) (routing.Send, error) {
	if x.rpc != nil {
		return s.readA2ASend(x)
	}
	turn, err := s.Router.Limit.ParseTurn(x.body)
	if err != nil {
		return routing.Send{}, invalidBody(err)
	}
	return routing.Send{Request: x.request(), Turn: turn}, nil
}

// accept stores the request's turn.
func (s *Server) accept(x *exchange) (*routing.Receipt, error) {
	send, err := s.readSend(x)
	if err != nil {
		return nil, err
	}
	receipt, err := s.Router.Accept(x.ctx, send)
	if err != nil {
		return nil, err
	}
	return receipt, receipt.Refused()
}

// settle waits for the answer as long as the caller should.
func (s *Server) settle(x *exchange, receipt *routing.Receipt) (*routing.Receipt, error) {
	x.beforeWait()
	receipt, err := s.Router.Settle(x.ctx, receipt)
	if err != nil {
		return nil, err
	}
	return receipt, receipt.Refused()
}

func (s *Server) serveSend(x *exchange) error {
	if x.rpc != nil {
		return s.serveA2A(x)
	}
	receipt, err := s.accept(x)
	if err != nil {
		return err
	}
	if receipt, err = s.settle(x, receipt); err != nil {
		return err
	}
	if queued := receipt.Queued(); queued != nil {
		return queued
	}
	t, answer := receipt.Task, receipt.Answer()
	if answer == nil {
		return routing.Closed(t)
	}
	state := answer.State
	if !t.IsCall() && t.Phase == task.Ended && receipt.Turn(t) == t.LastTurn() {
		state = t.Outcome // it may have been canceled, or have fallen idle, since that answer
	}
	return x.answer(struct {
		ID        string             `json:"id"`
		SessionID string             `json:"sessionId,omitempty"`
		Status    moltprotocol.State `json:"status"`
		Message   wireMessage        `json:"message"`
		Metadata  json.RawMessage    `json:"metadata,omitempty"`
	}{t.ID, t.SessionID, state, wireMessage{Parts: answer.Parts}, answer.Metadata})
}
