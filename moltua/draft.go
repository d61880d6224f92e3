package moltua

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"sync"
	"unicode/utf8"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// WritePiece adds parts to the answer of the handler that was given ctx, and
// shows them to the task's subscribers. It never waits for the network.
//
// If the handler then returns an answer without parts, its pieces are that
// answer, joined by [moltprotocol.JoinParts]. Parts that it does return are the
// whole answer. A carrier without streams gets only the answer.
//
// It fails once ctx has ended. It also fails with [ErrBodyTooLarge] once the
// pieces pass 16 MiB as JSON, and then so does the task.
func WritePiece(ctx context.Context, parts ...moltprotocol.Part) error {
	return write(ctx, parts, (*draft).addPiece)
}

// WriteProgress is [WritePiece] for parts that say how the work is going. They
// are never part of the answer, and a carrier without streams never gets them.
func WriteProgress(ctx context.Context, parts ...moltprotocol.Part) error {
	return write(ctx, parts, (*draft).addProgress)
}

type draftKey struct{}

func write(ctx context.Context, parts []moltprotocol.Part, add func(*draft, []moltprotocol.Part) error) error {
	d, ok := ctx.Value(draftKey{}).(*draft)
	if !ok {
		return errors.New("moltua: only the context of a Handler, or of StreamAnswer, takes pieces and progress")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case d.closed:
		return errors.New("moltua: the handler has returned")
	case len(parts) == 0:
		return nil
	}
	return add(d, parts)
}

const (
	// Progress may go on for hours, so only its latest bytes wait for the carrier.
	maxProgressBytes = 1 << 20
	// A batch stays below the smallest limit that a carrier sets on a body.
	maxBatchBytes = 128 << 10
	maxBatchNotes = 500
)

// A draft is what a handler has written so far.
type draft struct {
	mu      sync.Mutex
	notes   []note
	written int           // how many notes there have been
	changed chan struct{} // closed by the next note; nil while no feed waits
	closed  bool

	parts         []moltprotocol.Part // of all pieces
	splitRune     string              // the first bytes of a character that the next piece ends
	lost          error               // why a piece is missing
	pieceBytes    int
	progressBytes int
}

// A note is one piece, or one report of progress.
type note struct {
	Progress bool            `json:"progress,omitempty"`
	Parts    json.RawMessage `json:"parts"`
	number   int
}

func (d *draft) addPiece(parts []moltprotocol.Part) error {
	if d.lost != nil {
		return d.lost
	}
	parts = d.wholeRunes(slices.Clone(parts))
	encoded, err := encodeParts(parts)
	if err == nil && d.pieceBytes+len(encoded) > maxBodyBytes {
		err = fmt.Errorf("%w: the pieces of an answer are over %d bytes", ErrBodyTooLarge, maxBodyBytes)
	}
	if err != nil {
		d.lost = err
		return err
	}
	for _, p := range parts {
		p.Bytes, p.Data = bytes.Clone(p.Bytes), bytes.Clone(p.Data) // the handler may use its buffer again
		d.parts = append(d.parts, p)
	}
	d.pieceBytes += len(encoded)
	d.add(note{Parts: encoded})
	return nil
}

// wholeRunes moves a character that a model's tokens have split into the later
// piece, since JSON would spoil both halves.
func (d *draft) wholeRunes(parts []moltprotocol.Part) []moltprotocol.Part {
	for i := range parts {
		if parts[i].Type != moltprotocol.PartText {
			continue
		}
		text := d.splitRune + parts[i].Text
		last := len(text)
		for last > 0 && len(text)-last < utf8.UTFMax {
			last--
			if utf8.RuneStart(text[last]) {
				break
			}
		}
		if utf8.FullRuneInString(text[last:]) {
			last = len(text)
		}
		parts[i].Text, d.splitRune = text[:last], text[last:]
	}
	return parts
}

func (d *draft) addProgress(parts []moltprotocol.Part) error {
	encoded, err := encodeParts(parts)
	if err != nil {
		return err
	}
	if len(encoded) > maxBatchBytes {
		return fmt.Errorf("%w: a report of progress is over %d bytes", ErrBodyTooLarge, maxBatchBytes)
	}
	if d.progressBytes > maxProgressBytes {
		d.notes = slices.DeleteFunc(d.notes, func(n note) bool {
			drop := n.Progress && d.progressBytes > maxProgressBytes/2
			if drop {
				d.progressBytes -= len(n.Parts)
			}
			return drop
		})
	}
	d.progressBytes += len(encoded)
	d.add(note{Progress: true, Parts: encoded})
	return nil
}

func encodeParts(parts []moltprotocol.Part) ([]byte, error) {
	encoded, err := strictjson.Marshal(parts)
	if err == nil {
		err = strictjson.Check(encoded) // raw JSON may hold what a carrier would refuse
	}
	if err != nil {
		return nil, fmt.Errorf("%w part: %w", moltprotocol.ErrMalformed, err)
	}
	return encoded, nil
}

func (d *draft) add(n note) {
	n.number = d.written
	d.written++
	d.notes = append(d.notes, n)
	if d.changed != nil {
		close(d.changed)
		d.changed = nil
	}
}

// close returns the joined pieces, and why one is missing if that is so.
func (d *draft) close() ([]moltprotocol.Part, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	if d.splitRune != "" {
		d.parts = append(d.parts, moltprotocol.TextPart(string(utf8.RuneError)))
	}
	return moltprotocol.JoinParts(d.parts), d.lost
}

// A feed gives a draft's notes to the carrier under one lease, which counts them.
type feed struct {
	draft *draft
	sent  []int  // the numbers of the notes that the carrier has
	batch []note // on its way; a repeat must hold the same notes
}

// ready returns a channel that is closed once there are notes to send.
func (f *feed) ready() <-chan struct{} {
	d := f.draft
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(f.batch) > 0 || len(f.unsent()) > 0 {
		now := make(chan struct{})
		close(now)
		return now
	}
	if d.changed == nil {
		d.changed = make(chan struct{})
	}
	return d.changed
}

// await reports whether there are notes to send, once there are or the run is done.
func (f *feed) await(ctx context.Context, done <-chan struct{}) bool {
	select {
	case <-f.ready():
		return ctx.Err() == nil
	case <-done:
		return ctx.Err() == nil && len(f.next()) > 0
	}
}

// unsent needs the draft's lock.
func (f *feed) unsent() []note {
	from := 0
	if len(f.sent) > 0 {
		from = f.sent[len(f.sent)-1] + 1
	}
	first, _ := slices.BinarySearchFunc(f.draft.notes, from, func(n note, number int) int { return cmp.Compare(n.number, number) })
	return f.draft.notes[first:]
}

// next returns the notes to send now, and the same again until they are confirmed.
func (f *feed) next() []note {
	if len(f.batch) > 0 {
		return f.batch
	}
	f.draft.mu.Lock()
	defer f.draft.mu.Unlock()
	size := 0
	for _, n := range f.unsent() {
		size += len(n.Parts)
		if len(f.batch) == maxBatchNotes || len(f.batch) > 0 && size > maxBatchBytes {
			break
		}
		f.batch = append(f.batch, n)
	}
	return f.batch
}

// confirm records how many notes the carrier has after a batch. They are fewer
// than were sent if it has lost some, and those then come next.
func (f *feed) confirm(has int) {
	for _, n := range f.batch {
		f.sent = append(f.sent, n.number)
	}
	f.sent = f.sent[:min(max(has, 0), len(f.sent))]
	f.batch = nil
}
