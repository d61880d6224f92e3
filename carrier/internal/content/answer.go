package content

import (
	"errors"
	"fmt"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// An Answer is what an agent said to a turn.
type Answer struct {
	Stored   task.Message
	Metadata moltprotocol.Metadata // the agent's own

	// These say what it made of a direct connection. Only the carrier passes them on.
	AcceptDirect any
	Token        string
}

// NewAnswer makes an answer ready to be stored.
func (l Limit) NewAnswer(a moltprotocol.Answer) (*Answer, error) {
	answer := &Answer{
		Stored:       task.Message{Agent: true, State: a.State},
		Metadata:     a.Metadata,
		AcceptDirect: a.Metadata[moltprotocol.MetaAcceptDirect],
		Token:        a.Metadata.Text(moltprotocol.MetaUpgradeToken),
	}
	dropReserved(a.Metadata)
	delete(a.Metadata, moltprotocol.MetaAcceptDirect)
	delete(a.Metadata, moltprotocol.MetaUpgradeToken)
	var err error
	if answer.Stored.Parts, err = strictjson.Marshal(append([]moltprotocol.Part{}, a.Parts...)); err != nil {
		return nil, err
	}
	if answer.Stored.Metadata, err = object(a.Metadata); err != nil {
		return nil, err
	}
	return answer, l.check(&answer.Stored)
}

// NewPiece makes a piece ready to be stored.
func (l Limit) NewPiece(parts []moltprotocol.Part, progress bool) (task.Piece, error) {
	if len(parts) == 0 {
		return task.Piece{}, errors.New("a piece needs at least one part")
	}
	encoded, err := strictjson.Marshal(parts)
	if err != nil {
		return task.Piece{}, err
	}
	return task.Piece{Progress: progress, Parts: encoded}, l.check(&task.Message{Parts: encoded})
}

// A Reply is an answer that comes through the reply route.
type Reply struct {
	*Answer
	// DeliveryID names the turn. Empty means whichever is open, or else the last.
	DeliveryID string
}

// ParseReply reads the body of the reply route.
func (l Limit) ParseReply(body []byte) (Reply, error) {
	var w struct {
		Message *moltprotocol.Message `json:"message"`
		Final   bool                  `json:"final"`
		Status  struct {
			State moltprotocol.State `json:"state"`
		} `json:"status"`
		Metadata   moltprotocol.Metadata `json:"metadata"`
		DeliveryID string                `json:"deliveryId"`
		Lease      string                `json:"lease"`
	}
	if err := strictjson.Check(body); err != nil {
		return Reply{}, err
	}
	if err := strictjson.Unmarshal(unwrap(body), &w); err != nil {
		return Reply{}, err
	}
	if w.Message == nil || len(w.Message.Parts) == 0 {
		return Reply{}, errors.New("a reply needs a message with at least one part")
	}
	state := w.Status.State
	switch {
	case w.Final:
		state = finalState(state)
	case state == moltprotocol.StateFailed, state == moltprotocol.StateCanceled && w.Lease != "":
	case state == "":
		state = moltprotocol.StateInputRequired
	case state != moltprotocol.StateCompleted && state != moltprotocol.StateWorking && state != moltprotocol.StateInputRequired:
		return Reply{}, fmt.Errorf("the state %.40q is not one of completed, working, input_required and failed", state)
	}
	answer, err := l.NewAnswer(moltprotocol.Answer{State: state, Parts: w.Message.Parts, Metadata: w.Metadata})
	return Reply{answer, w.DeliveryID}, err
}

// finalState is the state of a reply that says "final", which must not turn a failure in any spelling into a success.
func finalState(stated moltprotocol.State) moltprotocol.State {
	name, _ := a2a.StateFromMolt(string(stated), "").Molt()
	if state := moltprotocol.State(name); state.IsFinal() {
		return state
	}
	return moltprotocol.StateCompleted
}
