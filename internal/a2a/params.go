package a2a

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
)

// A Send is the params of [MethodSend] and [MethodStream].
type Send struct {
	Message  Message
	Metadata Object
	// NoWait asks for the task at once, without waiting for its end or a question.
	NoWait        bool
	HistoryLength *int
	OutputModes   []string                   // the media types that the client accepts
	WantsPush     bool                       // never written
	Extra         map[string]json.RawMessage // all other members; never written
}

type sendJSON[M any] struct {
	Tenant        string            `json:"tenant,omitempty"`
	Message       M                 `json:"message"`
	Configuration configurationJSON `json:"configuration"`
	Metadata      Object            `json:"metadata,omitempty"`
}

type configurationJSON struct {
	OutputModes       []string        `json:"acceptedOutputModes,omitempty"`
	HistoryLength     *int            `json:"historyLength,omitempty"`
	Blocking          *bool           `json:"blocking,omitempty"`                   // 0.3
	Push03            *map[string]any `json:"pushNotificationConfig,omitempty"`     // 0.3
	ReturnImmediately bool            `json:"returnImmediately,omitempty"`          // 1.0
	Push              *map[string]any `json:"taskPushNotificationConfig,omitempty"` // 1.0
}

// Send reads the request's params. Its error is an [*Error].
func (r *Request) Send() (Send, error) {
	var w sendJSON[*Message]
	extra, err := strictjson.UnmarshalOpen(r.params, &w)
	if err != nil {
		return Send{}, invalidParams(err)
	}
	m, config := w.Message, w.Configuration
	switch {
	case m == nil:
		return Send{}, invalidParams(errors.New(`they need a "message"`))
	case len(m.Parts) == 0:
		return Send{}, invalidParams(errors.New("the message needs at least one part"))
	case r.Version == V1 && (m.ID == "" || m.Role == ""):
		return Send{}, invalidParams(errors.New(`the message needs a "messageId" and a "role"`))
	}
	return Send{
		Message: *m, Metadata: w.Metadata, Extra: extra,
		NoWait:        config.ReturnImmediately || config.Blocking != nil && !*config.Blocking,
		HistoryLength: config.HistoryLength,
		OutputModes:   config.OutputModes,
		WantsPush:     config.Push != nil || config.Push03 != nil,
	}, r.checkHistoryLength(config.HistoryLength)
}

// checkHistoryLength refuses a negative length, which 0.3 leaves open.
func (r *Request) checkHistoryLength(length *int) error {
	if r.Version == V1 && length != nil && *length < 0 {
		return invalidParams(errors.New(`"historyLength" must not be negative`))
	}
	return nil
}

func (s Send) in(to Interface) any {
	config := configurationJSON{OutputModes: s.OutputModes, HistoryLength: s.HistoryLength}
	if to.Version == V03 {
		blocking := !s.NoWait // always stated, since servers disagree on the default
		config.Blocking = &blocking
	} else {
		config.ReturnImmediately = s.NoWait
	}
	return sendJSON[*writtenMessage]{to.Tenant, s.Message.in(to.Version), config, s.Metadata}
}

// A Query is the params of the methods that name a task.
type Query struct {
	ID            string `json:"id"`
	HistoryLength *int   `json:"historyLength,omitempty"` // only for [MethodGet]
}

// Query reads the request's params. Its error is an [*Error].
func (r *Request) Query() (Query, error) {
	var q Query
	if err := strictjson.Unmarshal(r.params, &q); err != nil {
		return Query{}, invalidParams(err)
	}
	if q.ID == "" {
		return Query{}, invalidParams(errors.New(`they need the task's "id"`))
	}
	return q, r.checkHistoryLength(q.HistoryLength)
}

func (q Query) in(to Interface) any {
	return struct {
		Tenant string `json:"tenant,omitempty"`
		Query
	}{to.Tenant, q}
}

// The sizes that A2A sets for a page of tasks.
const (
	defaultPageSize = 50
	maxPageSize     = 100
)

// A List is the params of [MethodList].
type List struct {
	ContextID        string
	State            State // "" for any
	PageSize         int
	PageToken        string
	HistoryLength    *int
	ChangedSince     time.Time
	IncludeArtifacts bool
}

// List reads the request's params. Its error is an [*Error].
func (r *Request) List() (List, error) {
	w := struct {
		ContextID        string          `json:"contextId"`
		State            json.RawMessage `json:"status"`
		PageSize         int             `json:"pageSize"`
		PageToken        string          `json:"pageToken"`
		HistoryLength    *int            `json:"historyLength"`
		ChangedSince     time.Time       `json:"statusTimestampAfter"`
		IncludeArtifacts bool            `json:"includeArtifacts"`
	}{PageSize: defaultPageSize}
	if err := strictjson.Unmarshal(r.params, &w); err != nil {
		return List{}, invalidParams(err)
	}
	if w.PageSize < 1 || w.PageSize > maxPageSize {
		return List{}, invalidParams(fmt.Errorf(`"pageSize" must be from 1 to %d`, maxPageSize))
	}
	list := List{w.ContextID, "", w.PageSize, w.PageToken, w.HistoryLength, w.ChangedSince, w.IncludeArtifacts}
	switch string(w.State) {
	case "", "null", "0", `"TASK_STATE_UNSPECIFIED"`:
	default:
		list.State = ReadState(w.State)
	}
	if list.State == StateUnknown {
		return List{}, invalidParams(errors.New(`"status" must name a state, such as "TASK_STATE_WORKING"`))
	}
	return list, r.checkHistoryLength(w.HistoryLength)
}
