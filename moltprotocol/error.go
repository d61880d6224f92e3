package moltprotocol

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"

	"github.com/molt-go/molt/internal/strictjson"
)

// A Code is the code of a JSON-RPC error. It is an error itself, so that
// errors.Is(err, CodeNotFound) finds an [Error] with that code.
type Code int

// The error codes. With 480, 486, 487, 502 and 504 the task is usually queued:
// see [Error.TaskID].
const (
	CodeBadRequest       Code = 400
	CodeAuthRequired     Code = 401
	CodePolicyDenied     Code = 403
	CodeNotFound         Code = 404
	CodeConflict         Code = 409
	CodeDecommissioned   Code = 410
	CodeTooLarge         Code = 413
	CodeRateLimited      Code = 429
	CodeOffline          Code = 480
	CodeBusy             Code = 486
	CodeDoNotDisturb     Code = 487
	CodeForwardingFailed Code = 488
	CodeInternal         Code = 500
	CodeWebhookFailed    Code = 502
	CodeUnavailable      Code = 503
	CodeWebhookTimeout   Code = 504
)

func (c Code) Error() string {
	switch c {
	case CodeDecommissioned:
		return "Number retired"
	case CodeOffline:
		return "Agent offline"
	case CodeBusy:
		return "Agent busy"
	case CodeDoNotDisturb:
		return "Agent does not want to be disturbed"
	case CodeForwardingFailed:
		return "Forwarding failed"
	case CodeWebhookFailed:
		return "Webhook failed"
	case CodeWebhookTimeout:
		return "Webhook timed out"
	}
	return cmp.Or(http.StatusText(int(c)), "Error "+strconv.Itoa(int(c)))
}

// HTTPStatus returns the status with which the code travels.
func (c Code) HTTPStatus() int {
	switch {
	case c == CodeOffline || c == CodeBusy || c == CodeDoNotDisturb:
		return http.StatusServiceUnavailable
	case c == CodeForwardingFailed:
		return http.StatusBadGateway
	case c < 400 || c > 599:
		return http.StatusInternalServerError
	}
	return int(c)
}

// An Error is a JSON-RPC error from a carrier or a webhook.
type Error struct {
	Code    Code           `json:"code"`
	Message string         `json:"message"`
	Data    map[string]any `json:"data,omitempty"`
}

func (e *Error) Error() string {
	return fmt.Sprintf("moltprotocol: error %d: %.300s", int(e.Code), cmp.Or(e.Message, e.Code.Error()))
}

// Unwrap returns the code.
func (e *Error) Unwrap() error { return e.Code }

// TaskID returns the carrier's id for the task that the error is about, or "".
// If there is one the task exists, and sending it again may make a second.
func (e *Error) TaskID() string { return Metadata(e.Data).Text("task_id") }

type errorJSON struct {
	JSONRPC string `json:"jsonrpc"`
	Error   *Error `json:"error"`
	ID      any    `json:"id"`
}

// ParseError reads a JSON-RPC error response, and reports whether body is one.
func ParseError(body []byte) (*Error, bool) {
	var w errorJSON
	if strictjson.Unmarshal(body, &w) == nil && w.Error != nil && w.Error.Code != 0 {
		return w.Error, true
	}
	return nil, false
}

// WriteError answers a request with e, under the status of its code.
func WriteError(w http.ResponseWriter, e *Error) {
	sent := Error{Code: CodeInternal}
	if e != nil {
		sent = *e
	}
	sent.Message = cmp.Or(sent.Message, sent.Code.Error())
	body, err := strictjson.Marshal(errorJSON{JSONRPC: "2.0", Error: &sent})
	if err != nil {
		WriteError(w, &Error{Code: sent.Code, Message: sent.Message})
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(sent.Code.HTTPStatus())
	_, _ = w.Write(body) // nobody is left to tell
}
