package e2e

import (
	"encoding/json"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/casbin/casbin/v2"
	"github.com/casbin/casbin/v2/model"
	"github.com/cedar-policy/cedar-go"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/testvectors"
)

// The rules of the vector named "typical", for the peers. They get less to do:
// the day and hour arrive worked out, amounts are integers, and they do not
// refuse names that a server would normalise.
const (
	typicalCedar = `
permit (principal == Agent::"did:moltrust:8fe662a35440ac08", action, resource)
when {
	context.time >= 1774396770 && context.time < 1774483200 &&
	(context.action == "https://moltrust.ch/actions/transact" || context.action like "https://moltrust.ch/actions/query/*") &&
	((context.resource like "https://api.example.com/bookings/*" && !(context.resource like "https://api.example.com/bookings/*/*")) ||
		context.resource == "https://api.example.com/inventory/read") &&
	(context.tool == "" || context.tool like "https://moltrust.ch/tools/mt_*_verify") &&
	[1, 2, 3, 4, 5].contains(context.day) && context.hour >= 8 && context.hour < 18 &&
	context.session <= 3600 &&
	(context.amount < 0 || (context.currency == "USDC" && context.transactions < 20)) &&
	["CH", "DE", "AT", "FR"].contains(context.jurisdiction) && context.score >= 40 &&
	(context.amount <= 5000000000 || context.approved) &&
	(context.amount <= 500000000 || context.steppedUp || context.approved)
};
forbid (principal, action, resource) when { context.action like "https://moltrust.ch/actions/query/admin/*" };`

	typicalCasbin = `
[request_definition]
r = holder, action, resource, tool, time, day, hour, session, amount, currency, transactions, jurisdiction, score, steppedUp, approved
[policy_definition]
p = holder, action, resource, eft
[policy_effect]
e = some(where (p.eft == allow)) && !some(where (p.eft == deny))
[matchers]
m = r.holder == p.holder && keyMatch(r.action, p.action) && (p.eft == "deny" || globMatch(r.resource, p.resource) && \
	r.time >= 1774396770 && r.time < 1774483200 && (r.tool == "" || globMatch(r.tool, "https://moltrust.ch/tools/mt_*_verify")) && \
	r.day <= 5 && r.hour >= 8 && r.hour < 18 && r.session <= 3600 && \
	(r.amount < 0 || r.currency == "USDC" && r.transactions < 20) && \
	r.jurisdiction in ("CH", "DE", "AT", "FR") && r.score >= 40 && \
	(r.amount <= 5000000000 || r.approved) && (r.amount <= 500000000 || r.steppedUp || r.approved))`
)

// An aaeEngine turns a request into its own ready-made form, and returns the
// function that decides it.
type aaeEngine func(aae.Request) func() bool

type aaeCase struct {
	name    string
	terms   aae.Terms
	request aae.Request
	allowed bool
}

// aaeCases returns the decision vectors that share the envelope of "typical",
// which comes first.
func aaeCases(t testing.TB) (list []aaeCase) {
	cases, err := testvectors.Load[testvectors.AAEDecision]()
	require.NoError(t, err)
	for _, c := range cases {
		e, err := aae.Parse(c.Envelope)
		require.NoError(t, err)
		next := aaeCase{name: c.Name, terms: e.Terms(), allowed: c.Expect.Reason == "allowed"}
		require.NoError(t, json.Unmarshal(c.Request, &next.request))
		next.terms.Validity.RevocationEndpoint = "https://registry.example/revocation/1"
		if len(list) == 0 || assert.ObjectsAreEqual(list[0].terms, next.terms) {
			list = append(list, next)
		}
	}
	require.Equal(t, "typical", list[0].name)
	return list
}

func ownEngine(t testing.TB, terms aae.Terms) aaeEngine {
	e, err := aae.New(terms)
	require.NoError(t, err)
	return func(r aae.Request) func() bool { return func() bool { return e.Evaluate(r).Allowed() } }
}

// peerInput holds what the peers cannot work out. An absent amount or score is
// -1, and an unknown count is too many.
type peerInput struct{ day, hour, micros, transactions, score int64 }

func newPeerInput(t testing.TB, r aae.Request) peerInput {
	zone, err := time.LoadLocation("Europe/Zurich")
	require.NoError(t, err)
	local := r.Time.In(zone)
	in := peerInput{int64(local.Weekday()+6)%7 + 1, int64(local.Hour()), -1, 1 << 30, -1}
	if r.Amount != "" {
		amount, ok := new(big.Rat).SetString(string(r.Amount))
		require.True(t, ok)
		in.micros = amount.Mul(amount, big.NewRat(1e6, 1)).Num().Int64()
	}
	if r.TransactionsLastHour != nil {
		in.transactions = int64(*r.TransactionsLastHour)
	}
	if r.CounterpartyScore != nil {
		in.score = int64(*r.CounterpartyScore)
	}
	return in
}

