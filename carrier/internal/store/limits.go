package store

import (
	"time"

	"github.com/molt-go/molt/carrier/internal/task"
)

// A counted is a kind of task that counts toward a limit.
type counted int

const (
	heldLines counted = iota
	wantedLines
	heldLeases
	wantedLeases
	pendingTasks
)

func (c counted) has(t *task.Task, now time.Time) bool {
	running := t.Until.After(now)
	switch c {
	case heldLines:
		return t.Line() == task.LineHeld && running
	case wantedLines:
		return t.Phase == task.Queued && t.Line() == task.LineWanted && !running
	case heldLeases:
		return t.Phase.Leased() && running
	case wantedLeases:
		return t.Phase == task.Queued && !running
	}
	return t.Phase.Pending()
}

// refusal returns ErrBusy or ErrFull if a limit is reached. The function count
// counts the callee's other tasks of a kind, and its error comes back as err.
func (l Limits) refusal(count func(counted) (int, error)) (refusal, err error) {
	for _, limit := range []struct {
		max     int
		kinds   []counted // all but the first count only with Behind
		refusal error
	}{
		{l.MaxLines, []counted{heldLines, wantedLines}, ErrBusy},
		{l.MaxLeases, []counted{heldLeases, wantedLeases}, ErrBusy},
		{l.MaxPending, []counted{pendingTasks}, ErrFull},
	} {
		if limit.max <= 0 {
			continue
		}
		if !l.Behind {
			limit.kinds = limit.kinds[:1]
		}
		total := 0
		for _, kind := range limit.kinds {
			n, err := count(kind)
			if err != nil {
				return nil, err
			}
			total += n
		}
		if total >= limit.max {
			return limit.refusal, nil
		}
	}
	return nil, nil
}
