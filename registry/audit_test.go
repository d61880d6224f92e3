package registry_test

import (
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/registry"
)

func TestOperatorActionsAndWrongKeysAreLogged(t *testing.T) {
	file := must(os.Create(filepath.Join(t.TempDir(), "log")))(t)
	t.Cleanup(func() { _ = file.Close() })
	w := newWorld(t, func(c *registry.Config) { c.Logger = slog.New(slog.NewTextHandler(file, nil)) })
	logged := func() string { return string(must(os.ReadFile(file.Name()))(t)) }

	subject := w.agent()
	assert.Empty(t, logged(), "an agent is no operator")

	w.violate(subject.DID())
	assert.Contains(t, logged(), `msg="operator action" action="POST /violation/record"`)
	assert.Contains(t, logged(), subject.DID())
	assert.NotContains(t, logged(), "wrong admin key")

	_, status, _ := w.raw(http.MethodPost, "/swarm/seed", strings.NewReader("{}"), "X-Admin-Key", "a mistyped admin key")
	assert.Equal(t, http.StatusUnauthorized, status)
	assert.Contains(t, logged(), `level=WARN msg="wrong admin key" route="POST /swarm/seed" peer=127.0.0.1`)

	w.raw(http.MethodPost, "/vc/ipr/submit", strings.NewReader("{}"), "Authorization", "Basic ZmFsY286d3Jvbmc=")
	assert.Contains(t, logged(), `msg="wrong admin key" route="POST /vc/ipr/submit"`)

	assert.Equal(t, 1, strings.Count(logged(), "operator action"))
	assert.NotContains(t, logged(), "mistyped")
	assert.NotContains(t, logged(), adminKey)
}
