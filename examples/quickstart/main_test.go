package main

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestQuickstart(t *testing.T) {
	var out strings.Builder
	run(&out)
	assert.Regexp(t, `^chain verified: SOLR-\S+, registered by carrier.example, certified by root.example
true delivery: +200 accepted: hello SOLR-\S+, attestation A
forged delivery: +401 refused: .*bad signature
replayed delivery: 409 refused: .*replayed
$`, out.String())
}
