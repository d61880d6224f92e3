package a2a

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/molt-go/molt/internal/strictjson"
)

// The error codes of JSON-RPC and A2A, and those that a2a-go has for authentication.
const (
	CodeParse          = -32700
	CodeInvalidRequest = -32600
	CodeMethodNotFound = -32601
	CodeInvalidParams  = -32602
	CodeInternal       = -32603

	CodeServer            = -32000
	CodeTaskNotFound      = -32001
	CodeNotCancelable     = -32002
	CodeNoPush            = -32003
	CodeUnsupported       = -32004
	CodeContentType       = -32005
	CodeInvalidResponse   = -32006
	CodeNoExtendedCard    = -32007
	CodeExtensionRequired = -32008
	CodeVersion           = -32009

	CodeUnauthenticated  = -31401
	CodePermissionDenied = -31403
)

// reasons are the names that 1.0 gives the codes.
var reasons = map[int]string{
	CodeParse:             "PARSE_ERROR",
	CodeInvalidRequest:    "INVALID_REQUEST",
	CodeMethodNotFound:    "METHOD_NOT_FOUND",
	CodeInvalidParams:     "INVALID_PARAMS",
	CodeInternal:          "INTERNAL_ERROR",
	CodeServer:            "SERVER_ERROR",
	CodeTaskNotFound:      "TASK_NOT_FOUND",
	CodeNotCancelable:     "TASK_NOT_CANCELABLE",
	CodeNoPush:            "PUSH_NOTIFICATION_NOT_SUPPORTED",
	CodeUnsupported:       "UNSUPPORTED_OPERATION",
	CodeContentType:       "CONTENT_TYPE_NOT_SUPPORTED",
	CodeInvalidResponse:   "INVALID_AGENT_RESPONSE",
	CodeNoExtendedCard:    "EXTENDED_AGENT_CARD_NOT_CONFIGURED",
	CodeExtensionRequired: "EXTENSION_SUPPORT_REQUIRED",
	CodeVersion:           "VERSION_NOT_SUPPORTED",
	CodeUnauthenticated:   "UNAUTHENTICATED",
	CodePermissionDenied:  "UNAUTHORIZED",
}

// An Error is a JSON-RPC error.
type Error struct {
	Code    int
	Message string
	// Data is the error's data in 0.3. In 1.0 it is the metadata of an ErrorInfo, whose values are strings.
	Data map[string]any
}

func (e *Error) Error() string { return fmt.Sprintf("A2A error %d: %.300s", e.Code, e.Message) }

func invalidParams(cause error) *Error {
	return &Error{Code: CodeInvalidParams, Message: "Invalid params: " + cause.Error()}
}

const errorInfoType = "type.googleapis.com/google.rpc.ErrorInfo"

type errorInfo struct {
	Type     string         `json:"@type"`
	Reason   string         `json:"reason"`
	Domain   string         `json:"domain"`
	Metadata map[string]any `json:"metadata,omitempty"`
}

// UnmarshalJSON reads an error of either version. Data of another shape is left out.
func (e *Error) UnmarshalJSON(data []byte) error {
	var w struct {
		Code    int             `json:"code"`
		Message string          `json:"message"`
		Data    json.RawMessage `json:"data"`
	}
	if err := strictjson.Unmarshal(data, &w); err != nil {
		return err
	}
	*e = Error{Code: w.Code, Message: w.Message}
	_ = json.Unmarshal(w.Data, &e.Data) // it fails for the array of 1.0
	for _, detail := range strictjson.Elements(w.Data) {
		var info errorInfo
		if json.Unmarshal(detail, &info) == nil && info.Type == errorInfoType {
			e.Data = info.Metadata
		}
	}
	return nil
}

func (e *Error) in(v Version) map[string]any {
	w := map[string]any{"code": e.Code, "message": e.Message}
	switch {
	case v == V1:
		w["data"] = []errorInfo{e.info()}
	case len(e.Data) > 0:
		w["data"] = e.Data
	}
	return w
}

// info writes each value that is no string as its JSON, and leaves out null.
func (e *Error) info() errorInfo {
	info := errorInfo{Type: errorInfoType, Reason: reasons[e.Code], Domain: "a2a-protocol.org", Metadata: map[string]any{}}
	for key, value := range e.Data {
		encoded, err := strictjson.Marshal(value)
		switch {
		case err != nil || string(encoded) == "null":
		case bytes.HasPrefix(encoded, []byte(`"`)):
			info.Metadata[key] = value
		default:
			info.Metadata[key] = string(encoded)
		}
	}
	return info
}
