package main

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/flagscore"
	"github.com/molt-go/molt/registry"
)

func TestRegistryServeSettlesFlags(t *testing.T) {
	told := make(chan []byte, 1)
	mux := http.NewServeMux()
	mux.HandleFunc("GET /markets/7", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `{"id":"7","closed":true,"umaResolutionStatus":"resolved",`+
			`"outcomes":"[\"Yes\",\"No\"]","outcomePrices":"[\"1\",\"0\"]","closedTime":"2025-06-25 19:00:20+00"}`)
	})
	mux.HandleFunc("POST /hook", func(_ http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		told <- body
	})
	peers := httptest.NewServer(mux)
	defer peers.Close()

	dir := t.TempDir()
	flags := []string{"--polymarket-url", peers.URL, "--flag-webhook", peers.URL + "/hook", "--interval", "20ms"}
	server := startServer(t, "registry", dir, flags...)
	key, err := os.ReadFile(filepath.Join(dir, "reporter.key"))
	require.NoError(t, err)
	call := func(method, path string, request, answer any) error {
		client, err := registry.NewClient(registry.ClientConfig{URL: server.url, AdminKey: strings.TrimSpace(string(key))})
		require.NoError(t, err)
		return client.Call(t.Context(), method, path, request, answer)
	}
	flag := flagscore.Flag{ID: "f", MarketID: "7", FlaggedAt: time.Date(2025, 6, 1, 0, 0, 0, 0, time.UTC), Signals: []string{"side:Yes"}}
	require.NoError(t, call(http.MethodPost, "/guard/api/flags", flag, nil))

	var notice struct {
		Flag    flagscore.Flag
		Outcome flagscore.Outcome
	}
	select {
	case body := <-told:
		require.NoError(t, json.Unmarshal(body, &notice))
	case <-time.After(time.Minute):
		t.Fatal(server.output())
	}
	assert.Equal(t, flag, notice.Flag)
	assert.Equal(t, flagscore.Confirmed, notice.Outcome.Verdict)

	server.stop()
	server = startServer(t, "registry", dir, "--anchor-flagscore", "--organization", "Example AG", "--interval", "20ms")
	require.Eventually(t, func() bool {
		log, _ := os.ReadFile(filepath.Join(dir, "anchors.log"))
		return strings.Contains(string(log), "MolTrust/FlagScore/1")
	}, time.Minute, 20*time.Millisecond)
	var card struct {
		Provider map[string]string `json:"provider"`
	}
	require.NoError(t, call(http.MethodGet, "/.well-known/agent-card.json", nil, &card))
	assert.Equal(t, "Example AG", card.Provider["organization"])
}

func TestFlagWebhookFailures(t *testing.T) {
	now := time.Now()
	flag := flagscore.Flag{ID: "f", MarketID: "7", FlaggedAt: now}
	outcome := flagscore.Outcome{FlagID: "f", MarketID: "7", ResolvedAt: now, Verdict: flagscore.Confirmed}
	for want, handler := range map[string]http.HandlerFunc{
		"answered 404": http.NotFound,
		"answered 302": func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/login", http.StatusFound) },
		"EOF":          func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
	} {
		hook := httptest.NewServer(handler)
		err := postConfirmedFlag(t.Context(), hook.URL+"/secret-token", flag, outcome)
		hook.Close()
		require.ErrorContains(t, err, want)
		assert.NotContains(t, err.Error(), "secret-token")
	}
}
