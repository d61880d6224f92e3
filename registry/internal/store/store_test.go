package store

import (
	"context"
	"database/sql"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	_ "modernc.org/sqlite"

	"github.com/molt-go/molt/internal/sqldb"
)

func newPool(t *testing.T) *sql.DB {
	pool, err := sql.Open("sqlite", filepath.Join(t.TempDir(), "registry.db"))
	require.NoError(t, err)
	t.Cleanup(func() { _ = pool.Close() })
	return pool
}

func TestEvidenceOfVersion1Migrates(t *testing.T) {
	ctx, pool := t.Context(), newPool(t)
	db, err := sqldb.Open(ctx, pool)
	require.NoError(t, err)
	require.NoError(t, db.Migrate(ctx, "registry", schemaV1))
	_, err = pool.Exec(`
		INSERT INTO registry_endorsements VALUES
			(4, 'superseded', 'a', 'b', 'x/y', 1, '', 1, 99, 10, FALSE, 'one'),
			(7, 'revoked', 'a', 'b', 'x/y', 1, '', 2, 99, 20, FALSE, 'two'),
			(9, 'standing', 'a', 'b', 'x/z', 1, '', 3, 99, 30, TRUE, 'three');
		INSERT INTO registry_proofs VALUES (5, 'proof', 'b', 'c', 'failed', TRUE, 1, 40, 'four');
		INSERT INTO registry_counts VALUES ('endorsements', 3);
		INSERT INTO registry_changes (did) VALUES ('b')`)
	require.NoError(t, err)

	s, err := Open(ctx, pool)
	require.NoError(t, err)
	latest, err := s.LatestEndorsements(ctx, []Endorsement{{Issuer: "a", Subject: "b"}})
	require.NoError(t, err)
	require.Len(t, latest, 2)
	assert.ElementsMatch(t, []string{"revoked", "standing"}, []string{latest[0].ID, latest[1].ID})
	for did, want := range map[string]int64{"a": 30, "b": 40, "c": 40} {
		signer, err := s.PeekSigner(ctx, did)
		require.NoError(t, err)
		assert.Equal(t, want, signer.LastNamed.UnixMicro(), did)
	}
	proofs, err := s.Proofs(ctx, "c", Everything)
	require.NoError(t, err)
	assert.Equal(t, []Record{{Seq: 5, ID: "proof", Subject: "b", ReceivedAt: Time{time.UnixMicro(40).UTC()}, Body: []byte("four")}}, proofs)

	// Another issuer may now use a stored id, and cursors and totals carry on.
	require.NoError(t, s.Write(ctx, func(w *Writer) error {
		e := Endorsement{ID: "standing", Issuer: "c", Subject: "b", ExpiresAt: Time{time.Now()}}
		return w.PutEndorsements(ctx, []*EndorsementRow{{Endorsement: e, Body: []byte("five")}})
	}))
	listed, err := s.EndorsementsOf(ctx, "b", Time{}, Everything)
	require.NoError(t, err)
	require.Len(t, listed, 2)
	assert.Equal(t, []int64{9, 10}, []int64{listed[0].Seq, listed[1].Seq})
	counts, err := s.Counts(ctx)
	require.NoError(t, err)
	assert.Equal(t, int64(4), counts["endorsements"])
}

func TestTheLogOfChanges(t *testing.T) {
	ctx := t.Context()
	s, err := Open(ctx, newPool(t))
	require.NoError(t, err)
	change := func(lane int, dids ...string) Position {
		s.lane = lane
		require.NoError(t, s.Write(ctx, func(w *Writer) error {
			w.touch(dids...)
			return nil
		}))
		p, err := s.Position(ctx)
		require.NoError(t, err)
		return p
	}
	between := func(from, to Position) []string {
		dids, complete, err := s.Changes(ctx, from, to)
		require.NoError(t, err)
		if !complete {
			return []string{"anyone"}
		}
		return dids
	}
	first := change(0, "a")
	change(lanes-1, "c", "b", "c")
	third := change(0, "d")
	assert.ElementsMatch(t, []string{"b", "c", "d"}, between(first, third))
	assert.Empty(t, between(third, third))
	assert.Equal(t, []string{"anyone"}, between(third, first), "the database was restored")

	_, err = s.db.Exec(ctx, `UPDATE registry_counts SET n = ? WHERE name = ?`, 2*keptChanges-1, countName(headCount, 0))
	require.NoError(t, err)
	change(0, "e")
	assert.Equal(t, []string{"anyone"}, between(first, third), "old entries are dropped")
}

// A query that scans would be quick in every other test, and slow for a large registry.
func TestTheBusyQueriesScanAndSortNothing(t *testing.T) {
	ctx := t.Context()
	s, err := Open(ctx, newPool(t))
	require.NoError(t, err)
	s.q = explaining{t, s.db}
	ignore := func(_ any, err error) { require.NoError(t, err) }
	ignore(s.RecentEvidence(ctx, "a", time.Now(), 100, nil))
	ignore(s.Agents(ctx, []string{"a"}))
	ignore(s.Revoked(ctx, []Credential{{"a", "b"}}))
	ignore(s.StoredEndorsements(ctx, []Credential{{"a", "b"}}))
	ignore(s.LatestEndorsements(ctx, []Endorsement{{}}))
	ignore(s.Reservations(ctx, []string{"a"}))
	ignore(s.StoredProofs(ctx, []ProofKey{{}}))
	ignore(s.OneSidedProofs(ctx, "a", "b", 1))
	ignore(s.EndorsementsOf(ctx, "a", Time{}, Everything))
	ignore(s.EndorsementsBy(ctx, "a", Time{}, Everything))
	ignore(s.Position(ctx))
	require.NoError(t, s.Purge(ctx, time.Now(), time.Now()))
}

// explaining checks the plan of each query.
type explaining struct {
	t *testing.T
	sqldb.Querier
}

func (e explaining) check(ctx context.Context, query string, args []any) {
	require.NoError(e.t, sqldb.Each(ctx, e.Querier, func(rows *sql.Rows) error {
		var step string
		err := rows.Scan(new(int), new(int), new(int), &step)
		assert.NotRegexp(e.t, `SCAN registry_|TEMP B-TREE`, step, query)
		return err
	}, "EXPLAIN QUERY PLAN "+query, args...))
}

func (e explaining) Query(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	e.check(ctx, query, args)
	return e.Querier.Query(ctx, query, args...)
}

func (e explaining) QueryRow(ctx context.Context, query string, args ...any) *sql.Row {
	e.check(ctx, query, args)
	return e.Querier.QueryRow(ctx, query, args...)
}
