package discovery

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"strings"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
)

// A2A serves POST /a2a, in A2A 0.3 and 1.0. Their clients read no body unless the status
// is 200, so that is the status of every refusal.
func (h *Handlers) A2A(c *api.Call) (any, error) {
	request := a2a.Sniff(c.Body, cmp.Or(c.Request.Header.Get(a2a.HeaderVersion), c.Query.Get(a2a.HeaderVersion)))
	if request == nil {
		request = &a2a.Request{Version: a2a.V03, Fault: &a2a.Error{Code: a2a.CodeInvalidRequest, Message: "the body is no request of A2A"}}
	}
	if fault := cmp.Or(request.Fault, unserved(request.Method)); fault != nil {
		return request.Error(fault), nil
	}
	event, err := h.reply(c, request)
	if fault := (*a2a.Error)(nil); errors.As(err, &fault) {
		return request.Error(fault), nil
	}
	if refused := api.Refusal(err); refused != nil {
		return request.Error(&a2a.Error{Code: a2a.CodeInvalidParams, Message: refused.Message}), nil //nolint:nilerr // the refusal is the answer
	}
	if err != nil {
		return nil, err
	}
	return request.Result(event), nil
}

// unserved returns the error for any method but a send.
func unserved(method a2a.Method) *a2a.Error {
	switch method {
	case a2a.MethodSend:
		return nil
	case a2a.MethodGet, a2a.MethodCancel, a2a.MethodSubscribe:
		return &a2a.Error{Code: a2a.CodeTaskNotFound, Message: "the registry answers at once, and keeps no task"}
	case a2a.MethodPushConfig:
		return &a2a.Error{Code: a2a.CodeNoPush, Message: "the registry sends no push notification"}
	}
	return &a2a.Error{Code: a2a.CodeUnsupported, Message: "the registry answers only a message that is sent without a stream"}
}

// reply answers a send with the skill's data, followed by the check of the requester if
// that was asked for. A requester who fails it gets a rejected task with the check alone.
func (h *Handlers) reply(c *api.Call, request *a2a.Request) (a2a.Event, error) {
	send, err := request.Send()
	if err != nil {
		return a2a.Event{}, err
	}
	q, err := readQuestion(send.Message.Parts)
	if err != nil {
		return a2a.Event{}, err
	}
	check, err := readRequester(c, send)
	if err != nil {
		return a2a.Event{}, err
	}
	conversation := cmp.Or(send.Message.ContextID, rand.Text())
	if check == nil {
		answer, err := h.answer(c, q)
		if err != nil {
			return a2a.Event{}, err
		}
		return messageOf(conversation, answer)
	}

	if err := h.decide(c, check); err != nil {
		return a2a.Event{}, err
	}
	if !check.Accepted {
		return rejection(conversation, check)
	}
	if q.Skill == "" && did.Check(q.DID) != nil {
		return messageOf(conversation, check) // The message is some task's text, and asks no skill.
	}
	answer, err := h.answer(c, q)
	if err != nil {
		return a2a.Event{}, err
	}
	return messageOf(conversation, answer, check)
}

func readQuestion(parts a2a.Parts) (question, error) {
	if len(parts) != 1 {
		return question{}, api.Malformed.Errorf("the message must have one part")
	}
	var part struct {
		Text string   `json:"text"`
		Data question `json:"data"`
	}
	if err := strictjson.Unmarshal(parts[0], &part); err != nil {
		return question{}, api.Malformed.Errorf("the part: %v", err)
	}
	part.Data.DID = cmp.Or(part.Data.DID, strings.TrimSpace(part.Text))
	return part.Data, nil
}

// messageOf returns a message with a data part for each of data.
func messageOf(conversation string, data ...any) (a2a.Event, error) {
	message := &a2a.Message{ID: rand.Text(), ContextID: conversation, Role: a2a.RoleAgent}
	for _, value := range data {
		part, err := json.Marshal(object{"type": "data", "data": value})
		if err != nil {
			return a2a.Event{}, api.Fault(err)
		}
		message.Parts = append(message.Parts, part)
	}
	return a2a.Event{Message: message}, nil
}

func rejection(conversation string, check *requesterCheck) (a2a.Event, error) {
	why, err := messageOf(conversation, check)
	return a2a.Event{Task: &a2a.Task{
		ID: rand.Text(), ContextID: conversation, Status: a2a.Status{State: a2a.StateRejected, Message: why.Message},
	}}, err
}
