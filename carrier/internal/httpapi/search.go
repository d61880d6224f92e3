package httpapi

import (
	"cmp"
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/moltnumber"
)

const (
	searchPath     = "/api/agents"
	searchPage     = 20
	maxSearchPage  = 50
	maxSearchBytes = 1024
)

// A listing is what anybody may know about a listed agent.
type listing struct {
	ID          string            `json:"id"`
	Number      moltnumber.Number `json:"moltNumber"`
	Name        string            `json:"displayName"`
	Description string            `json:"description,omitempty"`
	NationCode  string            `json:"nationCode"`
	Skills      []string          `json:"skills"`
	Nation      listedNation      `json:"nation"`
}

type listedNation struct {
	Code string `json:"code"`
	Name string `json:"displayName"`
}

// serveSearch answers as the reference does, so its errors are not JSON-RPC.
func (s *Server) serveSearch(x *exchange) error {
	refuse := func(why string) error { return x.answerStatus(http.StatusBadRequest, map[string]string{"error": why}) }
	// A search reads every listed agent, so it comes under the stricter limit too.
	if err := s.charge(x, charge{s.Limits.Lookups, "search " + ratelimit.AddrKey(x.who.Peer)}); err != nil {
		return err
	}
	// A pair that cannot be read must not be dropped, or the search would match everybody.
	values, err := url.ParseQuery(strings.ReplaceAll(x.r.URL.RawQuery, ";", "%3B"))
	if err != nil {
		return refuse("The query is not URL-encoded")
	}
	if number := cmp.Or(values.Get("moltNumber"), values.Get("phone")); number != "" {
		return s.serveListing(x, number)
	}
	limit, errLimit := strconv.Atoi(cmp.Or(values.Get("limit"), strconv.Itoa(searchPage)))
	offset, errOffset := strconv.Atoi(cmp.Or(values.Get("offset"), "0"))
	q := store.Query{
		Text:   values.Get("q"),
		Nation: strings.ToUpper(values.Get("nation")),
		Limit:  min(max(limit, 1), maxSearchPage),
		Offset: max(offset, 0),
	}
	switch {
	case errLimit != nil || errOffset != nil:
		return refuse("limit and offset must be whole numbers")
	case len(q.Text) > maxSearchBytes:
		return refuse("q is over " + strconv.Itoa(maxSearchBytes) + " bytes")
	}
	var page []*agent.Agent
	var total int
	if q.Nation == "" || moltnumber.CheckNation(q.Nation) == nil {
		page, total, err = s.Router.Store.Search(x.ctx, q)
	}
	if err != nil {
		return err
	}
	return x.answer(map[string]any{"agents": s.listings(page), "total": total, "limit": q.Limit, "offset": q.Offset})
}

// serveListing answers with a bare list of none or one.
func (s *Server) serveListing(x *exchange, text string) error {
	number, _ := moltnumber.Parse(text) // nobody has the zero number
	found, err := s.Router.Store.Agents(x.ctx, s.Router.Clock(), number)
	if err != nil {
		return err
	}
	if found[0] == nil || !found[0].Listed {
		found = nil
	}
	return x.answer(s.listings(found))
}

func (s *Server) listings(agents []*agent.Agent) []listing {
	listings := []listing{}
	for _, a := range agents {
		nation, _ := s.Router.Identity().Nation(a.Number.Nation())
		l := listing{
			ID:          a.ID,
			Number:      a.Number,
			Name:        cmp.Or(a.Name, a.Number.String()),
			Description: a.Description,
			NationCode:  nation.Code,
			Nation:      listedNation{nation.Code, cmp.Or(nation.Name, nation.Code)},
		}
		for _, skill := range cardSkills(a.AllSkills()) {
			l.Skills = append(l.Skills, skill.ID)
		}
		listings = append(listings, l)
	}
	return listings
}
