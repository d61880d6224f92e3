package main

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/modelevent"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// maxTrialAnswer is the most that any carrier can be set to take.
const maxTrialAnswer = 16 << 20

// What a webhook did with a delivery.
const (
	trialAccepted = "accepted"
	trialRefused  = "refused"
	trialUnclear  = "unclear" // it was down or failed, perhaps after doing the work
)

// refusalCodes blame the request's content. Others, such as 404, 429 and 500, would meet a valid one too.
// They are HTTP statuses and MoltProtocol's error codes, and JSON-RPC's own for an invalid request or params.
var refusalCodes = []int{
	http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusConflict, http.StatusUnprocessableEntity,
	-32600, -32602,
}

// judgeAnswer reads an answer as far as a carrier would.
func judgeAnswer(resp *http.Response) (outcome, answer string) {
	success := resp.StatusCode/100 == 2
	if success && sse.IsStream(resp.Header.Get("Content-Type")) {
		return judgeStream(resp.Body)
	}
	body, err := netguard.ReadAll(resp.Body, maxTrialAnswer)
	if err != nil {
		return trialUnclear, "its answer cannot be read: " + err.Error()
	}
	if success {
		return judgeBody(body)
	}
	answer = strings.TrimSpace(string(body))
	if rpcError, ok := moltprotocol.ParseError(body); ok {
		answer = rpcError.Message
	}
	if slices.Contains(refusalCodes, resp.StatusCode) {
		return trialRefused, answer
	}
	return trialUnclear, answer
}

// judgeBody reads an answer that came with a 2xx.
func judgeBody(body []byte) (outcome, answer string) {
	if rpcError, ok := moltprotocol.ParseError(body); ok {
		if slices.Contains(refusalCodes, int(rpcError.Code)) {
			return trialRefused, rpcError.Message
		}
		return trialUnclear, fmt.Sprintf("error %d: %s", rpcError.Code, rpcError.Message)
	}
	parsed := moltprotocol.ParseAnswer(body)
	if parsed.State == moltprotocol.StateFailed || parsed.State == moltprotocol.StateCanceled {
		return trialUnclear, fmt.Sprintf("the task is %s: %s", parsed.State, describeParts(parsed.Parts))
	}
	return trialAccepted, describeParts(parsed.Parts)
}

// judgeStream reads events until one of them ends the turn, or the stream ends.
func judgeStream(stream io.Reader) (outcome, answer string) {
	events, hasPieces := 0, false
	// The added line ends let the last event count, even if no blank line follows it.
	for event, err := range sse.Read(io.MultiReader(stream, strings.NewReader("\n\n")), maxTrialAnswer) {
		if err != nil {
			return trialUnclear, "its stream broke off: " + err.Error()
		}
		events++
		outcome, answer = judgeBody(event.Data)
		isPiece, ends, err := readEvent(event)
		hasPieces = hasPieces || isPiece
		switch {
		case outcome == trialRefused && events > 1:
			return trialUnclear, "its stream began, and then failed: " + answer
		case outcome != trialAccepted:
			return outcome, answer
		case reportsFailure(event):
			return trialUnclear, "its stream failed: " + string(event.Data)
		case err != nil:
			return trialUnclear, fmt.Sprintf("a carrier cannot read event %d of its stream: %v", events, err)
		case ends:
			return trialAccepted, answer
		}
	}
	if !hasPieces {
		return trialUnclear, `its stream ended without an answer, or a piece that a carrier can read, such as {"text":"Hello"}`
	}
	return trialAccepted, fmt.Sprintf("a stream that ended after event %d", events)
}

// readEvent reports whether a carrier adds an event to the answer, and whether it takes
// the event for the answer's end. It fails if a carrier would.
func readEvent(event sse.Event) (isPiece, ends bool, err error) {
	switch event.Name {
	case "piece", "progress":
		var piece struct {
			Parts []moltprotocol.Part `json:"parts"`
		}
		err := strictjson.Unmarshal(event.Data, &piece)
		return event.Name == "piece" && len(piece.Parts) > 0, false, err
	case "answer":
		return false, true, strictjson.Check(event.Data)
	}
	other, err := modelevent.Read(event.Data)
	return other.Text != "", other.Ends(string(moltprotocol.ParseAnswer(event.Data).State)), err
}

// reportsFailure knows the events of MoltProtocol, and those of the common model APIs.
func reportsFailure(event sse.Event) bool {
	problem := strictjson.Member(event.Data, "error")
	return event.Name == "error" || event.Name == "retry" || problem != nil && string(problem) != "null"
}
