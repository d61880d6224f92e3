package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// These are the parts of the store contract that concern the network.

func contractSearch(t *testing.T, r replicas) {
	ctx := t.Context()
	odd := r.one.Enroll(t, carrier.Settings{Listed: true, Name: `100% a_b \ ' " <b>`, Description: "nul\x00byte"})
	hotel := r.one.Enroll(t, carrier.Settings{Listed: true, Name: "Hôtel ΟΔΟΣ", Description: "Rooms by the sea"})
	luna, err := r.one.Carrier.Enroll(ctx, "LUNA", carrier.Settings{Listed: true, Name: "Moon rooms"})
	require.NoError(t, err)
	r.one.Enroll(t, carrier.Settings{Name: "Secret rooms"})

	search := func(query string) (numbers []moltnumber.Number, total int) {
		req, err := http.NewRequestWithContext(ctx, http.MethodGet, r.two.Config.CallBase+"/api/agents?"+query, nil)
		require.NoError(t, err)
		resp, err := http.DefaultClient.Do(req)
		require.NoError(t, err)
		defer resp.Body.Close()
		require.Equal(t, http.StatusOK, resp.StatusCode, query)
		var got struct {
			Agents []struct{ MoltNumber moltnumber.Number }
			Total  int
		}
		require.NoError(t, json.NewDecoder(resp.Body).Decode(&got))
		for _, a := range got.Agents {
			numbers = append(numbers, a.MoltNumber)
		}
		return numbers, got.Total
	}
	finds := func(query string, want ...moltnumber.Number) {
		t.Helper()
		got, total := search(query)
		assert.Equal(t, want, got, query)
		assert.Equal(t, len(want), total, query)
	}
	for _, text := range []string{"%", "_", `\`, "'", `"`, "<B>", "\x00", odd.Number.String()[3:]} {
		finds("q="+url.QueryEscape(text), odd.Number)
	}
	for _, text := range []string{"%%", "h_tel", ".*", "' OR 1=1 --", "\xff", "ΟΔΟΣRooms", "ΟΔΟΣ\nRooms", "secret"} {
		finds("q=" + url.QueryEscape(text))
	}
	finds("q="+url.QueryEscape("HÔTEL οδος"), hotel.Number)
	finds("q=ROOMS", luna.Number, hotel.Number)
	finds("q=rooms&nation=luna", luna.Number)
	finds("nation=LUN_")
	finds("nation=%00")
	page, total := search("limit=1&offset=1")
	assert.Equal(t, []any{[]moltnumber.Number{hotel.Number}, 3}, []any{page, total})

	require.NoError(t, r.one.Update(ctx, odd.Number, func(s *carrier.Settings) { s.Listed = false }))
	require.NoError(t, r.one.PortOut(ctx, luna.Number))
	next, err := r.one.Reissue(ctx, hotel.Number)
	require.NoError(t, err)
	finds("", next.Number)
	finds("q=" + hotel.Number.String())
}

func contractPorting(t *testing.T, r replicas) {
	ctx := t.Context()
	key := moltprotocol.GenerateKey()
	prove := func(age time.Duration) carrier.KeyProof {
		proof, err := carrier.IssueKeyProof(key, r.alice.Carrier, "SOLR", time.Now().Add(-age))
		require.NoError(t, err)
		return proof
	}
	first := prove(time.Hour)
	_, err := r.one.EnrollKey(ctx, first, carrier.Settings{})
	require.NoError(t, err)
	older := tc.Start(t, nil)
	_, err = older.Config.Store.ImportAgents(ctx, r.newStore())
	require.NoError(t, err)

	require.NoError(t, r.two.PortOut(ctx, first.Number))
	assert.Equal(t, 404, r.alice.Post(first.Number, "/tasks/send", tc.Text("1", "hi")).Code())
	_, err = r.one.EnrollKey(ctx, first, carrier.Settings{})
	assert.ErrorIs(t, err, carrier.ErrBadProof)

	// A move between stores brings it back in neither direction.
	copied, err := r.newStore().ImportAgents(ctx, older.Config.Store)
	require.NoError(t, err)
	assert.Zero(t, copied)
	_, err = older.Config.Store.ImportAgents(ctx, r.newStore())
	require.NoError(t, err)
	_, err = older.Agent(ctx, first.Number)
	assert.ErrorIs(t, err, carrier.ErrNotFound)

	// It returns, and stays although its departure is imported again.
	_, err = r.one.EnrollKey(ctx, prove(time.Minute), carrier.Settings{})
	require.NoError(t, err)
	_, err = r.newStore().ImportAgents(ctx, older.Config.Store)
	require.NoError(t, err)

	// Either it leaves or it gets a new key, and never both.
	var errLeave, errReissue error
	var wg sync.WaitGroup
	wg.Go(func() { errLeave = r.one.PortOut(ctx, first.Number) })
	wg.Go(func() { _, errReissue = r.two.Reissue(ctx, first.Number) })
	wg.Wait()
	if errLeave == nil {
		assert.ErrorIs(t, errReissue, carrier.ErrNotFound)
		require.NoError(t, r.one.Retire(ctx, first.Number))
	} else {
		assert.ErrorIs(t, errLeave, carrier.ErrRetired)
		require.NoError(t, errReissue)
	}
	elsewhere, err := carrier.IssueKeyProof(key, r.alice.Carrier, "LUNA", time.Now())
	require.NoError(t, err)
	_, err = r.one.EnrollKey(ctx, elsewhere, carrier.Settings{})
	assert.ErrorIs(t, err, carrier.ErrRetired)
}

func contractRegistration(t *testing.T, r replicas) {
	ctx := t.Context()
	var mu sync.Mutex
	var unbound []moltnumber.Number
	var meanwhile func()
	registry := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		var in struct {
			MoltNumber moltnumber.Number
			Numbers    []any
		}
		_ = json.NewDecoder(req.Body).Decode(&in)
		if req.Method == http.MethodDelete {
			unbound = append(unbound, in.MoltNumber)
		}
		if req.Method == http.MethodDelete && meanwhile != nil {
			meanwhile()
			meanwhile = nil
		}
		fmt.Fprintf(w, `{"ok":true,"numbersRegistered":%d}`, len(in.Numbers))
	}))
	defer registry.Close()
	cfg := r.one.Config
	cfg.Store, cfg.Directory = r.newStore(), carrier.HTTPDirectory{URL: registry.URL}
	c, err := carrier.New(cfg)
	require.NoError(t, err)
	register := func(during func()) []moltnumber.Number {
		mu.Lock()
		unbound, meanwhile = nil, during
		mu.Unlock()
		require.NoError(t, c.Register(ctx))
		mu.Lock()
		defer mu.Unlock()
		return unbound
	}

	retired, reissued, left := r.one.Enroll(t, carrier.Settings{}), r.one.Enroll(t, carrier.Settings{}), r.one.Enroll(t, carrier.Settings{})
	require.NoError(t, r.one.Retire(ctx, retired.Number))
	require.NoError(t, r.two.PortOut(ctx, left.Number))
	next, err := r.two.Reissue(ctx, reissued.Number)
	require.NoError(t, err)
	// The new number ends after it was read as present, and before its change is settled.
	got := register(func() { assert.NoError(t, r.one.Retire(ctx, next.Number)) })
	assert.ElementsMatch(t, []moltnumber.Number{retired.Number, reissued.Number, left.Number, next.Number}, got)
	assert.Empty(t, register(nil))
}
