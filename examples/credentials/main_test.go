package main

import (
	"encoding/json"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/moltrust/artifact"
)

func TestRun(t *testing.T) {
	var out strings.Builder
	require.NoError(t, run(t.Context(), &out))
	assert.Equal(t, `1. identity: the caller holds the key of its DID
2. authorization: the traveler lets it transact in moltrust/travel
3. history: the registry signs a score of 72.5, grade B
4. interaction: the hotel reserves a room for 450
5. proof: both have signed, and the score is now 73.0
after revocation: the next booking is refused
`, out.String())
}

func TestTheHotelEnforcesTheLimit(t *testing.T) {
	w, err := newWorld(t.Context())
	require.NoError(t, err)
	credential, err := artifact.IssueAuthorization(w.traveler, artifact.Authorization{
		Subject: w.agent.DID(), Actions: []string{artifact.ActionAll}, Vertical: travel,
		Constraints: json.RawMessage(`{"maxTransactionValue": 2000}`), ExpiresAt: time.Now().Add(time.Hour),
	})
	require.NoError(t, err)
	assert.NoError(t, w.admit(t.Context(), io.Discard, credential, 2000))
	assert.ErrorContains(t, w.admit(t.Context(), io.Discard, credential, 2001), "does not allow")
}
