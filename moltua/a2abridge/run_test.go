package a2abridge

import (
	"encoding/json"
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
