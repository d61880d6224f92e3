package statekey

import (
	"crypto/sha256"
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestKeysAreStableAndUnambiguous(t *testing.T) {
	assert.Equal(t, fmt.Sprintf("%x", sha256.Sum256([]byte("2:ab1:c"))), Of("ab", "c"))
	assert.NotEqual(t, Of("ab", "c"), Of("a", "bc"))
}
