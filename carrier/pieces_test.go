package carrier_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/internal/strictjson"
)

func (p *peer) follow(to *peer, id, after string) result {
	r := p.signed(http.MethodGet, to, "/tasks/"+id, "")
	r.Header.Set("Accept", "text/event-stream")
	r.Header.Set("Last-Event-ID", after)
	return p.s.do(r)
}

// streams makes the webhook send the frames, a minute apart.
func (p *peer) streams(frames ...string) {
	p.handles(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "text/event-stream")
		for i, frame := range frames {
			if i > 0 {
				time.Sleep(time.Minute)
			}
			fmt.Fprint(w, frame, "\n\n")
		}
	})
}

func parts(text string) string { return fmt.Sprintf(`"parts":[{"type":"text","text":%q}]`, text) }

func piece(text string) string { return "event: piece\ndata: {" + parts(text) + "}" }

// shown lists what a stream showed of the answer.
func (r result) shown() (texts []string) {
	for i, kind := range r.each("type") {
		if text := r.text(i, "payload", "parts", 0, "text"); text != "" {
			texts = append(texts, strings.TrimPrefix(kind, "task.")+" "+text)
		}
	}
	return texts
}

func TestAStreamedAnswerIsShownAndJoined(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.streams(piece("a"), "event: progress\ndata: {"+parts("thinking")+"}", ": still here", ": and here", ": and here",
			`data: {"choices":[{"delta":{"content":"b"}}]}`, `data: {"text":"c"}`, `data: {"delta":{"text":"d"}}`,
			`data: {"message":{`+parts("e")+`}}`, "data: [DONE]")
		sent := later(func() result { return alice.subscribe(bob, text("1")) })
		pass(90 * time.Second)
		elsewhere := s.replica()(alice)
		late := later(func() result { return elsewhere.follow(bob, "1", "") })
		resumed := later(func() result { return elsewhere.follow(bob, "1", "0-1-2-0") })

		want := []string{"piece a", "progress thinking", "piece b", "piece c", "piece d", "piece e", "message abcde"}
		got := sent()
		assert.Equal(t, want, got.shown())
		assert.Contains(t, got.raw, "id: 0-1-2-0\nevent: task.progress\n")
		assert.Equal(t, "completed", got.text(-1, "status"))
		assert.Equal(t, want, late().shown())
		assert.Equal(t, want[2:], resumed().shown())
		assert.Len(t, bob.deliveries(), 1)
		assert.Len(t, alice.get(bob, "/tasks/1").at("messages").v, 2)
	})
}

func TestAResumedStreamLeavesOutEarlierTurns(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.streams(piece("first"))
		id := alice.send(bob, turn("1", "s")).is(200).task()
		bob.streams(piece("second"))
		assert.Contains(t, alice.subscribe(bob, turn("2", "s")).raw, "id: 0-0-0-1\nevent: task.created\n")
		assert.Equal(t, []string{"piece second", "message second"}, alice.follow(bob, id, "0-0-0-1").shown())
	})
}

func TestHowAStreamEnds(t *testing.T) {
	for _, c := range []struct {
		frames      []string
		state, text string
	}{
		{[]string{piece("a"), `event: answer` + "\n" + `data: {"status":{"state":"input_required"}}`}, "input_required", "a"},
		{[]string{piece("a"), `event: answer` + "\n" + `data: {"message":{` + parts("whole") + `}}`}, "completed", "whole"},
		{[]string{piece("a"), `event: answer` + "\n" + `data: {"artifacts":[{` + parts("whole") + `}]}`}, "completed", "whole"},
		{[]string{piece("a"), `event: answer` + "\n" + `data: {"result":{"message":{` + parts("whole") + `}}}`}, "completed", "whole"},
		{[]string{`data: {"text":"a"}`, `data: {"text":"cut sh`}, "failed", "an event is not JSON"},
		{[]string{piece("a"), `data: {"error":{"message":"overloaded"}}`}, "failed", "overloaded"},
		{[]string{piece("a"), "event: error\ndata: no"}, "failed", "reported an error"},
		{[]string{piece("a"), `data: {"status":{"state":"failed"}}`}, "failed", ""},
		{[]string{piece("a"), `data: {"statusUpdate":{"status":{"state":"TASK_STATE_FAILED"}}}`}, "failed", ""},
		{[]string{piece("a"), `data: {"task":{"status":{"state":"TASK_STATE_REJECTED"}}}`}, "failed", ""},
		{[]string{`data: {"statusUpdate":{"status":{"state":"TASK_STATE_COMPLETED"}}}`}, "failed", "without an answer"},
		{[]string{"event: progress\ndata: {" + parts("thinking") + "}"}, "failed", "without an answer"},
		{[]string{"event: piece\ndata: nonsense"}, "failed", "a piece event"},
		{[]string{piece(strings.Repeat("x", 200_000)), piece(strings.Repeat("x", 200_000))}, "failed", "over 262144 bytes"},
		{[]string{"data: " + strings.Repeat("x", 600_000)}, "failed", "large"},
		{[]string{piece("a"), "event: retry\ndata: {}"}, "submitted", ""},
	} {
		scene(t, nil, func(t *testing.T, s *site) {
			alice, bob := s.poller(none), s.online(none)
			bob.streams(c.frames...)
			alice.send(bob, text("1"))
			pass(30*time.Second + 500*time.Millisecond)
			got := alice.get(bob, "/tasks/1")
			assert.Equal(t, c.state, got.text("status"), "%.80s", c.frames)
			assert.Contains(t, got.text("messages", 1, "parts", 0, "text"), c.text)
			assert.Len(t, bob.deliveries(), 1)
		})
	}
}

