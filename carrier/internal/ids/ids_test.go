package ids

import (
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/internal/testenv"
)

func TestMain(m *testing.M) { testenv.Main(m) }

func TestKeyKeepsPartsApart(t *testing.T) {
	assert.NotEqual(t, Key("ab", "c"), Key("a", "bc"))
}

func TestIDsSortInTheOrderTheyWereMade(t *testing.T) {
	var source Source
	now := time.Now()
	first, second := source.New(now), source.New(now.Add(-time.Hour))
	assert.Less(t, Before(now), first)
	assert.Less(t, first, second)
	assert.True(t, Valid(second))
}
