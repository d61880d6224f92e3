package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
)

// The manual maps each point of §16.1 to functions and tests, which have to exist.
func TestLayerAConformanceMap(t *testing.T) {
	docs := filepath.Join(testenv.Root(t), "docs")
	page, err := os.ReadFile(filepath.Join(docs, "credentials.md"))
	require.NoError(t, err)
	rows := regexp.MustCompile(`(?m)^\| \d+ \|.*$`).FindAllString(string(page), -1)
	require.Len(t, rows, 13)
	link := regexp.MustCompile("\\[`(\\w+)`\\]\\(([^)]+)\\)")
	for _, row := range rows {
		assert.Contains(t, row, "[`Test")
		for _, m := range link.FindAllStringSubmatch(row, -1) {
			source, err := os.ReadFile(filepath.Join(docs, m[2]))
			require.NoError(t, err)
			declared := regexp.MustCompile(`(?m)^func (\([^)]*\) )?` + m[1] + `\(`).Match(source)
			assert.True(t, declared, "%s does not declare %s", m[2], m[1])
		}
	}
}
