package httpapi

import (
	"strings"

	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/sse"
)

const (
	pageTasks = 100
	pageBytes = 4 << 20
)

func (s *Server) serveInbox(x *exchange) error {
	var page struct {
		Tasks      []entry `json:"tasks"`
		NextCursor string  `json:"nextCursor,omitempty"`
	}
	page.Tasks = []entry{}
	size := 0
	err := s.Router.Inbox(x.ctx, x.dialed, x.r.URL.Query().Get("cursor"), pageTasks+1, func(t *task.Task) bool {
		const perMessage = 300
		size += t.Size() + perMessage*len(t.Messages)
		if n := len(page.Tasks); n == pageTasks || n > 0 && size > pageBytes {
			page.NextCursor = page.Tasks[n-1].ID
			return false
		}
		page.Tasks = append(page.Tasks, newInboxEntry(t))
		return true
	})
	if err != nil {
		return err
	}
	if _, err := s.Router.Touch(x.ctx, x.dialed); err != nil {
		return err
	}
	return x.answer(page)
}

func (s *Server) serveTask(x *exchange) error {
	t, err := s.Router.Find(x.ctx, x.request(), x.taskID)
	if err != nil {
		return err
	}
	if strings.Contains(x.r.Header.Get("Accept"), sse.MediaType) {
		return s.serveFollow(x, t)
	}
	return x.answer(newEntry(t))
}

func (s *Server) serveReply(x *exchange) error {
	reply, err := s.Router.Limit.ParseReply(x.body)
	if err != nil {
		return invalidBody(err)
	}
	return x.answerState(s.Router.Reply(x.ctx, x.request(), x.taskID, reply))
}

func (s *Server) serveCancel(x *exchange) error {
	t, err := s.Router.FindToCancel(x.ctx, x.request(), x.taskID)
	if err != nil {
		return err
	}
	return x.answerState(s.Router.Change(x.ctx, &x.who, t, task.Canceled{HangsUp: true}))
}

// answerState reports where a change has left a task.
func (x *exchange) answerState(t *task.Task, err error) error {
	if err != nil {
		return err
	}
	return x.answer(map[string]any{"id": t.ID, "status": t.State()})
}
