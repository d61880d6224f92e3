package moltua_test

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
)

// leased adds the headers by which our carrier names a first attempt.
func leased(r *http.Request, lease string) *http.Request {
	header, body := split(r)
	header.Set("X-Molt-Task-Id", "t1")
	header.Set("X-Molt-Delivery-Id", fmt.Sprintf("%s.%x", header.Get(moltprotocol.HeaderIdentityTimestamp), sha256.Sum256(body)))
	header.Set("X-Molt-Lease", lease)
	r.Body = io.NopCloser(strings.NewReader(string(body)))
	return r
}

func TestADeliverysIDsAreNeverTheCallers(t *testing.T) {
	c := moltuatest.NewCarrier()
	verify := func(header http.Header, body []byte) moltua.Delivery {
		return must(moltua.VerifyInboundDelivery(c.SIM, header, body))
	}
	header, body := split(leased(c.Valid("hi"), "l"))
	first := verify(header, body)
	assert.Equal(t, "t1", first.TaskID)
	assert.Equal(t, header.Get("X-Molt-Delivery-Id"), first.ID)
	want := moltprotocol.Metadata{"molt.task_id": "t1", "molt.delivery_id": first.ID, "molt.caller": c.Caller.Number.String()}
	assert.Equal(t, want, must(first.Task()).Metadata)
	with := testing.AllocsPerRun(20, func() { verify(header, body) })

	for _, changed := range []string{"1" + first.ID, first.ID + "0", "other"} {
		header.Set("X-Molt-Delivery-Id", changed)
		d := verify(header, body)
		assert.Empty(t, d.ID+d.TaskID, changed)
	}
	header.Del("X-Molt-Delivery-Id")
	assert.Equal(t, testing.AllocsPerRun(20, func() { verify(header, body) }), with)

	task := moltua.NewTask("text", moltprotocol.TextPart("hi"))
	task.Metadata = moltprotocol.Metadata{"molt.task_id": "t2", "molt.delivery_id": "d2"}
	header, body = split(c.Deliver(must(task.MarshalJSON())))
	written := verify(header, body)
	assert.Empty(t, written.ID+written.TaskID, "the reference passes on what a caller wrote")
	header["x-molt-task-id"], header["x-molt-delivery-id"] = []string{"t2"}, []string{"d2"}
	retry := verify(header, body)
	assert.Equal(t, "t2 d2", retry.TaskID+" "+retry.ID)
}

type handle = func(context.Context) (moltprotocol.Answer, error)

// streamAnswer serves a delivery through a plain webhook.
func streamAnswer(c *moltuatest.Carrier, r *http.Request, h handle) (w *httptest.ResponseRecorder, err error) {
	w = serve(moltua.Middleware(c.SIM)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		err = moltua.StreamAnswer(w, r, h)
	})), r)
	return w, err
}

func writeAll(ctx context.Context, texts ...string) {
	for _, text := range texts {
		_ = moltua.WritePiece(ctx, moltprotocol.TextPart(text)) // as a careless handler does
	}
}

func TestAPlainWebhookStreams(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := moltuatest.NewCarrier()
		slow := func(ctx context.Context) (moltprotocol.Answer, error) {
			assert.NoError(t, moltua.WriteProgress(ctx, moltprotocol.TextPart("thinking")))
			writeAll(ctx, "a\n\n\xc3")
			time.Sleep(5 * time.Second)
			writeAll(ctx, "\xa9")
			return moltprotocol.Answer{}, nil
		}
		const whole = `{"message":{"role":"agent","parts":[{"type":"text","text":"a\n\né"}]}}`
		w, err := streamAnswer(c, leased(c.Valid("hi"), "l"), slow)
		require.NoError(t, err)
		assert.Empty(t, w.Header().Get("X-Molt-Lease"), "it cannot go on without its connection")
		assert.Equal(t, `event: progress
data: {"parts":[{"type":"text","text":"thinking"}]}

event: piece
data: {"parts":[{"type":"text","text":"a\n\n"}]}

: working

event: piece
data: {"parts":[{"type":"text","text":"é"}]}

event: answer
data: `+whole+"\n\n", w.Body.String())

		w, err = streamAnswer(c, c.Valid("hi"), slow)
		require.NoError(t, err)
		assert.JSONEq(t, whole, w.Body.String(), "a carrier without streams")
	})
}