func TestAnEndlessStreamIsCutOff(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		for want, c := range map[string]struct {
			comment string
			gap     time.Duration
		}{"the stream is over": {strings.Repeat("x", 100_000), 0}, "has streamed for 2h": {"x", time.Minute}} {
			bob.heartbeat()
			bob.handles(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", "text/event-stream")
				for {
					if _, err := fmt.Fprintf(w, ": %s\n\n", c.comment); err != nil {
						return
					}
					time.Sleep(c.gap)
				}
			})
			got := alice.subscribe(bob, text(want))
			assert.Equal(t, "failed", got.text(-1, "status"))
			assert.Contains(t, got.raw, want)
			pass(time.Minute)
		}
	})
}

func TestAHeldStreamThatBreaksBecomesAClaim(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.handles(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			w.Header().Set("X-Molt-Lease", "held")
			fmt.Fprint(w, piece("a"), "\n\n")
		})
		sent := later(func() result { return alice.subscribe(bob, text("1")) })
		ring := bob.delivery().header
		held := doc{map[string]any{"id": "1", "lease": ring.Get("X-Molt-Lease")}}
		add := func(from int, texts ...string) result {
			var list []string
			for _, text := range texts {
				list = append(list, "{"+parts(text)+"}")
			}
			return bob.under(held, "/pieces", fmt.Sprintf(`,"from":%d,"pieces":[%s]`, from, strings.Join(list, ",")))
		}
		assert.Equal(t, "1", add(5, "too far").text("next"))
		for _, text := range []string{"b", "b"} {
			assert.Equal(t, "2", add(0, "a", text).text("next"))
			pass(40 * time.Second) // each keeps the lease alive
		}
		bob.under(held, "/pieces", `,"from":2,"pieces":[{"parts":[]}]`).is(400)
		assert.Empty(t, bob.deliveries())

		// The agent is gone, so the turn starts over.
		bob.streams(piece("A"), piece("B"))
		got := sent()
		assert.Equal(t, []string{"piece a", "piece b", "piece A", "piece B", "message AB"}, got.shown())
		assert.Equal(t, []string{"1", "2"}, []string{got.text(-5, "payload", "attempt"), got.text(-4, "payload", "attempt")})
	})
}

func TestATurnThatBecomesAClaimIsObservedAsQueued(t *testing.T) {
	var queued atomic.Int32
	observe := func(cfg *carrier.Config) {
		cfg.Observe = func(e carrier.Event) {
			if e.Kind == carrier.EventQueued {
				queued.Add(1)
			}
		}
	}
	scene(t, observe, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.handles(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			w.Header().Set("X-Molt-Lease", "held")
		})
		queued.Store(0)
		alice.send(bob, text("1")).is(504)
		assert.EqualValues(t, 1, queued.Load())
	})
}

func TestASubscriberThatStopsReadingDelaysNobody(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.streams(piece("a"), piece("b"))
		stalled, err := s.net.RoundTrip(alice.signed(http.MethodPost, bob, "/tasks/sendSubscribe", text("1")))
		require.NoError(t, err)
		defer stalled.Body.Close()
		assert.Equal(t, []string{"piece a", "piece b", "message ab"}, alice.follow(bob, "1", "").shown())
		assert.Len(t, bob.deliveries(), 1)
	})
}

func TestATaskCanAlwaysBeEnded(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.poller(none)
		alice.send(bob, text("1")).is(480)
		long := `{"status":{"state":"%s"},"message":{` + parts(strings.Repeat("x", 250_000)) + `}}`
		for range 8 {
			bob.post(bob, "/tasks/1/reply", fmt.Sprintf(long, "working")).is(200)
		}
		bob.post(bob, "/tasks/1/reply", fmt.Sprintf(long, "working")).is(400)
		assert.Equal(t, "failed", bob.post(bob, "/tasks/1/reply", fmt.Sprintf(long, "failed")).text("status"))
	})
}

// FuzzWebhookStream has a webhook stream anything. The subscriber must get strict JSON and an end.
func FuzzWebhookStream(f *testing.F) {
	f.Add(piece("a") + "\n\nevent: answer\ndata: {\"message\":{\"parts\":[]}}")
	f.Add("data: {\"choices\":[{\"delta\":{\"content\":\"b\"}}],\"result\":{\"status\":{\"state\":\"failed\"}}}\r\n\r\n")
	f.Fuzz(func(t *testing.T, stream string) {
		scene(t, nil, func(t *testing.T, s *site) {
			bob := s.online(none)
			bob.handles(func(w http.ResponseWriter, _ *http.Request) {
				bob.answers(200, "") // in case the stream asks for a retry
				w.Header().Set("Content-Type", "text/event-stream")
				_, _ = io.WriteString(w, stream)
			})
			got := bob.subscribe(bob, text("1")).is(200)
			require.Contains(t, got.raw, "event: task.closed\n")
			require.NotNil(t, got.v, got.raw)
			require.NoError(t, strictjson.Check([]byte(bob.get(bob, "/tasks/1").raw)))
		})
	})
}

// A proxy whose upstream breaks may end the body cleanly, in the middle of an event.
func TestAHeldStreamMayEndWithinAnEvent(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		alice, bob := s.poller(none), s.online(none)
		bob.handles(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			w.Header().Set("X-Molt-Lease", "held")
			fmt.Fprint(w, piece("a"), "\n\nevent: answer\ndata: {\"mess")
		})
		alice.send(bob, text("1")).is(504)
		assert.Equal(t, "completed", bob.reply("1", `,"final":true`).is(200).text("status"))
	})
}
