package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"time"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltnumber"
)

// A devLog tells a person what becomes of each task, a line at a time.
type devLog struct {
	lines   *log.Logger
	carrier *carrier.Carrier
	names   map[moltnumber.Number]string
}

func newDevLog(out io.Writer) *devLog { return &devLog{lines: log.New(out, "", log.Ltime)} }

// follow names the carrier whose events will come, and its two agents.
func (l *devLog) follow(c *carrier.Carrier, alice, bob moltnumber.Number) {
	l.carrier, l.names = c, map[moltnumber.Number]string{alice: devCaller, bob: devCallee}
}

// faults returns a logger for errors alone, since the warnings would repeat the lines of event.
func (l *devLog) faults() *slog.Logger {
	return slog.New(slog.NewTextHandler(l.lines.Writer(), &slog.HandlerOptions{Level: slog.LevelError}))
}

func (l *devLog) event(e carrier.Event) {
	line := fmt.Sprintf("%s -> %s  %s", l.name(e.Caller, "unproven caller"), l.name(e.Target, "carrier"), l.outcome(e))
	if e.TaskID != "" {
		line += "  (task " + e.TaskID + ")"
	}
	l.lines.Print(singleLine(line))
}

func (l *devLog) name(number moltnumber.Number, otherwise string) string {
	return cmp.Or(l.names[number], number.String(), otherwise)
}

func (l *devLog) outcome(e carrier.Event) string {
	switch e.Kind {
	case carrier.EventAnswered:
		return l.answered(e)
	case carrier.EventQueued:
		return l.queued(e)
	case carrier.EventExhausted:
		return "set aside: its retries are used up, and it stays in the inbox"
	case carrier.EventClosed:
		return fmt.Sprintf("closed as %s: %s", e.State, e.Reason)
	}
	return fmt.Sprintf("%s: %s", e.Kind, e.Reason)
}

func (l *devLog) answered(e carrier.Event) string {
	task, last := l.lastAttempt(e.TaskID)
	if last.Outcome != "answered" || last.Ended.Before(task.Updated) {
		return fmt.Sprintf("answered from the inbox: %s", e.State)
	}
	by := "the webhook"
	if last.Claim {
		by = "the agent"
	}
	return fmt.Sprintf("answered by %s in %s: %s", by, last.Ended.Sub(last.Started).Round(time.Millisecond), e.State)
}

func (l *devLog) queued(e carrier.Event) string {
	task, last := l.lastAttempt(e.TaskID)
	switch {
	case last.Number > 0 && last.Outcome == "":
		return "delivered, and the answer is still to come"
	case last.Outcome != e.Reason || last.Detail == "":
		return "queued: " + cmp.Or(waitReasons[e.Reason], e.Reason)
	case task.NextAttempt.IsZero():
		return "not delivered: " + last.Detail
	}
	return fmt.Sprintf("not delivered: %s; next try in %s", last.Detail, task.NextAttempt.Sub(last.Ended).Round(time.Second))
}

// lastAttempt returns zero values for what cannot be read, which only makes the line shorter.
func (l *devLog) lastAttempt(taskID string) (carrier.TaskStatus, carrier.Attempt) {
	task, err := l.carrier.Task(context.Background(), taskID)
	if err != nil || len(task.Attempts) == 0 {
		return task, carrier.Attempt{}
	}
	return task, task.Attempts[len(task.Attempts)-1]
}
