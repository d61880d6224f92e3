package domain_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/internal/domain"
)

func TestCheck(t *testing.T) {
	for _, name := range []string{"carrier-59.Example", "localhost:3000"} {
		assert.NoError(t, domain.Check(name))
	}
	for _, name := range []string{"", "a\nb", "a b", "a/b", "a@b", "é.example", strings.Repeat("a", 261)} {
		assert.Error(t, domain.Check(name), name)
	}
}
