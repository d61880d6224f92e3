package main

import (
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestMCPKeepsItsOutputForTheProtocol(t *testing.T) {
	got := molt(t, "mcp", "--sim", tempFile(t, "agent.json", "{}"))
	assert.Equal(t, 1, got.status)
	assert.Empty(t, got.stdout)
	assert.Contains(t, got.stderr, "agent.json")

	assert.Equal(t, 2, molt(t, "mcp", "--sim", "agent.json", "--wait", "0s").status)
}
