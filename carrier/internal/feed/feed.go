// Package feed tells whoever waits on a task that it has changed.
//
// A change made at this replica is passed on at once. For those of other replicas,
// one goroutine asks the store for the versions of all watched tasks together: often
// while a task is changing, and once a second when it is quiet. All watchers of a
// task share one copy of it, and each reads at its own pace, so a watcher that
// stops reading costs the others nothing.
package feed

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
)

// A View is a task and the pieces of the latest attempt that has written any.
type View struct {
	Task    *task.Task // nil once it is deleted
	Attempt int
	Pieces  []task.Piece
}

// A Hub holds the watched tasks of one replica.
type Hub struct {
	store  store.Store
	logger *slog.Logger
	sooner chan struct{} // tells the poller that a feed is due earlier than it thinks

	mu      sync.Mutex
	feeds   map[string]*feed
	polling bool
}

// A feed is one watched task. The hub's lock guards it.
type feed struct {
	id       string
	view     View
	watches  map[*Watch]bool
	readers  int       // how many of the watches want pieces
	nextRun  int       // the least index at which a run that is not in the view can begin
	remote   bool      // another replica has written some of the pieces
	lastNews time.Time // when the store last had something that the feed lacked
	due      time.Time
}

// NewHub returns a hub. Its goroutine runs only while something is watched.
func NewHub(s store.Store, logger *slog.Logger) *Hub {
	return &Hub{store: s, logger: logger, sooner: make(chan struct{}, 1), feeds: map[string]*feed{}}
}

// A Watch follows one task until it is closed.
type Watch struct {
	// Changed receives when the view may have changed.
	Changed chan struct{}

	hub    *Hub
	feed   *feed
	pieces bool
}

// Watch follows a task, and its pieces if asked to. The view already has the
// changes that were made since t was read.
func (h *Hub) Watch(ctx context.Context, t *task.Task, pieces bool) *Watch {
	w := &Watch{Changed: make(chan struct{}, 1), hub: h, pieces: pieces}
	h.mu.Lock()
	f := h.feeds[t.ID]
	if f == nil {
		f = &feed{id: t.ID, view: View{Task: t}, watches: map[*Watch]bool{}}
		h.feeds[t.ID] = f
	}
	w.feed = f
	f.watches[w] = true
	if pieces {
		f.readers++
	}
	f.setTask(t)
	f.lastNews = time.Now()
	h.pollAt(f, f.lastNews.Add(minPollGap))
	h.mu.Unlock()

	h.refresh(ctx, []*feed{f})
	return w
}

// View returns the task as it is now known.
func (w *Watch) View() View {
	w.hub.mu.Lock()
	defer w.hub.mu.Unlock()
	return w.feed.view
}

// Close ends the watch.
func (w *Watch) Close() {
	h, f := w.hub, w.feed
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(f.watches, w)
	if w.pieces {
		f.readers--
	}
	if len(f.watches) == 0 {
		delete(h.feeds, f.id)
	}
	if len(h.feeds) == 0 {
		signal(h.sooner)
	}
}

// Publish passes on a change that this replica has stored.
func (h *Hub) Publish(t *task.Task) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch f := h.feeds[t.ID]; {
	case f == nil:
	case f.remote:
		h.pollAt(f, time.Now()) // an answer must not overtake its last pieces
	default:
		f.setTask(t)
	}
}

// PublishPieces passes on pieces that this replica has stored.
func (h *Hub) PublishPieces(run store.Pieces) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if f := h.feeds[run.Task]; f != nil && f.readers > 0 && !f.addPieces(run) {
		h.pollAt(f, time.Now())
	}
}

// WakeAll makes every watcher look up, as after a key was withdrawn.
func (h *Hub) WakeAll() {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, f := range h.feeds {
		f.wake()
	}
}

// setTask reports whether t was news.
func (f *feed) setTask(t *task.Task) bool {
	if f.view.Task == nil || t.Version <= f.view.Task.Version {
		return false
	}
	f.view.Task = t
	f.wake()
	return true
}

// addPieces reports whether the run added anything. One that would leave a gap does not.
func (f *feed) addPieces(run store.Pieces) bool {
	v := &f.view
	if run.Attempt > v.Attempt && run.Index == 0 {
		v.Attempt, v.Pieces = run.Attempt, nil
	}
	known := len(v.Pieces) - run.Index
	if run.Attempt != v.Attempt || known < 0 || known >= len(run.List) {
		return false
	}
	v.Pieces = append(v.Pieces, run.List[known:]...)
	f.nextRun = run.Index + 1
	for w := range f.watches {
		if w.pieces {
			signal(w.Changed)
		}
	}
	return true
}

func (f *feed) wake() {
	for w := range f.watches {
		signal(w.Changed)
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
