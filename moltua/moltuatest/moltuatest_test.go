package moltuatest_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
)

func newWebhook(sim *moltsim.Profile) http.Handler {
	return moltua.Middleware(sim)(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
}

func Example() {
	carrier := moltuatest.NewCarrier()
	recorder := httptest.NewRecorder()
	newWebhook(carrier.SIM).ServeHTTP(recorder, carrier.Valid("hello"))

	fmt.Println(recorder.Code)
	// Output: 200
}

func TestEachKindOfDelivery(t *testing.T) {
	carrier, guard := moltuatest.NewCarrier(), new(moltprotocol.MemoryGuard)
	verify := func(r *http.Request) (moltua.Delivery, error) {
		body, err := io.ReadAll(r.Body)
		require.NoError(t, err)
		return moltua.VerifyInboundDelivery(carrier.SIM, r.Header, body, moltua.WithReplayGuard(guard))
	}
	first, again := carrier.Replayed("x")
	for _, c := range []struct {
		request *http.Request
		want    error
	}{
		{carrier.Valid("x"), nil}, {carrier.Valid("x"), nil}, {first, nil}, {again, moltprotocol.ErrReplayed},
		{carrier.Expired("x"), moltprotocol.ErrTooOld}, {carrier.Tampered("x"), moltprotocol.ErrBadSignature},
	} {
		_, err := verify(c.request)
		assert.ErrorIs(t, err, c.want)
	}
	carrier.Attestation = moltprotocol.AttestationB
	d, err := verify(carrier.Valid("x"))
	require.NoError(t, err)
	assert.Equal(t, carrier.Caller.Number.String(), d.ClaimedCaller)
	carrier.Attestation = 0
	assert.Panics(t, func() { carrier.Valid("x") })
}

func TestADeliveryHasItsIDs(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	ids := func(r *http.Request) [2]string {
		body, err := io.ReadAll(r.Body)
		require.NoError(t, err)
		d, err := moltua.VerifyInboundDelivery(carrier.SIM, r.Header, body)
		require.NoError(t, err)
		return [2]string{d.ID, d.TaskID}
	}
	first, again := carrier.Replayed("x")
	one, other := ids(first), ids(carrier.Valid("x"))
	assert.Equal(t, one, ids(again))
	for i := range one {
		assert.NotEmpty(t, one[i])
		assert.NotEqual(t, one[i], other[i])
	}
	assert.Zero(t, ids(carrier.Deliver([]byte("{}"))))
}

func streaming(sim *moltsim.Profile, handle func(context.Context) (moltprotocol.Answer, error)) http.Handler {
	return moltua.Middleware(sim)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { _ = moltua.StreamAnswer(w, r, handle) }))
}

func offerRoom(ctx context.Context) (moltprotocol.Answer, error) {
	return moltprotocol.Answer{}, errors.Join(
		moltua.WriteProgress(ctx, moltprotocol.TextPart("Looking.")),
		moltua.WritePiece(ctx, moltprotocol.TextPart("Yes, ")),
		moltua.WritePiece(ctx, moltprotocol.TextPart("one room.")),
	)
}

func ExampleCarrier_Stream() {
	carrier := moltuatest.NewCarrier()
	events, answer, err := carrier.Stream(streaming(carrier.SIM, offerRoom), "Is a room free?")
	for _, event := range events {
		fmt.Printf("%s %q\n", event.Type, event.Message.Text())
	}
	fmt.Println(answer.Parts[0].Text, err)
	// Output:
	// task.progress "Looking."
	// task.piece "Yes, "
	// task.piece "one room."
	// Yes, one room. <nil>
}

func TestStream(t *testing.T) {
	carrier := moltuatest.NewCarrier()
	agent, err := moltua.NewAgent(carrier.SIM, func(ctx context.Context, _ moltua.Delivery, _ moltprotocol.Task) (moltprotocol.Answer, error) {
		return offerRoom(ctx)
	})
	require.NoError(t, err)
	events, answer, err := carrier.Stream(agent, "x")
	require.NoError(t, err)
	assert.Len(t, events, 3)
	assert.Equal(t, "Yes, one room.", answer.Parts[0].Text)

	events, answer, err = carrier.Stream(streaming(carrier.SIM, func(context.Context) (moltprotocol.Answer, error) {
		return moltprotocol.TextAnswer("whole"), nil
	}), "x")
	require.NoError(t, err)
	assert.Empty(t, events)
	assert.Equal(t, "whole", answer.Parts[0].Text)

	events, _, err = carrier.Stream(streaming(carrier.SIM, func(ctx context.Context) (moltprotocol.Answer, error) {
		return moltprotocol.Answer{}, errors.Join(moltua.WritePiece(ctx, moltprotocol.TextPart("Yes, ")), errors.New("the model is down"))
	}), "x")
	assert.Len(t, events, 1)
	assert.ErrorContains(t, err, "the handler failed")

	_, _, err = moltuatest.NewCarrier().Stream(newWebhook(carrier.SIM), "x")
	assert.ErrorContains(t, err, "status 401")
}

func TestStreamWrittenByHand(t *testing.T) {
	const piece = "event: piece\ndata: {\"parts\":[{\"type\":\"text\",\"text\":\"ha\"}]}\n\n"
	const progress = "event: progress\ndata: {\"parts\":[{\"type\":\"text\",\"text\":\"thinking\"}]}\n\n"
	const done = "event: answer\ndata: {\"status\":\"completed\"}\n\n"
	read := func(stream string) (moltprotocol.Answer, error) {
		_, answer, err := moltuatest.NewCarrier().Stream(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			_, _ = io.WriteString(w, stream)
		}), "x")
		return answer, err
	}
	answer, err := read(piece + progress + piece + done)
	require.NoError(t, err)
	assert.Equal(t, []moltprotocol.Part{moltprotocol.TextPart("haha")}, answer.Parts)

	_, err = read(piece + "event: error\ndata: {\"message\":\"the model is down\"}\n\n" + done)
	assert.ErrorContains(t, err, "the model is down")
	_, err = read(piece + "data: {\"error\":\"overloaded\"}\n\n" + done)
	assert.ErrorContains(t, err, "overloaded")
	_, err = read(piece + `data: {"statusUpdate":{"status":{"state":"TASK_STATE_FAILED"}}}` + "\n\n" + done)
	assert.ErrorContains(t, err, "as failed")
	_, err = read(piece + "event: answer\ndata: done\n\n")
	assert.ErrorContains(t, err, "the answer event")
	_, err = read(piece + "data: {\"error\":\"overl\n\n" + done)
	assert.ErrorContains(t, err, "is not JSON")
	_, err = read(piece + "data: [DONE]\n\n" + done)
	assert.NoError(t, err)
}
