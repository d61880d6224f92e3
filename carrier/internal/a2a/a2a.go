// Package a2a converts between A2A 0.3 and MoltProtocol, so that the carrier has
// one model. Begin with [Sniff].
package a2a

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// The methods that are served.
const (
	MethodSend        = "message/send"
	MethodStream      = "message/stream"
	MethodGet         = "tasks/get"
	MethodCancel      = "tasks/cancel"
	MethodResubscribe = "tasks/resubscribe"
)

// The error codes of JSON-RPC and A2A, and those that a2a-go has for authentication.
const (
	CodeServer           = -32000
	CodeTaskNotFound     = -32001
	CodeNotCancelable    = -32002
	CodeNoPush           = -32003
	CodeMethodNotFound   = -32601
	CodeInvalidParams    = -32602
	CodeInternal         = -32603
	CodeUnauthenticated  = -31401
	CodePermissionDenied = -31403
)

// A Request is a JSON-RPC request in A2A's dialect.
type Request struct {
	ID     json.RawMessage // a string or number, or nil
	Method string
	body   []byte
}

// Sniff returns nil unless body names a method of A2A. It does not check the rest.
func Sniff(body []byte) *Request {
	var id []byte
	var method string
	for name, value := range strictjson.Members(body) {
		switch string(name) {
		case "id":
			id = value
		case "method":
			if string(value) == `"tasks/send"` || json.Unmarshal(value, &method) != nil {
				return nil
			}
		}
	}
	if !isMethod(method) {
		return nil
	}
	if len(id) == 0 || len(id) > 1024 || strictjson.Check(id) != nil || !bytes.ContainsAny(id[:1], `"-0123456789`) {
		id = nil
	}
	return &Request{ID: id, Method: method, body: body}
}

func isMethod(method string) bool {
	switch method {
	case MethodGet, MethodCancel, MethodResubscribe, "tasks/list",
		"SendMessage", "SendStreamingMessage", "GetTask", "CancelTask", "SubscribeToTask", "ListTasks": // A2A 1.0
		return true
	}
	return strings.HasPrefix(method, "message/") || strings.HasPrefix(method, "agent/") || IsPushMethod(method)
}

// IsPushMethod reports whether a method configures A2A's own push notifications.
func IsPushMethod(method string) bool {
	return strings.HasPrefix(method, "tasks/pushNotificationConfig/")
}

// Sends reports whether the request carries a message.
func (r *Request) Sends() bool { return r.Method == MethodSend || r.Method == MethodStream }

// Streams reports whether the caller expects server-sent events, errors included.
func (r *Request) Streams() bool { return r.Method == MethodStream || r.Method == MethodResubscribe }

// Result wraps a result for the caller.
func (r *Request) Result(result any) any {
	return map[string]any{"jsonrpc": "2.0", "id": r.ID, "result": result}
}

// Error wraps an error for the caller.
func (r *Request) Error(code int, message string, data map[string]any) any {
	e := map[string]any{"code": code, "message": message}
	if data != nil {
		e["data"] = data
	}
	return map[string]any{"jsonrpc": "2.0", "id": r.ID, "error": e}
}

func params[P any](r *Request) (P, error) {
	var w struct {
		Method string `json:"method"`
		Params P      `json:"params"`
	}
	err := strictjson.Unmarshal(r.body, &w)
	return w.Params, err
}

// A Query is the params of the methods that name a task.
type Query struct {
	ID            string `json:"id"`
	HistoryLength *int   `json:"historyLength"`
}

// Query reads them.
func (r *Request) Query() (Query, error) {
	q, err := params[Query](r)
	if err == nil && q.ID == "" {
		err = errors.New("params.id is needed")
	}
	return q, err
}

// A Send is a message in MoltProtocol's terms.
type Send struct {
	Body          []byte // a flat task
	TaskID        string // the task that it continues, if any
	NoWait        bool
	WantsPush     bool
	HistoryLength *int
}