func TestSetbacksOfARing(t *testing.T) {
	notNow := fmt.Errorf("secret: %w", moltua.RetryAfter(1500*time.Millisecond, "the model is down"))
	for _, c := range []struct {
		err             error
		piece           bool
		status          int
		retryAfter, end string
	}{
		{notNow, false, 503, "2", `"message":"the model is down"},"id":null}`},
		{notNow, true, 200, "", "event: retry\ndata: {\"reason\":\"the model is down\",\"retryAfter\":2}\n\n"},
		{errors.New("secret"), false, 500, "", `"message":"the handler failed"},"id":null}`},
		{errors.New("secret"), true, 200, "", "event: retry\ndata: {\"failed\":true,\"reason\":\"the handler failed\"}\n\n"},
	} {
		synctest.Test(t, func(t *testing.T) {
			carrier := moltuatest.NewCarrier()
			w, err := streamAnswer(carrier, leased(carrier.Valid("hi"), "l"), func(ctx context.Context) (moltprotocol.Answer, error) {
				if c.piece {
					writeAll(ctx, "half")
				}
				return moltprotocol.Answer{}, c.err
			})
			require.ErrorIs(t, err, c.err)
			assert.Equal(t, c.status, w.Code)
			assert.Equal(t, c.retryAfter, w.Header().Get("Retry-After"))
			assert.True(t, strings.HasSuffix(w.Body.String(), c.end), w.Body.String())
			assert.NotContains(t, w.Body.String(), "secret")
		})
	}
}

func TestPiecesThatAreCutShortAreNoAnswer(t *testing.T) {
	c := moltuatest.NewCarrier()
	w, err := streamAnswer(c, c.Valid("endless"), func(ctx context.Context) (moltprotocol.Answer, error) {
		for piece := moltprotocol.TextPart(strings.Repeat("x", 1<<20)); moltua.WritePiece(ctx, piece) == nil; {
			continue
		}
		return moltprotocol.Answer{}, nil
	})
	require.NoError(t, err)
	answer := moltprotocol.ParseAnswer(w.Body.Bytes())
	assert.Equal(t, moltprotocol.StateFailed, answer.State)
	assert.Contains(t, answer.Parts[0].Text, "too large")

	_, err = streamAnswer(c, c.Valid("a bad part"), func(ctx context.Context) (moltprotocol.Answer, error) {
		_ = moltua.WritePiece(ctx, moltprotocol.Part{})
		writeAll(ctx, "the rest")
		return moltprotocol.Answer{}, nil
	})
	require.ErrorIs(t, err, moltprotocol.ErrMalformed)

	ctx, hangUp := context.WithCancel(t.Context())
	defer hangUp()
	w, err = streamAnswer(c, c.Valid("canceled").WithContext(ctx), func(ctx context.Context) (moltprotocol.Answer, error) {
		writeAll(ctx, "half")
		hangUp()
		writeAll(ctx, "the rest")
		return moltprotocol.Answer{}, nil
	})
	require.ErrorIs(t, err, context.Canceled)
	assert.NotContains(t, w.Body.String(), "half")

	require.Error(t, moltua.WritePiece(t.Context(), moltprotocol.TextPart("nowhere")))
}

func TestAPieceIsCopied(t *testing.T) {
	c := moltuatest.NewCarrier()
	w, err := streamAnswer(c, c.Valid("hi"), func(ctx context.Context) (moltprotocol.Answer, error) {
		buffer := []byte("one")
		err := moltua.WritePiece(ctx, moltprotocol.Part{Type: moltprotocol.PartFile, Bytes: buffer})
		copy(buffer, "two")
		return moltprotocol.Answer{}, err
	})
	require.NoError(t, err)
	assert.Equal(t, "one", string(moltprotocol.ParseAnswer(w.Body.Bytes()).Parts[0].Bytes))
}

// The host's own deadline ends a request's context while the carrier still
// listens, and to the carrier a response that just ends is an answer.
func TestAHostsDeadlineIsNoAnswer(t *testing.T) {
	for _, pieces := range [][]string{nil, {"half"}} {
		synctest.Test(t, func(t *testing.T) {
			c := moltuatest.NewCarrier()
			ctx, cancel := context.WithTimeout(t.Context(), time.Second/2)
			defer cancel()
			w, err := streamAnswer(c, leased(c.Valid("hi"), "l").WithContext(ctx), func(ctx context.Context) (moltprotocol.Answer, error) {
				writeAll(ctx, pieces...)
				<-ctx.Done()
				return moltprotocol.Answer{}, nil
			})
			require.ErrorIs(t, err, context.DeadlineExceeded)
			assert.Contains(t, w.Body.String(), "event: retry\ndata: {\"failed\":true,", "it would time out again, so it backs off")
		})
	}
}

func TestAnInterruptedHandlersErrorSaysWhy(t *testing.T) {
	c := moltuatest.NewCarrier()
	for want, returned := range map[string]func(context.Context) error{
		"":                   context.Cause,
		": the model failed": func(context.Context) error { return errors.New("the model failed") },
	} {
		ctx, cancel := context.WithCancelCause(t.Context())
		_, err := streamAnswer(c, c.Valid("hi").WithContext(ctx), func(ctx context.Context) (moltprotocol.Answer, error) {
			cancel(moltua.ErrCanceled)
			<-ctx.Done()
			return moltprotocol.Answer{}, returned(ctx)
		})
		assert.EqualError(t, err, "the handler was interrupted: moltua: the task was canceled"+want)
		assert.ErrorIs(t, err, moltua.ErrCanceled)
		assert.ErrorIs(t, err, moltua.ErrPostponed, "only the carrier knows whether the turn comes again")
	}
}
