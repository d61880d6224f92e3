package moltua

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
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

// Progress may go on for hours, so only its latest bytes wait for the carrier.
const maxProgressBytes = 1 << 20

// A draft is what a handler has written so far.
type draft struct {
	mu      sync.Mutex
	notes   []note
	written int           // how many notes there have been
	changed chan struct{} // closed by the next note; nil while no feed waits
	closed  bool

	parts         []moltprotocol.Part // of the pieces, up to the plain text that is still growing
	text          strings.Builder
	splitRune     string // the first bytes of a character that the next piece ends
	lost          error  // why a piece is missing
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
		d.keep(p)
	}
	d.pieceBytes += len(encoded)
	d.add(note{Parts: encoded})
	return nil
}

// keep joins plain text as it comes, since a Part is far larger than a token.
func (d *draft) keep(p moltprotocol.Part) {
	if p.Type == moltprotocol.PartText && len(p.Extra) == 0 {
		d.text.WriteString(p.Text)
		return
	}
	d.endText()
	// The handler may use its buffers again.
	p.Bytes, p.Data, p.Extra = bytes.Clone(p.Bytes), bytes.Clone(p.Data), maps.Clone(p.Extra)
	d.parts = append(d.parts, p)
}

func (d *draft) endText() {
	if d.text.Len() > 0 {
		d.parts = append(d.parts, moltprotocol.TextPart(d.text.String()))
		d.text.Reset()
	}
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
		d.text.WriteRune(utf8.RuneError)
	}
	d.endText()
	return moltprotocol.JoinParts(d.parts), d.lost
}
