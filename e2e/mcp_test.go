package e2e

import (
	"encoding/json"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/e2e/internal/testbin"
	"github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testnpm"
)

func TestTheOfficialMCPClientSendsATask(t *testing.T) {
	c := testcarrier.Start(t, nil)
	bob := c.Enroll(t, carrier.Settings{Webhook: testcarrier.Webhook(t, testcarrier.Echo)})
	sim := filepath.Join(t.TempDir(), "alice.json")
	require.NoError(t, c.Enroll(t, carrier.Settings{}).Save(sim))

	arguments := fmt.Sprintf(`{"to":%q,"text":"hello"}`, bob.Number)
	printed := testnpm.Run(t, nil, "mcp/stdio.mjs", "send", arguments, testbin.Path(t), "mcp", "--sim", sim)
	var got struct {
		Tools  []string
		Result struct {
			StructuredContent struct {
				State     string
				Untrusted struct{ Text string }
			}
		}
	}
	require.NoError(t, json.Unmarshal(printed, &got))
	assert.ElementsMatch(t, []string{"send", "wait", "cancel", "card", "inbox", "reply"}, got.Tools)
	assert.Equal(t, "completed", got.Result.StructuredContent.State, "%s", printed)
	assert.Equal(t, "echo: hello", got.Result.StructuredContent.Untrusted.Text)
}
