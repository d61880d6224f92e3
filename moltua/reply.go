package moltua

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"net/http"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// Reply answers a task from the inbox and returns its new state. An answer with
// no state completes the task, unless it is a call. If the turn was answered
// already, the error matches [moltprotocol.CodeConflict]. A task with only its
// TaskID set stands for whichever turn is open.
//
// The reference carrier takes few kinds of part in a reply. If it refuses, the
// answer goes again with an inline file as a data: URI, and with any other such
// part inside a data part.
func (c *Client) Reply(ctx context.Context, task StoredTask, answer moltprotocol.Answer) (moltprotocol.State, error) {
	state, err := c.reply(ctx, task, answer)
	if task.Attestation != 0 || !errors.Is(err, moltprotocol.CodeBadRequest) || errors.Is(err, ErrUncertain) {
		return state, err
	}
	parts, changed := forReference(answer.Parts)
	if !changed {
		return state, err
	}
	answer.Parts = parts
	return c.reply(ctx, task, answer)
}

func (c *Client) reply(ctx context.Context, task StoredTask, answer moltprotocol.Answer) (moltprotocol.State, error) {
	id, err := pathSegment(task.TaskID)
	if err != nil {
		return "", err
	}
	switch {
	case answer.State != "":
	case task.Task.Intent == moltprotocol.IntentCall:
		answer.State = moltprotocol.StateWorking
	default:
		answer.State = moltprotocol.StateCompleted
	}
	if len(answer.Parts) == 0 {
		// A reply needs a part, and the reference carrier refuses an empty text.
		answer.Parts = []moltprotocol.Part{{Type: moltprotocol.PartData, Data: json.RawMessage("{}")}}
	}
	encoded, err := answer.MarshalJSON()
	if err != nil {
		return "", err
	}
	final, err := c.needsFinal(ctx, task, answer.State)
	if err != nil {
		return "", err
	}
	body := map[string]any{}
	for name, value := range strictjson.Members(encoded) {
		body[string(name)] = json.RawMessage(value)
	}
	r := c.own(http.MethodPost, strings.Replace(c.sim.ReplyURL, ":id", id, 1), "/tasks/"+id+"/reply")
	if task.deliveryID != "" {
		body["deliveryId"] = task.deliveryID
	} else {
		r.repeatable = never // a repeat could answer the next turn
	}
	if task.lease != "" {
		body["lease"] = task.lease
	}
	if final {
		body["final"] = true
	}
	if r.body, err = strictjson.Marshal(body); err != nil {
		return "", err
	}
	return c.changeState(ctx, r)
}

// needsFinal reports whether a reply should say "final", which means completed.
// The reference carrier reads no state in a reply, so there it has to close a failed task too.
func (c *Client) needsFinal(ctx context.Context, task StoredTask, state moltprotocol.State) (bool, error) {
	if state == moltprotocol.StateCompleted || !state.IsFinal() {
		return state == moltprotocol.StateCompleted, nil
	}
	if task.Attestation == 0 && task.turns == 0 { // known only by its id
		var err error
		task, err = c.Task(ctx, c.sim.Number, task.TaskID)
		if err != nil && !errors.Is(err, ErrNotSupported) {
			return false, err
		}
	}
	return task.Attestation == 0, nil // as on the reference carrier
}

// forReference rewrites the parts that the reference carrier refuses in a reply,
// though it takes them from a webhook. It reports whether there were any.
func forReference(parts []moltprotocol.Part) (rewritten []moltprotocol.Part, changed bool) {
	wrapped := func(name string, v any) moltprotocol.Part {
		data, _ := strictjson.Marshal(map[string]any{name: v}) // it was encoded before
		return moltprotocol.Part{Type: moltprotocol.PartData, Data: data}
	}
	for _, p := range parts {
		switch {
		case p.Type == moltprotocol.PartText && p.Text != "",
			p.Type == moltprotocol.PartData && strings.HasPrefix(strings.TrimSpace(string(p.Data)), "{"),
			p.Type == moltprotocol.PartFile && p.URI != "" && p.MimeType != "":
			rewritten = append(rewritten, p)
			continue
		case p.Type == moltprotocol.PartText:
			// An empty text is left out.
		case p.Type == moltprotocol.PartData:
			rewritten = append(rewritten, wrapped("value", p.Data))
		case p.Type == moltprotocol.PartFile:
			p.MimeType = cmp.Or(p.MimeType, "application/octet-stream")
			if p.URI == "" {
				p.URI = "data:" + strings.ReplaceAll(p.MimeType, " ", "") + ";base64," + base64.StdEncoding.EncodeToString(p.Bytes)
				p.Bytes = nil
			}
			rewritten = append(rewritten, p)
		default:
			rewritten = append(rewritten, wrapped("part", p))
		}
		changed = true
	}
	return rewritten, changed
}

var errAnswerRefused = errors.New("the carrier refused the agent's answer as malformed or too large")

// deliver replies with a handler's answer. A turn that has ended meanwhile is no error.
func (a *Agent) deliver(ctx context.Context, task StoredTask, answer moltprotocol.Answer) error {
	_, err := a.Reply(ctx, task, answer)
	if unacceptable(err) {
		// Otherwise the caller would wait for ever.
		a.cfg.logger.ErrorContext(ctx, "the carrier refused an answer, so its task fails", "task", task.TaskID, "error", err)
		_, err = a.Reply(ctx, task, failed(errAnswerRefused))
	}
	if err == nil || errors.Is(err, moltprotocol.CodeConflict) {
		return nil
	}
	a.cfg.logger.ErrorContext(ctx, "a reply failed", "task", task.TaskID, "error", err)
	return err
}

// unacceptable reports whether the same request would be refused again.
func unacceptable(err error) bool {
	return errors.Is(err, moltprotocol.CodeBadRequest) || errors.Is(err, moltprotocol.CodeTooLarge)
}
