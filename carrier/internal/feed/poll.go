package feed

import (
	"context"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
)

const (
	minPollGap = 20 * time.Millisecond
	// A reader of pieces is not kept waiting long for an answer that may begin at any time.
	maxPollGapLeased = 250 * time.Millisecond
	maxPollGap       = time.Second
	pollTimeout      = 10 * time.Second
)

// pollAt has the feed refreshed at the given time. The caller holds the lock.
func (h *Hub) pollAt(f *feed, due time.Time) {
	f.due = due
	if !h.polling {
		h.polling = true
		go h.poll()
	}
	signal(h.sooner)
}

func (h *Hub) poll() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		due, next, watched := h.dueFeeds(time.Now())
		if !watched {
			return
		}
		if len(due) > 0 {
			ctx, cancel := context.WithTimeout(context.Background(), pollTimeout)
			h.refresh(ctx, due)
			cancel()
		}
		timer.Reset(time.Until(next))
		select {
		case <-timer.C:
		case <-h.sooner:
		}
	}
}

// dueFeeds takes the feeds to refresh now, and says when the next is due. Those
// that are nearly due come along, so that feeds fall into step and share queries.
func (h *Hub) dueFeeds(now time.Time) (due []*feed, next time.Time, watched bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.polling = len(h.feeds) > 0
	next = now.Add(maxPollGap)
	for _, f := range h.feeds {
		if f.due.Before(next) {
			next = f.due
		}
	}
	if next.After(now) {
		return nil, next, h.polling
	}
	next = now.Add(maxPollGap)
	for _, f := range h.feeds {
		if gap := f.pollGap(now); f.due.Sub(now) < max(minPollGap, gap/4) {
			due = append(due, f)
			f.due = now.Add(gap)
		}
		if f.due.Before(next) {
			next = f.due
		}
	}
	return due, next, true
}

// pollGap grows with the time for which nothing has come from elsewhere.
func (f *feed) pollGap(now time.Time) time.Duration {
	longest := maxPollGap
	if t := f.view.Task; t != nil && t.Phase.Leased() && f.readers > 0 {
		longest = maxPollGapLeased
	}
	return min(max(now.Sub(f.lastNews)/8, minPollGap), longest)
}

// refresh only logs a failure, since the next round tries again.
func (h *Hub) refresh(ctx context.Context, feeds []*feed) {
	if err := h.load(ctx, feeds); err != nil && ctx.Err() == nil {
		h.logger.Error("the store failed", "error", err)
	}
}

// load reads tasks before pieces. An answer is stored after its pieces, so no
// view has an answer without them.
func (h *Hub) load(ctx context.Context, feeds []*feed) error {
	ids, known, positions := h.positions(feeds)
	versions, err := h.store.Versions(ctx, ids)
	if err != nil {
		return err
	}
	changed := map[string]*task.Task{}
	for id, version := range versions {
		if version <= known[id] {
			continue
		}
		if changed[id], err = h.store.Task(ctx, id); err != nil {
			return err
		}
	}
	runs, err := h.store.PiecesFrom(ctx, positions)
	if err != nil {
		return err
	}
	byTask := map[string][]store.Pieces{}
	for _, run := range runs {
		byTask[run.Task] = append(byTask[run.Task], run)
	}

	h.mu.Lock()
	defer h.mu.Unlock()
	for _, f := range feeds {
		news := false
		for _, run := range byTask[f.id] {
			if f.addPieces(run) {
				news, f.remote = true, true
			}
		}
		if t := changed[f.id]; t != nil && f.setTask(t) {
			news = true
		}
		if _, exists := versions[f.id]; !exists {
			f.view.Task = nil
			f.wake()
		}
		if news {
			f.lastNews = time.Now()
			h.pollAt(f, f.lastNews.Add(minPollGap))
		}
	}
	return nil
}

// positions says how far the feeds have got.
func (h *Hub) positions(feeds []*feed) (ids []string, versions map[string]int64, pieces []store.Position) {
	h.mu.Lock()
	defer h.mu.Unlock()
	versions = make(map[string]int64, len(feeds))
	for _, f := range feeds {
		if f.view.Task == nil {
			continue
		}
		ids = append(ids, f.id)
		versions[f.id] = f.view.Task.Version
		// The pieces of an attempt before the latest are of no use to anybody.
		from := store.Position{Task: f.id, Attempt: f.view.Attempt, Index: f.nextRun}
		if latest := f.view.Task.LastAttempt().Number; latest > from.Attempt {
			from.Attempt, from.Index = latest, 0
		}
		if f.readers > 0 {
			pieces = append(pieces, from)
		}
	}
	return ids, versions, pieces
}
