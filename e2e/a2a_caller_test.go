package e2e

import (
	"crypto/rand"
	"encoding/json"
	"io"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testnpm"
	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
)

// A jsCaller is the default client of @a2a-js/sdk, in a process of its own.
type jsCaller struct {
	t       *testing.T
	version a2a.Version
	in      *json.Encoder
	out     *json.Decoder
	// extensions are activated in each send.
	extensions []string
}

// newJSCaller has the client of that version of A2A read the card below base.
func newJSCaller(t *testing.T, version a2a.Version, base string) *jsCaller {
	cmd := testnpm.Command(t, "a2a/caller.mjs", string(version), base+"/")
	cmd.Stderr = t.Output()
	in, err := cmd.StdinPipe()
	require.NoError(t, err)
	out, err := cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's end has killed it
	return &jsCaller{t: t, version: version, in: json.NewEncoder(in), out: json.NewDecoder(out)}
}

// call shows each value as it comes, and returns what the client threw, or "".
func (c *jsCaller) call(method string, params any, show func(value []byte)) string {
	c.t.Helper()
	if typed, ok := params.(a2a.Params); ok {
		r, err := a2a.Interface{Version: c.version}.NewRequest(c.t.Context(), a2a.MethodSend, typed)
		require.NoError(c.t, err)
		body, err := io.ReadAll(r.Body)
		require.NoError(c.t, err)
		params = json.RawMessage(strictjson.Member(body, "params"))
	}
	require.NoError(c.t, c.in.Encode(map[string]any{"method": method, "params": params, "extensions": c.extensions}))
	for {
		var line struct {
			Value json.RawMessage
			Done  bool
			Error string
		}
		require.NoError(c.t, c.out.Decode(&line))
		if line.Done {
			return line.Error
		}
		show(line.Value)
	}
}

// task makes a call that must return a task.
func (c *jsCaller) task(method string, params a2a.Params) (task *a2a.Task) {
	c.t.Helper()
	c.events(method, params, func(e a2a.Event) { task = e.Task })
	require.NotNil(c.t, task)
	return task
}

// events makes a call that must succeed.
func (c *jsCaller) events(method string, params a2a.Params, show func(a2a.Event)) {
	c.t.Helper()
	require.Empty(c.t, c.call(method, params, func(value []byte) {
		event, err := a2a.ReadEvent(value)
		require.NoError(c.t, err, "%s", value)
		show(event)
	}))
}

// refusal makes a call that must fail before it yields anything.
func (c *jsCaller) refusal(method string, params any) string {
	c.t.Helper()
	return c.call(method, params, func(value []byte) { c.t.Errorf("%s gave %s", method, value) })
}

func sendOf(text string) a2a.Send {
	part, _ := json.Marshal(map[string]string{"type": "text", "text": text})
	return a2a.Send{Message: a2a.Message{ID: rand.Text(), Role: a2a.RoleUser, Parts: a2a.Parts{part}}}
}

// textOfParts puts nothing between the parts, as befits the chunks of a stream.
func textOfParts(parts a2a.Parts) (text string) {
	for _, part := range parts {
		var p struct{ Text string }
		_ = json.Unmarshal(part, &p) // other parts have no text
		text += p.Text
	}
	return text
}
