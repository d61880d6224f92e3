package a2a

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"github.com/molt-go/molt/internal/strictjson"
)

// Params are a [Send] or a [Query].
type Params interface{ in(Interface) any }

// NewRequest returns the HTTP request that calls a method at the interface.
func (to Interface) NewRequest(ctx context.Context, method Method, params Params) (*http.Request, error) {
	// HTTP pairs a response with its request, so one id serves for all.
	body, err := strictjson.Marshal(map[string]any{"jsonrpc": "2.0", "id": 1, "method": method.in(to.Version), "params": params.in(to)})
	if err != nil {
		return nil, err
	}
	r, err := http.NewRequestWithContext(ctx, http.MethodPost, to.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	r.Header.Set("Content-Type", "application/json")
	r.Header.Set("Accept", "application/json")
	if method.Streams() {
		r.Header.Set("Accept", "text/event-stream")
	}
	r.Header.Set(HeaderVersion, string(to.Version))
	return r, nil
}

// ReadResponse returns the result in a JSON-RPC response, which is a whole body
// or the data of one event. If the server refused, the error is an [*Error].
func ReadResponse(body []byte) ([]byte, error) {
	var w struct {
		Result json.RawMessage `json:"result"`
		Error  *Error          `json:"error"`
	}
	switch err := strictjson.Unmarshal(body, &w); {
	case err != nil:
		return nil, fmt.Errorf("not a JSON-RPC response: %w", err)
	case w.Error != nil:
		return nil, w.Error
	case w.Result == nil:
		return nil, errors.New(`not a JSON-RPC response: it has neither "result" nor "error"`)
	}
	return w.Result, nil
}
