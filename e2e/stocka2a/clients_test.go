package stocka2a

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"

	"github.com/a2aproject/a2a-go/a2a"
	"github.com/a2aproject/a2a-go/a2aclient"
	"github.com/a2aproject/a2a-go/a2aclient/agentcard"
)

// These are the plain forms of e2e/npm/a2a/remote.mjs.
type (
	part struct {
		Text      string         `json:"text,omitempty"`
		Data      map[string]any `json:"data,omitempty"`
		Raw       string         `json:"raw,omitempty"`
		Filename  string         `json:"filename,omitempty"`
		MediaType string         `json:"mediaType,omitempty"`
	}
	order struct {
		Method    string `json:"method"`
		URL       string `json:"url"`
		Parts     []part `json:"parts"`
		TaskID    string `json:"taskId,omitempty"`
		ContextID string `json:"contextId,omitempty"`
	}
	seen struct {
		TaskID, ContextID, State, Error string

		Message   []part
		Artifacts []artifact
		Skills    []string
	}
	artifact struct {
		Name   string
		Parts  []part
		Append bool
	}
)

// A client carries out an order, and shows each event as it arrives.
type client func(ctx context.Context, o order, show func(seen)) error

// remoteClient drives a JavaScript client that listens at url.
func remoteClient(url string) client {
	return func(ctx context.Context, o order, show func(seen)) error {
		o.Parts = append([]part{}, o.Parts...)
		body, err := json.Marshal(o)
		if err != nil {
			return err
		}
		req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(body))
		if err != nil {
			return err
		}
		res, err := http.DefaultClient.Do(req)
		if err != nil {
			return err
		}
		defer res.Body.Close()
		for lines := json.NewDecoder(res.Body); ; {
			var event seen
			switch err := lines.Decode(&event); {
			case errors.Is(err, io.EOF):
				return nil
			case err != nil:
				return err
			case event.Error != "":
				return errors.New(event.Error)
			}
			show(event)
		}
	}
}

// goClient is a2a-go's, on an HTTP client that may sign.
func goClient(httpClient *http.Client) client {
	return func(ctx context.Context, o order, show func(seen)) error {
		card, err := agentcard.NewResolver(httpClient).Resolve(ctx, o.URL)
		if err != nil {
			return err
		}
		c, err := a2aclient.NewFromCard(ctx, card, a2aclient.WithJSONRPCTransport(httpClient))
		if err != nil {
			return err
		}
		task := a2a.TaskInfo{TaskID: a2a.TaskID(o.TaskID), ContextID: o.ContextID}
		params := &a2a.MessageSendParams{Message: a2a.NewMessageForTask(a2a.MessageRoleUser, task, toGo(o.Parts)...)}
		showResult := func(event a2a.Event, err error) error {
			if err == nil {
				show(seenOf(event))
			}
			return err
		}
		switch o.Method {
		case "card":
			var skills []string
			for _, skill := range card.Skills {
				skills = append(skills, skill.Name)
			}
			show(seen{Skills: skills})
			return nil
		case "send":
			return showResult(c.SendMessage(ctx, params))
		case "cancel":
			return showResult(c.CancelTask(ctx, &a2a.TaskIDParams{ID: task.TaskID}))
		}
		for event, err := range c.SendStreamingMessage(ctx, params) {
			if err := showResult(event, err); err != nil {
				return err
			}
		}
		return nil
	}
}

func seenOf(event a2a.Event) seen {
	s := seen{TaskID: string(event.TaskInfo().TaskID), ContextID: event.TaskInfo().ContextID}
	var status a2a.TaskStatus
	switch e := event.(type) {
	case *a2a.Task:
		status = e.Status
		for _, a := range e.Artifacts {
			s.Artifacts = append(s.Artifacts, artifact{Name: a.Name, Parts: fromGo(a.Parts)})
		}
	case *a2a.TaskStatusUpdateEvent:
		status = e.Status
	case *a2a.TaskArtifactUpdateEvent:
		s.Artifacts = []artifact{{e.Artifact.Name, fromGo(e.Artifact.Parts), e.Append}}
	case *a2a.Message:
		status.Message = e
	}
	s.State = string(status.State)
	if status.Message != nil {
		s.Message = fromGo(status.Message.Parts)
	}
	return s
}

func toGo(parts []part) (converted []a2a.Part) {
	for _, p := range parts {
		switch {
		case p.Raw != "":
			converted = append(converted, a2a.FilePart{File: a2a.FileBytes{Bytes: p.Raw, FileMeta: a2a.FileMeta{Name: p.Filename, MimeType: p.MediaType}}})
		case p.Data != nil:
			converted = append(converted, a2a.DataPart{Data: p.Data})
		default:
			converted = append(converted, a2a.TextPart{Text: p.Text})
		}
	}
	return converted
}

func fromGo(parts []a2a.Part) (converted []part) {
	for _, p := range parts {
		switch p := p.(type) {
		case a2a.TextPart:
			converted = append(converted, part{Text: p.Text})
		case a2a.DataPart:
			converted = append(converted, part{Data: p.Data})
		case a2a.FilePart:
			file, _ := p.File.(a2a.FileBytes)
			converted = append(converted, part{Raw: file.Bytes, Filename: file.Name, MediaType: file.MimeType})
		}
	}
	return converted
}