// Send reads the params of message/send and message/stream. The intent is text
// unless the metadata of either the params or the message names another.
func (r *Request) Send() (Send, error) {
	p, err := params[struct {
		Message struct {
			MessageID string                       `json:"messageId"`
			ContextID string                       `json:"contextId"`
			TaskID    string                       `json:"taskId"`
			Parts     []map[string]json.RawMessage `json:"parts"`
			Metadata  moltprotocol.Metadata        `json:"metadata"`
		} `json:"message"`
		Configuration struct {
			Blocking      *bool           `json:"blocking"`
			HistoryLength *int            `json:"historyLength"`
			Push          *map[string]any `json:"pushNotificationConfig"`
		} `json:"configuration"`
		Metadata moltprotocol.Metadata `json:"metadata"`
	}](r)
	if err != nil {
		return Send{}, err
	}
	m, config := p.Message, p.Configuration
	for i, part := range m.Parts {
		if err := toMolt(part); err != nil {
			return Send{}, fmt.Errorf("part %d: %w", i+1, err)
		}
	}
	metadata := moltprotocol.Metadata{moltprotocol.MetaIntent: moltprotocol.IntentText}
	maps.Copy(metadata, m.Metadata)
	maps.Copy(metadata, p.Metadata)
	body, err := strictjson.Marshal(map[string]any{
		"id": m.MessageID, "sessionId": m.ContextID, "metadata": metadata,
		"message": map[string]any{"role": moltprotocol.RoleUser, "parts": m.Parts},
	})
	return Send{body, m.TaskID, config.Blocking != nil && !*config.Blocking, config.Push != nil, config.HistoryLength}, err
}

func toMolt(part map[string]json.RawMessage) error {
	var kind string
	if json.Unmarshal(part["kind"], &kind) != nil || kind == "" {
		return errors.New(`it needs a "kind"`)
	}
	if kind == moltprotocol.PartFile {
		var file map[string]json.RawMessage
		if json.Unmarshal(part["file"], &file) != nil || file["uri"] == nil && file["bytes"] == nil {
			return errors.New(`it needs a "file" with "uri" or "bytes"`)
		}
		delete(part, "file")
		for _, name := range fileMembers {
			if file[name] != nil {
				part[name] = file[name]
			}
		}
	}
	part["type"] = part["kind"]
	delete(part, "kind")
	return nil
}

var fileMembers = []string{"name", "mimeType", "uri", "bytes"}

// Parts converts stored parts. What A2A has no form for becomes a data part that
// holds the whole original, so nothing is lost and no client chokes.
func Parts(raw json.RawMessage) []map[string]any {
	parts := []map[string]any{}
	for _, original := range strictjson.Elements(raw) {
		var p moltprotocol.Part
		_ = p.UnmarshalJSON(original) // it was checked when it was stored
		part := map[string]any{"kind": p.Type}
		switch {
		case p.Type == moltprotocol.PartText:
			part["text"] = p.Text
		case p.Type == moltprotocol.PartData && isObject(p.Data):
			part["data"] = p.Data
		case p.Type == moltprotocol.PartFile && (p.URI != "" || len(p.Bytes) > 0):
			var name string
			_ = json.Unmarshal(p.Extra["name"], &name) // it is optional
			file := fileJSON{Name: name, MimeType: p.MimeType, Bytes: p.Bytes}
			if len(p.Bytes) == 0 {
				file.URI = p.URI // A2A allows only one of the two
			}
			part["file"] = file
		default:
			part["kind"], part["data"] = moltprotocol.PartData, json.RawMessage(original)
		}
		if metadata := p.Extra["metadata"]; isObject(metadata) {
			part["metadata"] = metadata
		}
		parts = append(parts, part)
	}
	return parts
}

type fileJSON struct {
	Name     string `json:"name,omitempty"`
	MimeType string `json:"mimeType,omitempty"`
	URI      string `json:"uri,omitempty"`
	Bytes    []byte `json:"bytes,omitempty"`
}

func isObject(raw []byte) bool { return bytes.HasPrefix(raw, []byte("{")) }

// Code returns A2A's code for a refusal.
func (r *Request) Code(e *moltprotocol.Error) int {
	switch {
	case e.Code < 0:
		return int(e.Code)
	case e.Code == moltprotocol.CodeNotFound && e.TaskID() != "":
		return CodeTaskNotFound
	case e.Code == moltprotocol.CodeConflict && r.Method == MethodCancel:
		return CodeNotCancelable
	}
	return cmp.Or(map[moltprotocol.Code]int{
		moltprotocol.CodeBadRequest: CodeInvalidParams, moltprotocol.CodeConflict: CodeInvalidParams,
		moltprotocol.CodeAuthRequired: CodeUnauthenticated, moltprotocol.CodePolicyDenied: CodePermissionDenied,
		moltprotocol.CodeInternal: CodeInternal,
	}[e.Code], CodeServer)
}