func cedarEngine(t testing.TB) aaeEngine {
	policies, err := cedar.NewPolicySetFromBytes("typical.cedar", []byte(typicalCedar))
	require.NoError(t, err)
	entities := cedar.EntityMap{}
	return func(r aae.Request) func() bool {
		in := newPeerInput(t, r)
		request := cedar.Request{
			Principal: cedar.NewEntityUID("Agent", cedar.String(r.Holder)),
			Action:    cedar.NewEntityUID("Action", "call"),
			Resource:  cedar.NewEntityUID("Service", "api"),
			Context: cedar.NewRecord(cedar.RecordMap{
				"action": cedar.String(r.Action), "resource": cedar.String(r.Resource), "tool": cedar.String(r.Tool),
				"time": cedar.Long(r.Time.Unix()), "day": cedar.Long(in.day), "hour": cedar.Long(in.hour), "session": cedar.Long(r.SessionSeconds),
				"amount": cedar.Long(in.micros), "currency": cedar.String(r.Currency), "transactions": cedar.Long(in.transactions),
				"jurisdiction": cedar.String(r.Jurisdiction), "score": cedar.Long(in.score),
				"steppedUp": cedar.Boolean(r.SteppedUp), "approved": cedar.Boolean(r.HumanApproved),
			}),
		}
		return func() bool {
			decision, _ := cedar.Authorize(policies, entities, request)
			return decision == cedar.Allow
		}
	}
}

func casbinEngine(t testing.TB, terms aae.Terms) aaeEngine {
	m, err := model.NewModelFromString(typicalCasbin)
	require.NoError(t, err)
	enforcer, err := casbin.NewEnforcer(m)
	require.NoError(t, err)
	holder := terms.Validity.HolderBinding
	rules := [][]string{{holder, terms.Mandate.DeniedActions[0], "", "deny"}}
	for _, action := range terms.Mandate.AllowedActions {
		for _, resource := range terms.Mandate.Resources {
			rules = append(rules, []string{holder, action, resource, "allow"})
		}
	}
	_, err = enforcer.AddPolicies(rules)
	require.NoError(t, err)
	return func(r aae.Request) func() bool {
		in := newPeerInput(t, r)
		args := []any{
			r.Holder, r.Action, r.Resource, r.Tool, r.Time.Unix(), in.day, in.hour, r.SessionSeconds,
			in.micros, r.Currency, in.transactions, r.Jurisdiction, in.score, r.SteppedUp, r.HumanApproved,
		}
		return func() bool {
			allowed, err := enforcer.Enforce(args...)
			return allowed && err == nil
		}
	}
}

// tenfold returns terms with ten times the patterns in each list. The new ones
// share the long prefix of the old and come first, so each is tried in vain.
func tenfold(terms aae.Terms) aae.Terms {
	for _, list := range []*[]string{&terms.Mandate.AllowedActions, &terms.Mandate.DeniedActions, &terms.Mandate.Resources, &terms.Constraints.Obligations.ToolAllowlist} {
		var more []string
		for i := range 9 * len(*list) {
			p := (*list)[i%len(*list)]
			cut := strings.LastIndexByte(p, '/') + 1
			more = append(more, fmt.Sprintf("%sother%d/%s", p[:cut], i, p[cut:]))
		}
		*list = slices.Concat(more, *list)
	}
	return terms
}

// The comparison is fair only if the peers are given the same rules.
func TestAAEPeersDecideAlike(t *testing.T) {
	cases := aaeCases(t)
	require.Greater(t, len(cases), 25)
	terms := cases[0].terms
	engines := map[string]aaeEngine{
		"aae": ownEngine(t, terms), "aae, tenfold": ownEngine(t, tenfold(terms)),
		"cedar": cedarEngine(t), "casbin": casbinEngine(t, terms),
	}
	for name, engine := range engines {
		for _, c := range cases {
			peer := name == "cedar" || name == "casbin"
			if peer && slices.Contains([]string{"dot-segments", "encoded-slash", "empty-segment"}, c.name) {
				continue
			}
			assert.Equal(t, c.allowed, engine(c.request)(), "%s on %s", name, c.name)
		}
	}
}

// BenchmarkAAEDecision times the engines in turns of a few milliseconds, and
// reports each one's median turn, so that a busy machine favours none.
func BenchmarkAAEDecision(b *testing.B) {
	typical := aaeCases(b)[0]
	engines := []struct {
		name   string
		decide func() bool
		turn   int
		ns     []float64
	}{
		{name: "aae", decide: ownEngine(b, typical.terms)(typical.request), turn: 10_000},
		{name: "aae-tenfold", decide: ownEngine(b, tenfold(typical.terms))(typical.request), turn: 5_000},
		{name: "cedar", decide: cedarEngine(b)(typical.request), turn: 2_000},
		{name: "casbin", decide: casbinEngine(b, typical.terms)(typical.request), turn: 50},
	}
	for b.Loop() {
		for i := range engines {
			e, start := &engines[i], time.Now()
			for range e.turn {
				if !e.decide() {
					b.Fatalf("%s denied the request", e.name)
				}
			}
			e.ns = append(e.ns, float64(time.Since(start))/float64(e.turn))
		}
	}
	median := map[string]float64{}
	for _, e := range engines {
		slices.Sort(e.ns)
		median[e.name] = e.ns[len(e.ns)/2]
		b.ReportMetric(median[e.name], e.name+"-ns")
	}
	b.ReportMetric(0, "ns/op") // a round of turns means nothing
	b.ReportMetric(median["cedar"]/median["aae"], "cedar/aae")
	b.ReportMetric(median["casbin"]/median["aae"], "casbin/aae")
	b.ReportMetric(median["aae-tenfold"]/median["aae"], "tenfold/aae")
	b.ReportMetric(testing.AllocsPerRun(1000, func() { engines[0].decide() }), "aae-allocs")
}
