package main

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestBooking(t *testing.T) {
	var out strings.Builder
	run(t.Context(), &out)
	assert.Equal(t, []string{"allowed", "denied:limit_exceeded", "denied:holder_binding_mismatch", "denied:credential_revoked"},
		regexp.MustCompile(`allowed|denied:\w+`).FindAllString(out.String(), -1))
	scores := regexp.MustCompile(`signed and submitted; .* from (\d\d\.\d) to (\d\d\.\d)`).FindStringSubmatch(out.String())
	require.NotNil(t, scores, out.String())
	assert.Greater(t, scores[2], scores[1])
}
