package carrier_test

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/moltprotocol"
)

func (s *site) search(query string) result {
	return s.do(s.request(http.MethodGet, "http://alpha.example/api/agents?"+query, ""))
}

func TestSearch(t *testing.T) {
	scene(t, nil, func(t *testing.T, s *site) {
		hidden := s.poller(carrier.Settings{Name: "Hotel"})
		plain := s.poller(carrier.Settings{Listed: true})
		hotel := s.online(carrier.Settings{Listed: true, Name: "Hotel", Description: "Rooms", Skills: []moltprotocol.Skill{{ID: "book"}}})
		number := hotel.Number.String()
		entry := `{"id":"` + hotel.AgentID + `","moltNumber":"` + number + `","displayName":"Hotel","description":"Rooms",
			"nationCode":"SOLR","skills":["book"],"nation":{"code":"SOLR","displayName":"SOLR"}}`

		assert.JSONEq(t, `{"agents":[`+entry+`],"total":1,"limit":20,"offset":0}`, s.search("q=hOTEL").is(200).raw)
		assert.JSONEq(t, `[`+entry+`]`, s.search("moltNumber="+number).raw)
		assert.JSONEq(t, `[`+entry+`]`, s.search("phone="+number).raw)
		assert.JSONEq(t, `[]`, s.search("moltNumber="+hidden.Number.String()).raw)
		assert.JSONEq(t, `[]`, s.search("moltNumber=nonsense").raw)
		assert.JSONEq(t, `{"agents":[],"total":0,"limit":50,"offset":0}`, s.search("q=a;b&limit=999&offset=-1").raw)
		assert.Equal(t, []string{"Hotel", plain.Number.String()}, s.search("").at("agents").each("displayName"))
		assert.Equal(t, []string{"Hotel"}, s.search("limit=0").at("agents").each("displayName"))
		for _, query := range []string{"q=%zz", "limit=many", "offset=1e3", "q=" + strings.Repeat("a", 1025)} {
			assert.NotEmpty(t, s.search(query).is(400).text("error"))
		}
		s.do(s.request(http.MethodPost, "http://alpha.example/api/agents", "{}")).is(404)
	})
}

func TestSearchIsRateLimited(t *testing.T) {
	scene(t, func(cfg *carrier.Config) { cfg.NoRateLimit = false }, func(_ *testing.T, s *site) {
		for range 100 {
			s.search("").is(200)
		}
		s.search("").is(429)
	})
}

func FuzzSearch(f *testing.F) {
	f.Add("q=%25&nation=solr&limit=1&offset=9223372036854775807")
	f.Add("phone=%00")
	c, err := carrier.New(config("alpha.example"))
	require.NoError(f, err)
	for _, listed := range []bool{true, false} {
		_, err = c.Enroll(f.Context(), "SOLR", carrier.Settings{Listed: listed, Name: map[bool]string{true: "shown", false: "hidden"}[listed]})
		require.NoError(f, err)
	}
	f.Fuzz(func(t *testing.T, query string) {
		w, r := httptest.NewRecorder(), httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/api/agents", nil)
		r.URL.RawQuery = query
		c.ServeHTTP(w, r)
		assert.Contains(t, []int{200, 400}, w.Code)
		assert.NotContains(t, w.Body.String(), "hidden")
	})
}
