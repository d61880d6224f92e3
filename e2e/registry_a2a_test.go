package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/e2e/internal/testnpm"
	tr "github.com/molt-go/molt/e2e/internal/testregistry"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry"
)

func TestRegistryAnswersBothVersionsOfTheA2ASDK(t *testing.T) {
	ctx := t.Context()
	reg, url := embedRegistry(t, registry.Config{DB: testdb.Open(t, testdb.URL(t, testdb.SQLite))})
	id := tr.Register(t, reg.Client()).DID()
	require.NoError(t, reg.Client().SetBootstrapWeight(ctx, id, 70))
	operator := tr.Must(reg.Client().Operator(ctx))(t)

	type understood struct {
		Card struct {
			Skills          []any
			SecuritySchemes json.RawMessage
		}
		Result struct {
			Parts  []struct{ Data json.RawMessage }
			Status struct{ State string }
		}
	}
	send := func(minScore int) (answers [2]understood) {
		metadata := fmt.Sprintf(`{"moltrust_min_score": %d, "moltrust_requester_did": %q}`, minScore, id)
		lines := json.NewDecoder(bytes.NewReader(testnpm.Run(t, nil, "a2a/registry.mjs", url, id, metadata)))
		for i := range answers {
			require.NoError(t, lines.Decode(&answers[i]))
		}
		return answers
	}
	for _, got := range send(60) {
		assert.Len(t, got.Card.Skills, 5)
		assert.Contains(t, string(got.Card.SecuritySchemes), "X-MolTrust-DID")
		require.Len(t, got.Result.Parts, 2)
		verified := tr.Must(score.VerifyResponse(ctx, did.NewStatic(operator), operator.ID, id, got.Result.Parts[0].Data, time.Now()))(t)
		assert.Equal(t, 70.0, verified.Result.Score)
		assert.Contains(t, string(got.Result.Parts[1].Data), `"accepted":true`)
	}
	for _, got := range send(80) {
		assert.Contains(t, strings.ToLower(got.Result.Status.State), "rejected")
	}
}
