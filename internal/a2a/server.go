package a2a

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/molt-go/molt/internal/strictjson"
)

const maxIDBytes = 1024

// A Request is a JSON-RPC request in A2A's dialect, as its server sees it.
type Request struct {
	Version Version // that of the response
	Method  Method  // zero if no version has one of that name
	Fault   *Error  // why the request cannot be served, if its envelope shows that

	id     json.RawMessage // a string or number, or nil
	params []byte
}

// envelope holds the members of a request, still as JSON.
type envelope struct{ jsonrpc, id, method, params, metadata []byte }

// Sniff reads the envelope of a request, given its [HeaderVersion]. It returns
// nil for a body that is MoltProtocol's, or that shows no sign of being JSON-RPC.
func Sniff(body []byte, version string) *Request {
	var e envelope
	for name, value := range strictjson.Members(body) {
		switch string(name) {
		case "jsonrpc":
			e.jsonrpc = value
		case "id":
			e.id = value
		case "method":
			if string(value) == `"tasks/send"` || string(value) == `"tasks/sendSubscribe"` {
				return nil
			}
			e.method = value
		case "params":
			e.params = value
		case "metadata":
			e.metadata = value
		}
	}
	method, namedIn := methodNamed(textOf(e.method))
	if method == 0 && version == "" && !e.isForeign() {
		return nil
	}

	r := &Request{Method: method, params: e.params}
	if isID(e.id) {
		r.id = e.id
	}
	if e.params == nil || string(e.params) == "null" {
		r.params = []byte("{}")
	}
	asked, served := parseVersion(version)
	if !served {
		r.Version = V1 // only 1.0 has this error
		r.Fault = &Error{Code: CodeVersion, Message: fmt.Sprintf("A2A %.20q is not served; versions %s and %s are", version, V1, V03)}
		return r
	}
	r.Version, r.Fault = asked, e.check(body, asked)
	if r.Fault == nil && namedIn != asked {
		r.Fault = e.unknownMethod(asked, namedIn)
	}
	return r
}

// isForeign reports whether the body is JSON-RPC that holds no task of
// MoltProtocol, whose carriers ignore the name of the method.
func (e envelope) isForeign() bool {
	isRPC := e.jsonrpc != nil || e.method != nil && e.params != nil
	metadata := e.metadata // of a task in the flat form
	if e.params != nil {
		metadata = strictjson.Member(e.params, "metadata")
	}
	return isRPC && strictjson.Member(metadata, "molt.intent") == nil
}

func isID(value []byte) bool {
	return len(value) > 0 && len(value) <= maxIDBytes && bytes.ContainsAny(value[:1], `"-0123456789`) && strictjson.Check(value) == nil
}

func (e envelope) check(body []byte, v Version) *Error {
	invalid := func(why string) *Error { return &Error{Code: CodeInvalidRequest, Message: "Invalid request: " + why} }
	if err := strictjson.Check(body); err != nil {
		if !json.Valid(body) {
			return &Error{Code: CodeParse, Message: "Parse error: " + err.Error()}
		}
		return invalid(err.Error())
	}
	switch {
	case e.method == nil && bytes.HasPrefix(bytes.TrimSpace(body), []byte("[")):
		return invalid("A2A has no batches")
	case textOf(e.jsonrpc) != "2.0" && (e.jsonrpc != nil || v != V03): // callers of 0.3 may leave it out
		return invalid(`"jsonrpc" must be "2.0"`)
	case textOf(e.method) == "":
		return invalid(`it needs a "method"`)
	case e.id != nil && string(e.id) != "null" && !isID(e.id):
		return invalid(fmt.Sprintf(`"id" must be a string or number of at most %d bytes`, maxIDBytes))
	}
	return nil
}

func (e envelope) unknownMethod(asked, namedIn Version) *Error {
	message := fmt.Sprintf("Method not found: A2A %s has no %.60q", asked, textOf(e.method))
	if namedIn != "" {
		message += fmt.Sprintf("; send the header %s: %s", HeaderVersion, namedIn)
	}
	return &Error{Code: CodeMethodNotFound, Message: message}
}

// A Result is an [Event], a [*Task], a [TaskList] or [Verbatim].
type Result interface{ in(Version) any }

// Verbatim is a result that is the same in both versions.
type Verbatim struct{ Value any }

func (r Verbatim) in(Version) any { return r.Value }

type response struct {
	JSONRPC string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Result  any             `json:"result,omitempty"`
	Error   any             `json:"error,omitempty"`
}

// Result returns a response to the request, ready for encoding as JSON. A send
// and each event of a stream take an [Event].
func (r *Request) Result(result Result) any {
	return response{JSONRPC: "2.0", ID: r.id, Result: result.in(r.Version)}
}

// Error is like [Request.Result] for a refusal.
func (r *Request) Error(e *Error) any {
	return response{JSONRPC: "2.0", ID: r.id, Error: e.in(r.Version)}
}
