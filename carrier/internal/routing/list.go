package routing

import (
	"context"
	"fmt"
	"time"

	"github.com/molt-go/molt/carrier/internal/ids"
	"github.com/molt-go/molt/carrier/internal/refusal"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/moltprotocol"
)

// These bound the work of one listing, whose filter the store cannot apply.
const (
	maxListedTasks = 2000
	maxListedBytes = 32 << 20
)

// A Listing asks for a page of the tasks that a caller began with an agent over A2A.
type Listing struct {
	Since   time.Time // the earliest change, or zero
	Matches func(*task.Task) bool
	Size    int
	Token   string // the Next of the page before
}

// A Page has tasks with the latest change first. It may be short although more follow.
type Page struct {
	Tasks []*task.Task
	Next  string // "" on the last page
	Total int    // how many matched among those that the first page looked at
}

// listKey is the [task.Task.List] of a request's tasks. An unproven caller has none.
func (req Request) listKey() string {
	if party := req.Who.Party(); party != "" {
		return ids.Key("list", party, req.Dialed.ID)
	}
	return ""
}

// List returns a page of the requester's own tasks.
func (r *Router) List(ctx context.Context, req Request, l Listing) (Page, error) {
	span := store.Span{List: req.listKey(), Since: l.Since, Limit: maxListedTasks}
	if span.List == "" {
		return Page{}, refusal.New(moltprotocol.CodeAuthRequired, "Authentication required: only a signed request can list tasks")
	}
	p := pager{Listing: l, maxBytes: r.Limit.Task()}
	if l.Token != "" {
		var updated int64
		_, err := fmt.Sscanf(l.Token, tokenFormat, &p.page.Total, &updated, &span.Before.ID)
		if err != nil || !ids.Valid(span.Before.ID) {
			return Page{}, refusal.BadRequest("The pageToken is not one that this carrier gave")
		}
		span.Before.Updated = time.UnixMilli(updated)
	}
	if err := r.Store.Listed(ctx, span, p.visit); err != nil {
		return Page{}, err
	}
	if p.full || p.exhausted() {
		p.page.Next = fmt.Sprintf(tokenFormat, p.page.Total, p.passed.Updated.UnixMilli(), p.passed.ID)
	}
	return p.page, nil
}

// tokenFormat holds the total, and the place of the last task that the page has passed.
const tokenFormat = "%d_%d_%s"

// A pager fills one page.
type pager struct {
	Listing
	maxBytes int

	page      Page
	pageBytes int
	passed    store.Place
	full      bool // a task that matches did not fit

	tasksRead, bytesRead int
}

func (p *pager) visit(t *task.Task) bool {
	p.tasksRead++
	p.bytesRead += t.Size()
	isFirstPage := p.Token == ""
	if p.Matches(t) {
		if isFirstPage {
			p.page.Total++
		}
		p.add(t)
	}
	if !p.full {
		p.passed = store.PlaceOf(t)
	}
	return !p.exhausted() && (isFirstPage || !p.full)
}

func (p *pager) add(t *task.Task) {
	p.pageBytes += t.Size()
	onPage := len(p.page.Tasks)
	p.full = onPage == p.Size || onPage > 0 && p.pageBytes > p.maxBytes
	if !p.full {
		p.page.Tasks = append(p.page.Tasks, t)
	}
}

func (p *pager) exhausted() bool {
	return p.tasksRead == maxListedTasks || p.bytesRead >= maxListedBytes
}
