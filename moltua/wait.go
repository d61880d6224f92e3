package moltua

import (
	"context"
	"time"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// Wait returns the result of a queued task once it is answered or has ended. It
// reads the task every second at first and every ten in the end, for as long as
// ctx lasts. A result that is not queued comes back as it is. The turns of
// a call share one task, so for a call it waits for the latest turn's answer.
func (c *Client) Wait(ctx context.Context, to moltnumber.Number, result Result) (Result, error) {
	for pause := time.Second; result.Queued != nil; pause = min(pause+pause/2, 10*time.Second) {
		task, err := c.Task(ctx, to, result.TaskID)
		if err != nil {
			return result, err
		}
		if task.Answer != nil || task.State.IsFinal() {
			result.State, result.Queued = task.State, nil
			if a := task.Answer; a != nil {
				result.Message, result.Metadata = moltprotocol.Message{Role: moltprotocol.RoleAgent, Parts: a.Parts}, a.Metadata
			}
		} else if !sleep(ctx, pause) {
			return result, ctx.Err()
		}
	}
	return result, nil
}
