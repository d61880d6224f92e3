package httpapi

import (
	"fmt"
	"regexp"
	"slices"

	"github.com/molt-go/molt/carrier/internal/feed"
	"github.com/molt-go/molt/carrier/internal/task"
)

// A cursor is how far a subscriber has read.
type cursor struct {
	messages int // how many of the task's messages it has passed
	attempt  int
	pieces   int // how many of that attempt's pieces it has had
}

// cursorForm also covers a plain number, which is the cursor after an answer.
var cursorForm = regexp.MustCompile(`^[0-9]{1,9}(-[0-9]{1,9}-[0-9]{1,9})?$`)

// parseCursor reads a Last-Event-ID. Anything that is not one starts from the beginning.
func parseCursor(text string) (c cursor) {
	if cursorForm.MatchString(text) {
		_, _ = fmt.Sscanf(text, "%d-%d-%d", &c.messages, &c.attempt, &c.pieces) // the last two may be missing
	}
	return c
}

func (c cursor) String() string { return fmt.Sprintf("%d-%d-%d", c.messages, c.attempt, c.pieces) }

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

// advance returns what is new in a view, leaving out what belongs to turns before
// the given position. Pieces come before the answer that they led to. Those of an
// attempt that has failed are left out.
func (c *cursor) advance(v feed.View, firstTurn int) (items []item) {
	t := v.Task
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
