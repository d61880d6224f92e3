package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/ctxtime"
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
	shown    strings.Builder   // the pieces of that attempt, as they were printed
	runStart moltprotocol.Part // the first of the latest pieces that join into one part
}

func (v *sendView) send(client *moltua.Client, to moltnumber.Number, task moltprotocol.Task) error {
	ctx, stop := signal.NotifyContext(v.cmd.Context(), os.Interrupt)
	defer stop()
	result, err := v.follow(ctx, client, to, task)
	// In a call, "working" comes with every ordinary answer.
	if err == nil && v.wait && task.Intent != moltprotocol.IntentCall {
		result, err = v.outlastWorking(ctx, client, to, result)
	}
	if err == nil {
		return v.printResult(result)
	}
	v.endPieces()
	if ctx.Err() == nil || v.cmd.Context().Err() != nil {
		return mayStillFinish(err, to, result.TaskID)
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

// mayStillFinish keeps the user from sending a task again that the carrier has accepted.
func mayStillFinish(err error, to moltnumber.Number, taskID string) error {
	if taskID == "" {
		return err
	}
	return fmt.Errorf("%w\nThe task may still finish, so do not send it again. Read it with: molt inbox show --sim FILE --to %s %s",
		err, to, shellWord(taskID))
}

// pickupTime is how long an online agent has to take a task from its inbox.
const pickupTime = 2 * time.Second

// follow returns the task's answer. Without --wait, it returns the task as
// queued once it is clear that the agent is not working on it.
func (v *sendView) follow(ctx context.Context, client *moltua.Client, to moltnumber.Number, task moltprotocol.Task) (moltua.Result, error) {
	streaming, leave := context.WithCancel(ctx)
	defer leave()
	watching, stopWatching := context.WithCancel(streaming)
	defer stopWatching()
	status := sync.OnceValue(func() string { return cardStatus(ctx, client, to) })
	result, err := client.Stream(streaming, to, task, func(event moltua.Event) {
		switch {
		case streaming.Err() != nil:
		case event.Type == moltua.EventPiece || event.Type == moltua.EventProgress:
			stopWatching()
			v.working = true
			v.show(event)
		case event.Queued == nil || v.working:
		case v.wait:
			v.noteQueued(event.TaskID, describeQueued(event.Queued, status))
		case !mayPickUp(event.Queued, status):
			leave()
		default:
			go func() {
				if leftWaiting(watching, client, to, event.TaskID) {
					leave()
				}
			}()
		}
	})
	// A queued task is safe, so its id is the result even if its stream has failed.
	idSuffices := !v.wait && !v.working && ctx.Err() == nil
	if result.Queued == nil || err != nil && !idSuffices {
		return result, err
	}
	v.noteQueued(result.TaskID, describeQueued(result.Queued, status))
	if !v.wait {
		return result, nil
	}
	return client.Wait(ctx, to, result) // on a carrier without streams
}

// outlastWorking waits on while the agent only says that the real answer will follow, and shows that as progress.
func (v *sendView) outlastWorking(ctx context.Context, client *moltua.Client, to moltnumber.Number, result moltua.Result) (moltua.Result, error) {
	noted := ""
	for result.State == moltprotocol.StateWorking {
		if progress := describeParts(result.Message.Parts); progress != noted {
			v.endPieces()
			v.note(progress)
			noted = progress
		}
		if !ctxtime.Sleep(ctx, time.Second) {
			return result, ctx.Err()
		}
		task, err := client.Task(ctx, to, result.TaskID)
		if err != nil {
			return result, fmt.Errorf("the agent is working on task %s, which cannot be read: %w", result.TaskID, err)
		}
		result.State = task.State
		if task.Answer != nil {
			result.Message.Parts, result.Metadata = task.Answer.Parts, task.Answer.Metadata
		}
	}
	return result, nil
}

// cardStatus returns the status on the agent's card, or "" if the card cannot be read.
func cardStatus(ctx context.Context, client *moltua.Client, to moltnumber.Number) string {
	card, err := client.UnverifiedCard(ctx, to)
	if err != nil {
		return ""
	}
	return card.Status
}

// mayPickUp reports whether the agent is online although its task was queued as
// offline, which is so for every task of an agent that has no webhook.
func mayPickUp(why *moltua.Queued, status func() string) bool {
	return why.Code == moltprotocol.CodeOffline && status() != "offline"
}

// leftWaiting returns true once the task lies unanswered in the inbox, or false when ctx
// ends. Being online is not enough, since an agent counts as that for minutes after it stops.
func leftWaiting(ctx context.Context, client *moltua.Client, to moltnumber.Number, taskID string) bool {
	for ctxtime.Sleep(ctx, pickupTime) {
		task, err := client.Task(ctx, to, taskID)
		if err != nil || !task.Claimed && task.State == moltprotocol.StateSubmitted {
			return ctx.Err() == nil
		}
	}
	return false
}

// describeQueued says why a task waits, where the name of its code would mislead.
func describeQueued(why *moltua.Queued, status func() string) string {
	reason := why.Code.Error()
	if why.Code == moltprotocol.CodeWebhookTimeout {
		reason = "No answer yet: the agent may still be working on it"
	}
	// The code for "offline" also covers an online agent that has not taken its task.
	if why.Code == moltprotocol.CodeOffline && status() == "online" {
		reason = "Agent online, but it is not working on the task: it may be busy, have failed at it, or have just stopped; see its log"
	}
	return strings.TrimSpace(reason + ". " + why.AwayMessage)
}

func (v *sendView) noteQueued(taskID, why string) { v.note("Queued as " + taskID + ": " + why) }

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
		switch {
		case v.shown.Len() == 0:
			v.runStart = part
		case !continues(v.runStart, part):
			v.runStart = part
			text = "\n" + text
		}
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
			v.note(describeOpen(result))
		}
	}
	if err == nil && (result.State == moltprotocol.StateFailed || result.State == moltprotocol.StateCanceled) {
		return errors.New("the task is " + string(result.State))
	}
	return err
}

// describeOpen says how to go on with a task that has not ended.
func describeOpen(result moltua.Result) string {
	open := fmt.Sprintf("Task %s is %s; ", result.TaskID, result.State)
	switch {
	case result.SessionID != "":
		return open + fmt.Sprintf("its session is %q.", result.SessionID)
	case result.State == moltprotocol.StateInputRequired:
		return open + "molt send can continue only a call, so send it again in full, or with --intent call."
	}
	return open + "molt inbox show prints what follows."
}

// printAnswer prints as much of the answer as its pieces have not shown.
func (v *sendView) printAnswer(answer string) error {
	pieces := v.shown.String()
	var unshown string
	switch {
	case strings.HasPrefix(answer, pieces):
		unshown = strings.TrimPrefix(answer, pieces)
	case strings.HasSuffix(answer, "\n"+pieces):
		// An A2A agent's closing message stands before the artifacts that it has streamed.
		unshown = "\n" + strings.TrimSuffix(answer, "\n"+pieces)
	case answer != "":
		v.endPieces()
		v.note("The agent's final answer replaces those pieces:")
		unshown = answer
	}
	_, err := fmt.Fprintln(v.cmd.OutOrStdout(), unshown)
	return err
}
