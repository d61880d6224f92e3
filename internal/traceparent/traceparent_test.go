package traceparent_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/internal/traceparent"
)

const valid = "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01"

func TestClean(t *testing.T) {
	assert.Equal(t, valid, traceparent.Clean(valid))
	for _, bad := range []string{valid + "\n", " " + valid, valid[1:], strings.ToUpper(valid), "ff" + valid[2:]} {
		assert.Empty(t, traceparent.Clean(bad), bad)
	}
}

func FuzzClean(f *testing.F) {
	f.Add(valid)
	f.Fuzz(func(t *testing.T, value string) {
		if clean := traceparent.Clean(value); clean != "" {
			assert.Len(t, clean, len(valid))
			assert.Empty(t, strings.Trim(clean, "0123456789abcdef-"))
		}
	})
}
