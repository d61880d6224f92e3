package a2abridge

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/a2a"
)

func TestALongListOfSkillsIsCutToFit(t *testing.T) {
	offered := slices.Repeat([]a2a.Skill{{Description: "no id"}, {Name: "book", Description: strings.Repeat("é", 5000)}}, 100)
	skills := cardSkills(offered)
	require.Len(t, skills, 15)
	assert.Equal(t, "book", skills[0].ID)
	body, err := json.Marshal(map[string]any{"skills": skills})
	require.NoError(t, err)
	assert.LessOrEqual(t, len(body), 32<<10)
}

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) {
	f(p)
	return len(p), nil
}

func TestAnUnreadCardIsLoggedWithItsURL(t *testing.T) {
	for name, c := range map[string]struct {
		answer   http.HandlerFunc
		wrongURL bool
	}{
		"not found": {http.NotFound, true},
		"POST only": {raw(http.StatusMethodNotAllowed, ""), true},
		"JSON-RPC":  {rpcError(-32600, "Invalid request"), true},
		"a page":    {raw(http.StatusOK, "<html>"), true},
		"down":      {raw(http.StatusServiceUnavailable, ""), false},
	} {
		t.Run(name, func(t *testing.T) {
			server := httptest.NewServer(c.answer)
			defer server.Close()
			ctx, stop := context.WithCancel(t.Context())
			defer stop()
			var line string
			logger := slog.New(slog.NewTextHandler(writerFunc(func(p []byte) {
				line = string(p)
				stop()
			}), nil))
			b, err := New(Config{URL: server.URL + "/a2a/jsonrpc?key=secret", Logger: logger})
			require.NoError(t, err)
			b.publishSkills(ctx, nil)

			assert.Contains(t, line, "no task can be passed on")
			assert.Contains(t, line, server.URL+"/a2a/jsonrpc/.well-known/agent-card.json")
			assert.Equal(t, c.wrongURL, strings.Contains(line, "base URL"), line)
			assert.NotContains(t, line, "secret")
		})
	}
}
