package stocka2a

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/a2aproject/a2a-go/a2a"
	"github.com/a2aproject/a2a-go/a2asrv"
	"github.com/a2aproject/a2a-go/a2asrv/eventqueue"
)

// goServer is a2a-go's stock server.
func goServer(streaming bool) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("/rpc", a2asrv.NewJSONRPCHandler(a2asrv.NewHandler(&goAgent{release: make(chan struct{})})))
	mux.HandleFunc(a2asrv.WellKnownAgentCardPath, func(w http.ResponseWriter, r *http.Request) {
		a2asrv.NewStaticAgentCardHandler(&a2a.AgentCard{
			Name: "stock", URL: "http://" + r.Host + "/rpc", PreferredTransport: a2a.TransportProtocolJSONRPC,
			Capabilities: a2a.AgentCapabilities{Streaming: streaming},
			Skills:       []a2a.AgentSkill{{ID: "book", Name: "Book a room", Description: "Books rooms", Tags: []string{"hotel"}}},
		}).ServeHTTP(w, r)
	})
	return mux
}

func serve(t *testing.T, handler http.Handler) (url string) {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

// A goAgent is the agent of e2e/npm/a2a/agent.mjs.
type goAgent struct {
	release chan struct{}
	cancels atomic.Int32
}

func (g *goAgent) Execute(ctx context.Context, r *a2asrv.RequestContext, queue eventqueue.Queue) error {
	write := func(events ...a2a.Event) (err error) {
		for _, event := range events {
			err = errors.Join(err, queue.Write(ctx, event))
		}
		return err
	}
	text := fromGo(r.Message.Parts)[0].Text
	switch text {
	case "who":
		return write(say(fmt.Sprint(r.Message.Metadata["molt.attestation"], " ", cmp.Or(r.Message.Metadata["molt.caller"], "nobody"))))
	case "cancels":
		return write(say(strconv.Itoa(int(g.cancels.Load()))))
	case "release":
		g.release <- struct{}{}
		return write(say("released"))
	}
	if r.StoredTask != nil {
		return write(status(r, a2a.TaskStateCompleted, say("booked for "+text)))
	}
	submitted := a2a.NewSubmittedTask(r, r.Message)
	switch text {
	case "book":
		return write(submitted, status(r, a2a.TaskStateInputRequired, say("Which day?")))
	case "steal":
		return write(submitted, status(r, a2a.TaskStateRejected, say("No.")))
	case "count":
		if err := write(submitted, status(r, a2a.TaskStateWorking, say("thinking")), chunk(r, "numbers", false, a2a.TextPart{Text: "one "})); err != nil {
			return err
		}
		select {
		case <-g.release:
		case <-ctx.Done():
			return ctx.Err()
		}
		return write(chunk(r, "numbers", true, a2a.TextPart{Text: "two "}), chunk(r, "numbers", true, a2a.TextPart{Text: "three"}),
			status(r, a2a.TaskStateCompleted, nil))
	}
	return write(submitted, chunk(r, "echo", false, r.Message.Parts...), status(r, a2a.TaskStateCompleted, nil))
}

func (g *goAgent) Cancel(ctx context.Context, r *a2asrv.RequestContext, queue eventqueue.Queue) error {
	defer g.cancels.Add(1)
	return queue.Write(ctx, status(r, a2a.TaskStateCanceled, nil))
}

func say(text string) *a2a.Message {
	return a2a.NewMessage(a2a.MessageRoleAgent, a2a.TextPart{Text: text})
}

func status(r *a2asrv.RequestContext, state a2a.TaskState, message *a2a.Message) a2a.Event {
	event := a2a.NewStatusUpdateEvent(r, state, message)
	event.Final = state != a2a.TaskStateWorking
	return event
}

func chunk(r *a2asrv.RequestContext, name string, appends bool, parts ...a2a.Part) a2a.Event {
	event := a2a.NewArtifactUpdateEvent(r, a2a.ArtifactID(name), parts...)
	event.Artifact.Name, event.Append = name, appends
	return event
}
