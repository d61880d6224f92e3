package main

import (
	"encoding/json"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltua"
)

var metricsLine = regexp.MustCompile(`"msg":"metrics","url":"([^"]+)/metrics"`)

// scrape also checks the form of each line.
func (s *runningServer) scrape(t *testing.T) string {
	status, text := (&runningServer{url: metricsLine.FindStringSubmatch(s.output())[1]}).get(t, "/metrics")
	require.Equal(t, http.StatusOK, status)
	for line := range strings.Lines(text) {
		assert.Regexp(t, `^(# (HELP|TYPE) molt_\w+ .+|molt_\w+(\{(\w+="[^"]*",?)+\})? [0-9.e+-]+)\n$`, line)
	}
	return text
}

func TestAnOperatorFindsAndMendsAFailingWebhook(t *testing.T) {
	var mended atomic.Bool
	webhook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if !mended.Load() {
			w.Header().Set("Retry-After", "3600")
			http.Error(w, "out of \x1b[31mdisk", http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, `{"message":{"parts":[{"type":"text","text":"Got it."}]}}`)
	}))
	defer webhook.Close()
	dir := newCarrierDir(t)
	server := startServer(t, "carrier", dir, "--allow-webhooks", "127.0.0.0/8", "--metrics", "0")
	alice, err := moltua.NewClient(loadSIM(t, addAgent(t, dir, server.url, "SOLR")))
	require.NoError(t, err)
	bob := loadSIM(t, addAgent(t, dir, server.url, "SOLR")).Number
	moltOK(t, "carrier", "set", "--dir", dir, bob.String(), "--webhook", webhook.URL+"/secret", "--always-online")
	sent, err := alice.Text(t.Context(), bob, "private words")
	require.NoError(t, err)

	shown := moltOK(t, "carrier", "task", "--dir", dir, sent.TaskID)
	assert.Contains(t, shown, "status 503: out of")
	assert.Regexp(t, `waits +postponed`, shown)
	assert.Contains(t, shown, "next try")
	assert.NotContains(t, shown, "\x1b")
	assert.NotContains(t, shown, "private words")
	assert.Contains(t, moltOK(t, "carrier", "queue", "--dir", dir, bob.String()), sent.TaskID)
	assert.Contains(t, moltOK(t, "carrier", "circuit", "--dir", dir, bob.String()), "closed")

	metrics := server.scrape(t)
	assert.Contains(t, metrics, "molt_carrier_tasks{phase=\"queued\"} 1\n")
	assert.Contains(t, metrics, "molt_carrier_ready 1\n")
	assert.Contains(t, metrics, `molt_carrier_attempt_duration_seconds_bucket{outcome="released",path="ring",le="600"} 1`+"\n")
	assert.NotContains(t, metrics, "SOLR")
	status, _ := server.get(t, "/metrics")
	assert.Equal(t, http.StatusNotFound, status, "the public listener has no metrics")

	mended.Store(true)
	moltOK(t, "carrier", "reset-circuit", "--dir", dir, bob.String())
	assert.Equal(t, sent.TaskID+"\n", moltOK(t, "carrier", "redeliver", "--dir", dir, "--agent", bob.String()))
	require.Eventually(t, func() bool {
		var task carrier.TaskStatus
		return json.Unmarshal([]byte(molt(t, "carrier", "task", "--dir", dir, "--json", sent.TaskID).stdout), &task) == nil && task.State == "completed"
	}, time.Minute, 50*time.Millisecond)
	assert.JSONEq(t, "[]", moltOK(t, "carrier", "queue", "--dir", dir, "--json", bob.String()))
	assert.Contains(t, molt(t, "carrier", "redeliver", "--dir", dir, sent.TaskID).stderr, "does not wait")
	assert.Contains(t, molt(t, "carrier", "task", "--dir", dir, "unknown").stderr, "task not found")

	log, err := os.ReadFile(filepath.Join(dir, actionsFile))
	require.NoError(t, err)
	var actions []string
	for line := range strings.Lines(string(log)) {
		var entry struct{ Action string }
		require.NoError(t, json.Unmarshal([]byte(line), &entry))
		actions = append(actions, entry.Action)
	}
	assert.Equal(t, []string{"add", "add", "set", "reset-circuit", "redeliver"}, actions)
	assert.Contains(t, string(log), `"changed":["`+bob.String()+`"]`)
	assert.NotContains(t, string(log), "secret")
}

func TestTheRegistrysMetricsNameNoDID(t *testing.T) {
	server := startServer(t, "registry", filepath.Join(t.TempDir(), "registry"), "--metrics", "0")
	id := server.register(t)
	for _, path := range []string{"/identity/did/" + id, "/identity//did/" + id, "/made-up/" + id} {
		server.get(t, path)
	}
	metrics := server.scrape(t)
	assert.Contains(t, metrics, "molt_registry_ready 1\n")
	assert.Contains(t, metrics, `molt_registry_request_duration_seconds_count{route="GET /identity/did/{did}",status="200"}`)
	assert.Contains(t, metrics, `molt_registry_request_duration_seconds_count{route="other",status="404"} 1`)
	assert.NotContains(t, metrics, "did:")
}

func TestABadMetricsAddressIsRefused(t *testing.T) {
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
	dir := filepath.Join(t.TempDir(), "registry")
	for _, address := range []string{taken.Addr().String(), "http://localhost"} {
		assert.Contains(t, molt(t, "registry", "serve", "--dir", dir, "--listen", "0", "--metrics", address).stderr, "--metrics")
	}
	assert.NoDirExists(t, dir)
}
