package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

// A sendView shows one task from its sending to its answer.
type sendView struct {
	cmd          *cobra.Command
	asJSON, wait bool

	working  bool // the agent has written a piece or progress
	attempt  int
	shown    strings.Builder // the pieces of that attempt, as they were printed
	lastPart moltprotocol.Part
}

func (v *sendView) send(client *moltua.Client, to moltnumber.Number, task moltprotocol.Task) error {
	ctx, stop := signal.NotifyContext(v.cmd.Context(), os.Interrupt)
	defer stop()
	result, err := v.follow(ctx, client, to, task)
	if err == nil {
		return v.printResult(result)
	}
	v.endPieces()
	if ctx.Err() == nil || v.cmd.Context().Err() != nil {
		return err
	}
	stop() // a second Ctrl-C ends the process
	ctx, cancel := context.WithTimeout(v.cmd.Context(), 10*time.Second)
	defer cancel()
	state, err := client.Cancel(ctx, to, cmp.Or(result.TaskID, task.ID))
	if err != nil {
		return fmt.Errorf("interrupted, but the task was not canceled: %w", err)
	}
	return errors.New("interrupted: the task is " + string(state))
}

// follow returns the task's answer. Without --wait, it returns as soon as the
// task is queued, unless the agent is seen to be working on it.
func (v *sendView) follow(ctx context.Context, client *moltua.Client, to moltnumber.Number, task moltprotocol.Task) (moltua.Result, error) {
	streaming, leave := context.WithCancel(ctx)
	defer leave()
	var queued *moltua.Queued
	result, err := client.Stream(streaming, to, task, func(event moltua.Event) {
		switch {
		case streaming.Err() != nil:
		case event.Queued != nil && !v.working:
			queued = event.Queued
			v.noteQueued(event.TaskID, queued)
			if !v.wait {
				leave()
			}
		case event.Type == moltua.EventPiece || event.Type == moltua.EventProgress:
			v.working = true
			v.show(event)
		}
	})
	switch {
	case queued != nil && !v.wait:
		return moltua.Result{TaskID: result.TaskID, SessionID: result.SessionID, State: moltprotocol.StateSubmitted, Queued: queued}, nil
	case err != nil || result.Queued == nil:
		return result, err
	}
	v.noteQueued(result.TaskID, result.Queued) // by a carrier without streams
	if !v.wait {
		return result, nil
	}
	return client.Wait(ctx, to, result)
}

func (v *sendView) noteQueued(taskID string, why *moltua.Queued) {
	v.note(strings.TrimSpace(fmt.Sprintf("Queued as %s: %v. %s", taskID, why.Code, why.AwayMessage)))
}

func (v *sendView) note(text string) { fmt.Fprintln(v.cmd.ErrOrStderr(), singleLine(text)) }

func (v *sendView) show(event moltua.Event) {
	if event.Type == moltua.EventProgress {
		v.note(describeParts(event.Message.Parts))
		return
	}
	if v.asJSON {
		return
	}
	if event.Attempt != v.attempt && v.shown.Len() > 0 {
		v.endPieces()
		v.note("The agent has started over.")
	}
	v.attempt = event.Attempt
	for _, part := range event.Message.Parts {
		text := printable(describeParts([]moltprotocol.Part{part}))
		if v.shown.Len() > 0 && !continues(v.lastPart, part) {
			text = "\n" + text
		}
		v.lastPart = part
		v.shown.WriteString(text)
		fmt.Fprint(v.cmd.OutOrStdout(), text)
	}
}

// continues reports whether two parts of a stream are one part of its answer.
func continues(part, next moltprotocol.Part) bool {
	return len(moltprotocol.JoinParts([]moltprotocol.Part{part, next})) == 1
}

func (v *sendView) endPieces() {
	if v.shown.Len() > 0 {
		fmt.Fprintln(v.cmd.OutOrStdout())
		v.shown.Reset()
	}
}

func (v *sendView) printResult(result moltua.Result) (err error) {
	switch {
	case v.asJSON:
		err = printJSON(v.cmd, result)
	case result.Queued != nil:
		_, err = fmt.Fprintln(v.cmd.OutOrStdout(), singleLine(result.TaskID))
	default:
		err = v.printAnswer(printable(describeParts(result.Message.Parts)))
		if !result.State.IsFinal() {
			v.note(fmt.Sprintf("Task %s is %s; its session is %q.", result.TaskID, result.State, result.SessionID))
		}
	}
	if err == nil && (result.State == moltprotocol.StateFailed || result.State == moltprotocol.StateCanceled) {
		return errors.New("the task is " + string(result.State))
	}
	return err
}

// printAnswer prints as much of the answer as its pieces have not shown.
func (v *sendView) printAnswer(answer string) error {
	rest, continued := strings.CutPrefix(answer, v.shown.String())
	if !continued {
		v.endPieces()
		if answer == "" {
			return nil
		}
		v.note("The answer differs from its pieces:")
	}
	_, err := fmt.Fprintln(v.cmd.OutOrStdout(), rest)
	return err
}
