package moltua

import (
	"cmp"
	"context"
	"slices"
)

const (
	// A batch stays well below a carrier's default limit on a body.
	maxBatchBytes = 128 << 10
	noteOverhead  = len(`{"progress":true,"parts":},`)
)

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
		size += len(n.Parts) + noteOverhead
		if len(f.batch) > 0 && size > maxBatchBytes {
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
