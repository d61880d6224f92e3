package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/a2aproject/a2a-go/a2a"
	"github.com/a2aproject/a2a-go/a2aclient"
	"github.com/a2aproject/a2a-go/a2aclient/agentcard"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

func a2aClientOf(t *testing.T, agent tc.Agent) *a2aclient.Client {
	card, err := agentcard.DefaultResolver.Resolve(t.Context(), agent.CallBase+"/"+agent.Number.String())
	require.NoError(t, err)
	require.True(t, card.Capabilities.Streaming)
	client, err := a2aclient.NewFromCard(t.Context(), card)
	require.NoError(t, err)
	return client
}

func a2aText(text string) *a2a.MessageSendParams {
	return &a2a.MessageSendParams{Message: a2a.NewMessage(a2a.MessageRoleUser, a2a.TextPart{Text: text})}
}

func TestCarrierServesTheA2AClient(t *testing.T) {
	ctx, c := t.Context(), tc.Start(t, nil)
	client := a2aClientOf(t, c.Enroll(t, carrier.Settings{Policy: moltprotocol.PolicyPublic, Webhook: tc.Webhook(t, tc.Echo)}))
	send := func(params *a2a.MessageSendParams) *a2a.Task {
		result, err := client.SendMessage(ctx, params)
		require.NoError(t, err)
		require.IsType(t, new(a2a.Task), result)
		return result.(*a2a.Task)
	}

	t.Run("plain", func(t *testing.T) {
		task := send(a2aText("héllo"))
		assert.Equal(t, a2a.TaskStateCompleted, task.Status.State)
		assert.Equal(t, a2a.ContentParts{a2a.TextPart{Text: "echo: héllo"}}, task.Status.Message.Parts)
		again, err := client.GetTask(ctx, &a2a.TaskQueryParams{ID: task.ID})
		require.NoError(t, err)
		assert.Equal(t, task, again)
		_, err = client.CancelTask(ctx, &a2a.TaskIDParams{ID: task.ID})
		assert.ErrorIs(t, err, a2a.ErrTaskNotCancelable)
		_, err = client.GetTask(ctx, &a2a.TaskQueryParams{ID: "none"})
		assert.ErrorIs(t, err, a2a.ErrTaskNotFound)
	})

	t.Run("streamed", func(t *testing.T) {
		var events []a2a.Event
		for event, err := range client.SendStreamingMessage(ctx, a2aText("stream")) {
			require.NoError(t, err)
			events = append(events, event)
		}
		require.Len(t, events, 3)
		assert.Equal(t, a2a.TaskStateSubmitted, events[0].(*a2a.Task).Status.State)
		assert.Equal(t, a2a.ContentParts{a2a.TextPart{Text: "echo: stream"}}, events[1].(*a2a.TaskArtifactUpdateEvent).Artifact.Parts)
		last := events[2].(*a2a.TaskStatusUpdateEvent)
		assert.True(t, last.Final)
		assert.Equal(t, a2a.TaskStateCompleted, last.Status.State)

		var failure error
		for _, failure = range client.SendStreamingMessage(ctx, &a2a.MessageSendParams{Message: a2a.NewMessage(a2a.MessageRoleUser)}) {
			require.ErrorIs(t, failure, a2a.ErrInvalidParams)
		}
		assert.Error(t, failure)
	})

	t.Run("call", func(t *testing.T) {
		first := a2aText("one")
		first.Metadata = map[string]any{"molt.intent": "call"}
		task := send(first)
		assert.Equal(t, a2a.TaskStateInputRequired, task.Status.State)
		next := send(&a2a.MessageSendParams{Message: a2a.NewMessageForTask(a2a.MessageRoleUser, task,
			a2a.FilePart{File: a2a.FileBytes{Bytes: "aGk=", FileMeta: a2a.FileMeta{Name: "a.txt", MimeType: "text/plain"}}})})
		assert.Equal(t, task.ID, next.ID)
		require.Len(t, next.History, 4)
		assert.Equal(t, "a.txt", next.History[2].Parts[0].(a2a.FilePart).File.(a2a.FileBytes).Name)
		canceled, err := client.CancelTask(ctx, &a2a.TaskIDParams{ID: task.ID})
		require.NoError(t, err)
		assert.Equal(t, a2a.TaskStateCanceled, canceled.Status.State)
	})

	t.Run("queued and streamed", func(t *testing.T) {
		away := c.Enroll(t, carrier.Settings{Policy: moltprotocol.PolicyPublic})
		var last a2a.Event
		for event, err := range a2aClientOf(t, away).SendStreamingMessage(ctx, a2aText("later")) {
			require.NoError(t, err)
			if task, ok := event.(*a2a.Task); ok {
				require.Equal(t, 200, away.Post(away.Number, "/tasks/"+string(task.ID)+"/reply", finalReply).Code())
			}
			last = event
		}
		assert.Equal(t, a2a.ContentParts{a2a.TextPart{Text: "done"}}, last.(*a2a.TaskStatusUpdateEvent).Status.Message.Parts)
	})
}

func TestCarriersRelayWithAttestationA(t *testing.T) {
	// Each is under its own root, and finds the other through its lookup route.
	alphaConfig, betaConfig := tc.Config(t, "alpha.example"), tc.Config(t, "beta.example")
	var toAlpha, toBeta carrier.HTTPDirectory
	start := func(own, other carrier.Config, directory, self *carrier.HTTPDirectory) *tc.Carrier {
		return tc.Start(t, func(cfg *carrier.Config) {
			own.CallBase, own.Roots, own.Directory = cfg.CallBase+"/"+own.Certificate.Carrier, []certchain.Root{other.Root}, directory
			*cfg, self.URL = own, own.CallBase
		})
	}
	alpha, beta := start(alphaConfig, betaConfig, &toBeta, &toAlpha), start(betaConfig, alphaConfig, &toAlpha, &toBeta)

	alice, bob := alpha.Enroll(t, carrier.Settings{}), beta.Enroll(t, carrier.Settings{})
	webhook := httptest.NewServer(moltua.Middleware(bob.Profile)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		d, _ := moltua.FromContext(r.Context())
		fmt.Fprint(w, d.Attestation, " ", d.Caller)
	})))
	defer webhook.Close()
	require.NoError(t, beta.Update(t.Context(), bob.Number, func(s *carrier.Settings) { s.Webhook = webhook.URL }))
	bob.Heartbeat(t)

	got := alice.Send(bob, tc.Text("1", "hi"))
	require.Equal(t, 200, got.Code(), got.Body)
	assert.Equal(t, "A "+alice.Number.String(), got.Message.Text())

	queued := bob.Send(alice, tc.Text("1", "back"))
	assert.Equal(t, 480, queued.Code())
	entry := alice.Inbox(t)[0]
	assert.Equal(t, []string{queued.Task(), "A", bob.Number.String()}, []string{entry.ID, entry.Attestation, entry.CallerNumber})
	require.Equal(t, 200, alice.Post(alice.Number, "/tasks/"+entry.ID+"/reply", finalReply).Code())
	assert.Equal(t, "done", bob.Get(alice.Number, "/tasks/1").Messages[1].Text())
}
