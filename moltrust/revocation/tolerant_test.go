package revocation_test

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/revocation"
)

// flaky is a tolerant source over one whose answer a test sets. It starts out down.
type flaky struct {
	*revocation.Tolerant
	state, asked, alarms atomic.Int32
	log                  bytes.Buffer
}

func newFlaky(t *testing.T) *flaky {
	f := new(flaky)
	var err error
	f.Tolerant, err = revocation.NewTolerant(revocation.TolerantConfig{
		Source: revocation.SourceFunc(func(context.Context, revocation.Ref) (revocation.Status, error) {
			f.asked.Add(1)
			return revocation.Status{State: revocation.State(f.state.Load())}, nil
		}),
		Logger:    slog.New(slog.NewTextHandler(&f.log, nil)),
		OnRevoked: func(revocation.Ref, revocation.Status) { f.alarms.Add(1) },
	})
	require.NoError(t, err)
	return f
}

// runFor runs the source for a while on the test's own clock.
func (f *flaky) runFor(t *testing.T, d time.Duration) {
	ctx, cancel := context.WithTimeout(t.Context(), d)
	defer cancel()
	assert.ErrorIs(t, f.Run(ctx), context.DeadlineExceeded)
}

func TestTolerantLogsAndChecksAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFlaky(t)
		assert.Equal(t, revocation.Tolerated, stateOf(t, f, at("")))
		assert.Contains(t, f.log.String(), `level=WARN msg="accepted a credential whose revocation status is unreachable" id=c1`)
		f.runFor(t, 10*time.Minute)
		assert.Equal(t, revocation.Tolerated, stateOf(t, f, at("")), "nothing is overdue")

		f.state.Store(int32(revocation.Revoked))
		f.runFor(t, 59*time.Second)
		assert.EqualValues(t, 1, f.alarms.Load())
		assert.Contains(t, f.log.String(), "a tolerated credential is revoked")

		f.state.Store(int32(revocation.Unreachable))
		assert.Equal(t, revocation.Revoked, stateOf(t, f, at("")), "an outage does not bring it back")
	})
}

func TestTolerantStopsAsking(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for state, want := range map[revocation.State]string{revocation.Good: "is not revoked", revocation.Unreachable: "gave up"} {
			f := newFlaky(t)
			assert.Equal(t, revocation.Tolerated, stateOf(t, f, at("")))
			f.state.Store(int32(state))
			f.runFor(t, 25*time.Hour)
			assert.Contains(t, f.log.String(), want)
			asked := f.asked.Load()
			f.runFor(t, time.Hour)
			assert.Equal(t, asked, f.asked.Load())
			assert.Zero(t, f.alarms.Load())
		}
	})
}

func TestTolerantFailsClosed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFlaky(t)
		for i := range 1024 {
			require.Equal(t, revocation.Tolerated, stateOf(t, f, revocation.Ref{ID: strconv.Itoa(i)}))
		}
		assert.Equal(t, revocation.Unreachable, stateOf(t, f, revocation.Ref{ID: "one more"}), "too many of one issuer")
		assert.Equal(t, revocation.Tolerated, stateOf(t, f, at("")), "another issuer has room")

		known := revocation.Ref{ID: "0"}
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		_, err := f.Status(gone, known)
		assert.Error(t, err, "hanging up is no outage")

		assert.Equal(t, revocation.Tolerated, stateOf(t, f, known))
		time.Sleep(61 * time.Second)
		_, err = f.Status(t.Context(), known)
		assert.ErrorContains(t, err, "is Run running?")
	})

	forged := answering(0, errors.New("forged"))
	tolerant, err := revocation.NewTolerant(revocation.TolerantConfig{Source: forged, Logger: slog.New(slog.DiscardHandler)})
	require.NoError(t, err)
	assert.Equal(t, revocation.Unreachable, stateOf(t, tolerant, at("")))
	_, err = revocation.NewTolerant(revocation.TolerantConfig{Source: forged})
	assert.ErrorContains(t, err, "Logger")
	assert.Error(t, new(revocation.Tolerant).Run(t.Context()))
}

func TestAnOutageDoesNotBringARevokedIssuerBack(t *testing.T) {
	f := newFlaky(t)
	f.state.Store(int32(revocation.Revoked))
	require.Equal(t, revocation.Revoked, stateOf(t, f, revocation.Ref{Issuer: at("").Issuer}))
	f.state.Store(int32(revocation.Unreachable))
	assert.Equal(t, revocation.Revoked, stateOf(t, f, at("")))
	assert.Equal(t, revocation.Tolerated, stateOf(t, f, revocation.Ref{ID: "c1", Issuer: "did:a:other"}))
}

func TestTolerantAsksAboutAllInTimeWhileTheSourceHangs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var hangs atomic.Bool
		var asked [1024]atomic.Bool
		tolerant, err := revocation.NewTolerant(revocation.TolerantConfig{
			Logger: slog.New(slog.DiscardHandler),
			Source: revocation.SourceFunc(func(_ context.Context, ref revocation.Ref) (revocation.Status, error) {
				if hangs.Load() {
					asked[ref.Index].Store(true)
					time.Sleep(10 * time.Second) // the client's timeout
				}
				return revocation.Status{}, nil
			}),
		})
		require.NoError(t, err)
		for i := range asked {
			require.Equal(t, revocation.Tolerated, stateOf(t, tolerant, revocation.Ref{Location: revocation.Location{Index: i}}))
		}
		hangs.Store(true)
		(&flaky{Tolerant: tolerant}).runFor(t, time.Minute)
		for i := range asked {
			require.True(t, asked[i].Load(), i)
		}
		assert.Equal(t, revocation.Tolerated, stateOf(t, tolerant, revocation.Ref{}), "nothing is overdue")
	})
}

// Any issuer chooses its own endpoint, and revocations are remembered for good.
func TestALongReasonIsNotKept(t *testing.T) {
	e := newEndpoint(t, `{"credentialId":"c1","revoked":true,"reason":"x`+strings.Repeat("é", 100_000)+`"}`)
	status, err := newClient(t, revocation.Config{AllowedNetworks: loopback()}).Status(t.Context(), at(e.URL))
	require.NoError(t, err)
	assert.Equal(t, revocation.Revoked, status.State)
	require.LessOrEqual(t, len(status.Reason), 256)
	assert.Equal(t, "x"+strings.Repeat("é", 63), string(status.Reason))
}

func TestOneIssuersRevocationsEndToleranceForItAlone(t *testing.T) {
	f := newFlaky(t)
	f.state.Store(int32(revocation.Revoked))
	for i := range 100_001 {
		_, _ = f.Status(t.Context(), revocation.Ref{ID: strconv.Itoa(i), Issuer: "did:a:rogue"})
	}
	f.state.Store(int32(revocation.Unreachable))
	assert.Equal(t, revocation.Unreachable, stateOf(t, f, revocation.Ref{ID: "100000", Issuer: "did:a:rogue"}))
	assert.Equal(t, revocation.Tolerated, stateOf(t, f, at("")))
}
