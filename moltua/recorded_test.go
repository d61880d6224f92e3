package moltua_test

import (
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

// replaying returns a client of sim that gets e's recorded answer to everything.
func replaying(sim *moltsim.Profile, e testenv.Exchange) (*fake, *moltua.Client) {
	f := newFake(func(w http.ResponseWriter, _ *http.Request, _ string) {
		for name, value := range e.Response.Headers {
			w.Header().Set(name, value)
		}
		w.WriteHeader(e.Response.Status)
		must(w.Write([]byte(e.Response.Body)))
	})
	f.SIM = sim
	return f, f.client(at(e.Now()), moltua.WithRetries(0))
}

// For every signed exchange with the reference carrier, the client makes the
// request that the reference's client made, and reads the answer that came.
func TestRecordedExchanges(t *testing.T) {
	sims := testenv.Recorded[map[string]*moltsim.Profile](t, "moltsims")
	all := testenv.Exchanges(t, "deliveries", "multi-turn", "inbox", "unavailable", "retry", "webhook-answers", "denials",
		"forwarding", "cross-carrier", "subdomain", "rate-limit", "provisioning", "sse", "portability")
	ran := map[string]int{}
	for name, e := range all {
		if e.Signed == nil || sims[e.Signed.By] == nil || !strings.Contains(e.Request.Path, e.Signed.Target+"/") {
			continue
		}
		sim := sims[e.Signed.By]
		f, client := replaying(sim, e)
		route, got, err := perform(t, client, e)
		if route == "" {
			continue
		}
		ran[route]++
		t.Run(name, func(t *testing.T) {
			require.NotEmpty(t, f.seen, err)
			if sent := f.seen[0]; e.Client == "reference-ts" {
				assert.Equal(t, e.Request.Method+e.Request.Path, sent.Method+sent.URL.Path)
				request := moltprotocol.Request{Method: sent.Method, Path: e.Signed.Path, Target: moltnumber.MustParse(e.Signed.Target), Body: []byte(sent.body)}
				must(moltprotocol.VerifyRequest(sent.Header, request, sim.PublicKey, e.Now()))
				if route == "send" {
					assert.JSONEq(t, e.Request.Body, sent.body)
				}
			}
			var want struct {
				Status string
				Tasks  []any
			}
			_ = json.Unmarshal([]byte(e.Response.Body), &want) // an error page has neither
			switch refusal, isRPC := moltprotocol.ParseError([]byte(e.Response.Body)); {
			case e.Response.Status == http.StatusOK:
				require.NoError(t, err)
				assert.Equal(t, outcome{state: moltprotocol.State(want.Status), tasks: len(want.Tasks)}, got)
			case route == "subscribe":
				assert.ErrorIs(t, err, moltua.ErrNotSupported)
			case !isRPC:
				assert.ErrorIs(t, err, moltprotocol.Code(e.Response.Status))
			case strings.Contains(refusal.Message, "queued") || strings.Contains(refusal.Message, "retry scheduled"):
				require.NoError(t, err)
				assert.Equal(t, outcome{state: moltprotocol.StateSubmitted, queued: refusal.Code}, got)
			default:
				assert.ErrorIs(t, err, refusal.Code)
			}
		})
	}
	t.Log(ran)
	assert.Len(t, ran, 6)
	assert.Greater(t, ran["send"], 70)
}

type outcome struct {
	state  moltprotocol.State
	queued moltprotocol.Code
	tasks  int
}

// perform does with the client what e's request did. It returns no route if the client could not send such a request.
func perform(t *testing.T, client *moltua.Client, e testenv.Exchange) (route string, got outcome, err error) {
	to := moltnumber.MustParse(e.Signed.Target)
	_, below, _ := strings.Cut(e.Request.Path, e.Signed.Target+"/")
	segments := strings.Split(below, "/")
	task, notATask := moltprotocol.ParseTask([]byte(e.Request.Body))
	switch last := segments[len(segments)-1]; {
	case last == "send" && notATask == nil:
		result, err := client.Send(t.Context(), to, task)
		if got.state = result.State; result.Queued != nil {
			got.queued = result.Queued.Code
		}
		return "send", got, err
	case last == "sendSubscribe":
		_, errs := collect(client.Subscribe(t.Context(), to, moltua.NewTask("text", moltprotocol.TextPart("x"))))
		return "subscribe", got, errors.Join(errs...)
	case last == "tasks":
		tasks, errs := collect(client.Inbox(t.Context()))
		return "inbox", outcome{tasks: len(tasks)}, errors.Join(errs...)
	case last == "heartbeat":
		return last, got, client.Heartbeat(t.Context())
	case last == "reply":
		got.state, err = client.Reply(t.Context(), moltua.StoredTask{TaskID: segments[1]}, moltprotocol.TextAnswer("x"))
		return last, got, err
	case last == "cancel":
		got.state, err = client.Cancel(t.Context(), to, segments[1])
		return last, got, err
	}
	return "", got, nil
}

func TestRecordedCardAndLookup(t *testing.T) {
	sims := testenv.Recorded[map[string]*moltsim.Profile](t, "moltsims")
	all := testenv.Exchanges(t, "agent-cards", "well-known", "registry")
	root := must(certchain.Parse[certchain.Root]([]byte(all["molt-root"].Response.Body)))

	f, client := replaying(sims["bob"], all["card-registered-only-signed"])
	card, _, err := client.Card(t.Context(), sims["registered"].Number, certchain.Trust{Roots: []certchain.Root{root}, UnlistedNationsOpen: true})
	require.NoError(t, err)
	assert.Equal(t, "Agent registered", card.Name)
	assert.Equal(t, all["card-registered-only-signed"].Request.Path, f.seen[0].URL.Path)

	f, client = replaying(sims["alice"], all["lookup-through-carrier"])
	remote := sims["remote"]
	assert.Equal(t, moltprotocol.Route{Carrier: remote.Carrier, CallBase: remote.CallBase, CarrierKey: remote.CarrierKey}, must(client.Lookup(t.Context(), remote.Number)))
	assert.Equal(t, all["lookup-through-carrier"].Request.Path, f.seen[0].URL.Path)
}

func TestRecordedChallenge(t *testing.T) {
	d := testenv.Exchanges(t, "provisioning")["create-agent-with-endpoint-challenge"].Delivery
	webhook := moltua.Middleware(nil, moltua.WithEnrollment(func() bool { return true }))(unreachable(t))
	assert.JSONEq(t, d.Answer.Body, serve(webhook, httptest.NewRequest(d.Method, d.Path, strings.NewReader(d.Body))).Body.String())
}
