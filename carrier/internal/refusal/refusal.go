// Package refusal makes the errors whose text a caller may see.
package refusal

import (
	"fmt"
	"slices"

	"github.com/molt-go/molt/moltprotocol"
)

// New returns a refusal. Its data is given as names and values in turn.
func New(code moltprotocol.Code, message string, data ...any) *moltprotocol.Error {
	e := &moltprotocol.Error{Code: code, Message: message}
	if len(data) > 0 {
		e.Data = map[string]any{}
	}
	for pair := range slices.Chunk(data, 2) {
		e.Data[pair[0].(string)] = pair[1]
	}
	return e
}

// BadRequest cuts its message short, since that may repeat the caller's text.
func BadRequest(format string, args ...any) *moltprotocol.Error {
	return New(moltprotocol.CodeBadRequest, fmt.Sprintf("%.400s", fmt.Sprintf(format, args...)))
}

// TryLater refuses a request for which there is no room.
func TryLater(reason, message string) *moltprotocol.Error {
	return New(moltprotocol.CodeRateLimited, message, "reason", reason)
}

// UnknownNumber refuses a number that is neither here nor known elsewhere.
func UnknownNumber(number string) *moltprotocol.Error {
	return New(moltprotocol.CodeNotFound, "Agent not found", "molt_number", number)
}

// OrNull makes an empty text JSON's null.
func OrNull(text string) any {
	if text == "" {
		return nil
	}
	return text
}
