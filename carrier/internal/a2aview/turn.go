package a2aview

import (
	"encoding/json"
	"maps"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// Turn returns a send as a flat task of MoltProtocol, with the URIs of the extensions
// that its header activated. The intent is text unless the metadata of the params
// or of the message names another. Members that the carrier does not act on are kept.
func Turn(send a2a.Send, extensions []string) ([]byte, error) {
	m := send.Message
	metadata := map[string]any{moltprotocol.MetaIntent: moltprotocol.IntentText}
	for _, object := range [...]a2a.Object{m.Metadata, send.Metadata} {
		for name, value := range strictjson.Members(object) {
			metadata[string(name)] = json.RawMessage(value)
		}
	}
	message, err := strictjson.MarshalOpen(struct {
		Role  string    `json:"role"`
		Parts a2a.Parts `json:"parts"`
	}{moltprotocol.RoleUser, m.Parts}, m.Extra)
	if err != nil {
		return nil, err
	}
	extra := maps.Clone(send.Extra)
	maps.DeleteFunc(extra, isTasksMember)
	return strictjson.MarshalOpen(struct {
		ID          string          `json:"id,omitempty"`
		SessionID   string          `json:"sessionId,omitempty"`
		Message     json.RawMessage `json:"message"`
		Metadata    map[string]any  `json:"metadata"`
		OutputModes []string        `json:"acceptedOutputModes,omitempty"`
		Extensions  []string        `json:"extensions,omitempty"`
	}{m.ID, m.ContextID, message, metadata, send.OutputModes, extensions}, extra)
}

// isTasksMember spots a member that means nothing in A2A's params, but would in the task.
func isTasksMember(name string, _ json.RawMessage) bool {
	return slices.ContainsFunc([]string{"id", "sessionId", "history", "params", "acceptedOutputModes", "extensions"},
		func(known string) bool { return strings.EqualFold(name, known) })
}
