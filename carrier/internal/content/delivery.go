package content

import (
	"cmp"
	"encoding/json"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// Delivery writes a task's open turn as the body of a ring. It has all members
// that the caller sent, and what an agent needs to recognise the turn on another path.
func Delivery(t *task.Task) ([]byte, error) {
	at := t.OpenTurn()
	turn := &t.Messages[at]
	metadata := map[string]any{moltprotocol.MetaIntent: t.Intent, MetaTaskID: t.ID, MetaDeliveryID: turn.DeliveryID}
	for name, value := range members(turn.Metadata) {
		metadata[name] = value
	}
	if !t.Caller.IsZero() {
		metadata[moltprotocol.MetaCaller] = t.Caller
	}
	if t.Tries > 1 {
		metadata[MetaRetry] = t.Tries - 1
	}
	if len(t.Hops) > 0 {
		metadata[MetaHops] = len(t.Hops)
	}
	messages := make([]json.RawMessage, at+1)
	for i := range messages {
		m := &t.Messages[i]
		encoded, err := strictjson.MarshalOpen(struct {
			Role  string          `json:"role"`
			Parts json.RawMessage `json:"parts"`
		}{m.Role(), m.Parts}, members(m.Extra))
		if err != nil {
			return nil, err
		}
		messages[i] = encoded
	}
	return strictjson.MarshalOpen(struct {
		ID        string            `json:"id"`
		SessionID string            `json:"sessionId,omitempty"`
		Message   json.RawMessage   `json:"message"`
		History   []json.RawMessage `json:"history,omitempty"`
		Metadata  map[string]any    `json:"metadata"`
	}{cmp.Or(t.SenderID, t.ID), t.SessionID, messages[at], messages[:at], metadata}, members(turn.TaskExtra))
}

func members(object json.RawMessage) map[string]json.RawMessage {
	all := map[string]json.RawMessage{}
	for name, value := range strictjson.Members(object) {
		all[string(name)] = value
	}
	return all
}
