package httpapi

import (
	"fmt"
	"regexp"
	"slices"

	"github.com/molt-go/molt/carrier/internal/feed"
	"github.com/molt-go/molt/carrier/internal/routing"
	"github.com/molt-go/molt/carrier/internal/task"
)

// A cursor is how far a subscriber has read.
type cursor struct {
	turns    int // how many of the task's first turns are none of its concern
	messages int // how many of the task's messages it has passed
	attempt  int
	pieces   int // how many of that attempt's pieces it has had
}

// cursorForm also covers a plain number, which is the cursor after an answer.
var cursorForm = regexp.MustCompile(`^[0-9]{1,9}(-[0-9]{1,9}){0,3}$`)

// parseCursor reads a Last-Event-ID. Anything that is not one starts from the beginning.
func parseCursor(text string) (c cursor) {
	if cursorForm.MatchString(text) {
		_, _ = fmt.Sscanf(text, "%d-%d-%d-%d", &c.messages, &c.attempt, &c.pieces, &c.turns) // all but the first may be missing
	}
	return c
}

func (c cursor) String() string {
	return fmt.Sprintf("%d-%d-%d-%d", c.messages, c.attempt, c.pieces, c.turns)
}

// startAt leaves out the turns before a receipt's. They are counted and not named by
// position, because their answers may still come in before it.
func (c *cursor) startAt(receipt *routing.Receipt) {
	if receipt == nil {
		return
	}
	c.turns = 0
	for _, m := range receipt.Task.Messages[:receipt.Turn(receipt.Task)] {
		if !m.Agent {
			c.turns++
		}
	}
}

// firstTurn is the position of the earliest turn that concerns the subscriber.
func (c *cursor) firstTurn(t *task.Task) int {
	passed := 0
	for at := range t.Messages {
		if t.Messages[at].Agent {
			continue
		}
		if passed == c.turns {
			return at
		}
		passed++
	}
	return len(t.Messages)
}

// An item is an answer or a piece for a subscriber.
type item struct {
	// after is the cursor once the item has been read. An answer's position is
	// after.messages-1, and a piece's index is after.pieces-1.
	after cursor
	piece *task.Piece // nil for an answer
}

func hasAnswer(items []item) bool {
	return slices.ContainsFunc(items, func(i item) bool { return i.piece == nil })
}

// advance returns what is new in a view. Pieces come before the answer that they
// led to. Those of an attempt that has failed are left out.
func (c *cursor) advance(v feed.View) (items []item) {
	t := v.Task
	firstTurn := c.firstTurn(t)
	for at := max(c.messages, firstTurn); at < len(t.Messages); at++ {
		if m := &t.Messages[at]; m.Agent {
			if m.Attempt == v.Attempt {
				items = c.addPieces(items, v)
			}
			c.messages = at + 1
			items = append(items, item{after: *c})
		}
	}
	working := t.Phase.Leased() && t.OpenTurn() >= firstTurn || t.Phase == task.Working && !t.IsCall()
	if working && v.Attempt == t.LastAttempt().Number {
		items = c.addPieces(items, v)
	}
	return items
}

func (c *cursor) addPieces(items []item, v feed.View) []item {
	if v.Attempt > c.attempt {
		c.attempt, c.pieces = v.Attempt, 0
	}
	for v.Attempt == c.attempt && c.pieces < len(v.Pieces) {
		c.pieces++
		items = append(items, item{after: *c, piece: &v.Pieces[c.pieces-1]})
	}
	return items
}
