package main

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestListenIsLoopbackUnlessTold(t *testing.T) {
	for _, address := range []string{"0", ":0", "127.0.0.1:0"} {
		ln, err := listen(address)
		require.NoError(t, err)
		assert.True(t, netip.MustParseAddrPort(ln.Addr().String()).Addr().IsLoopback(), address)
		require.NoError(t, ln.Close())
	}
	for _, address := range []string{"", "localhost", "http://localhost:1", ":70000"} {
		_, err := listen(address)
		assert.ErrorAs(t, err, new(usageError), address)
	}
}

func TestServeFinishesRequestsUnderWay(t *testing.T) {
	ln, err := listen("0")
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	stopping, done := make(chan struct{}), make(chan error)
	s := service{
		logger: slog.New(slog.DiscardHandler),
		handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			cancel()
			<-stopping
			_, _ = io.WriteString(w, "finished")
		}),
		background: func(ctx context.Context) error {
			<-ctx.Done()
			close(stopping)
			return ctx.Err()
		},
	}
	go func() { done <- s.serve(ctx, ln) }()
	resp, err := http.Get("http://" + ln.Addr().String())
	require.NoError(t, err)
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	require.NoError(t, err)
	assert.Equal(t, "finished", string(body))
	assert.NoError(t, <-done)
}

func TestServeReportsFaults(t *testing.T) {
	failure := errors.New("secret detail")
	fail := func(context.Context) error { return failure }
	s := service{logger: slog.New(slog.DiscardHandler), health: fail, background: fail}
	w := httptest.NewRecorder()
	s.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/health", nil))
	assert.Equal(t, http.StatusServiceUnavailable, w.Code)
	assert.JSONEq(t, `{"status":"unavailable"}`, w.Body.String())

	ln, err := listen("0")
	require.NoError(t, err)
	assert.ErrorIs(t, s.serve(t.Context(), ln), failure)
}

func TestOpenDB(t *testing.T) {
	path := filepath.Join(t.TempDir(), "a b#%20é.db")
	db, err := openDB("sqlite:" + path)
	require.NoError(t, err)
	defer db.Close()
	_, err = db.Exec(`CREATE TABLE t (a)`)
	require.NoError(t, err)
	info, err := os.Stat(path)
	require.NoError(t, err)
	assert.Positive(t, info.Size())
	if runtime.GOOS != "windows" {
		assert.EqualValues(t, 0o600, info.Mode().Perm())
	}

	for _, address := range []string{"mysql://u:hunter2@h/d", "postgres://u:hunter2@h:x/d", "sqlite:"} {
		_, err := openDB(address)
		require.ErrorAs(t, err, new(usageError))
		assert.NotContains(t, err.Error(), "hunter2")
	}
}
