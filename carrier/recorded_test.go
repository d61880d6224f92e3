package carrier_test

import (
	"cmp"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/internal/testenv"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// A difference is an exchange that we answer otherwise on purpose.
type difference struct {
	row  string // how its row in the manual's table begins
	code int    // what we answer
	// If the answer has the recorded code, it is still compared, except for these members.
	except []string
	attest string // what the delivery says, if that differs
}

var differences = map[string]difference{
	"attest-a-metadata-caller-differs":              {row: "`molt.caller`", code: 400},
	"attest-b-signature-by-wrong-key":               {row: "A bad signature", code: 401},
	"alias-message-flat-signed-for-send-path":       {row: "`POST /N`", code: 401},
	"alias-message-flat-signed-for-alias-path":      {row: "`POST /N`", code: 200, attest: "A"},
	"alias-message-wrapped-500":                     {row: "`POST /N`", code: 200, attest: "A"},
	"alias-call-without-intent-500":                 {row: "`POST /N`", code: 400},
	"attest-b-caller-not-a-number":                  {row: "A caller header", code: 200, attest: "C"},
	"replay-public-second":                          {row: "A bad signature", code: 401},
	"body-with-bom":                                 {row: "Loose input", code: 400},
	"loose-timestamp-nonce-and-base64-accepted":     {row: "Loose input", code: 401},
	"answer-input-required-hyphen":                  {row: "A webhook's answer", code: 200, except: []string{"status"}},
	"answer-jsonrpc-error-with-200":                 {row: "A webhook's answer", code: 200, except: []string{"status"}},
	"answer-a2a-status-message":                     {row: "A webhook's answer", code: 200, except: []string{"text"}},
	"call-turn-3-webhook-says-completed":            {row: "A webhook's state", code: 200, except: []string{"status"}},
	"call-hangup-by-caller":                         {row: "A webhook's state", code: 409},
	"call-turn-after-hangup":                        {row: "A turn after", code: 200, except: []string{"delivery"}},
	"busy-486-own-second-turn":                      {row: "The next turn", code: 200, attest: "A"},
	"inbox-after-client-retries":                    {row: "A repeated sender id", code: 200, except: []string{"tasks"}},
	"inbox-two-tasks-one-session":                   {row: "A queued turn", code: 200, except: []string{"tasks"}},
	"reply-with-sender-chosen-id-404":               {row: "Task ids", code: 200},
	"inbox-after-reply":                             {row: "Task ids", code: 200, except: []string{"messages"}},
	"reply-inline-file-400":                         {row: "Parts of a reply", code: 200},
	"cancel-by-caller-own-number":                   {row: "Parts of a reply", code: 200, except: []string{"status"}},
	"cancel-closed-409":                             {row: "Parts of a reply", code: 409, except: []string{"status"}},
	"two-agent-loop-offline":                        {row: "Forwarding", code: 488},
	"two-agent-loop-online":                         {row: "Forwarding", code: 488},
	"three-hops-offline-488":                        {row: "Forwarding", code: 480},
	"cross-carrier-public":                          {row: "A caller from", code: 200, attest: "A"},
	"cross-carrier-registered-only-403":             {row: "A caller from", code: 200, attest: "A"},
	"cross-carrier-card-404":                        {row: "Relayed routes", code: 200},
	"send-to-rotated-away-number":                   {row: "A retired number", code: 410},
	"send-subscribe-404":                            {row: "`tasks/sendSubscribe`", code: 200, attest: "A"},
	"subdomain-well-known":                          {row: "Path layouts", code: 200},
	"subdomain-registry-lookup":                     {row: "Path layouts", code: 200},
	"main-host-call-prefix-404":                     {row: "Path layouts", code: 200, attest: "A"},
	"lookup-through-carrier":                        {row: "Number lookup", code: 404},
	"search-agents":                                 {row: "Agent search", code: 200, except: []string{"agents", "total"}},
	"subdomain-search":                              {row: "Path layouts", code: 200},
	"lexicon":                                       {row: "Not served", code: 404},
	"send-to-unclaimed":                             {row: "Not served", code: 480},
	"send-after-port-in":                            {row: "Porting", code: 480, except: []string{"x-molt-proxied-via"}},
	"send-after-port-out-404":                       {row: "Porting", code: 480},
	"cross-carrier-request-as-next-carrier-sees-it": {row: "Relayed routes", code: 200, except: []string{"delivery"}},
}

// volatile are the members whose values differ between any two runs or carriers,
// and absent those that we never send. A card's modes differ on purpose, in every card.
var (
	volatile = strings.Fields(`id task_id taskId sessionId callerId calleeId createdAt updatedAt lastSeenAt deliveredAt deliveryStatus
		maxRetries organization url callBaseUrl carrier_certificate_url issued_at signature description name nation_name
		defaultInputModes defaultOutputModes`)
	absent = []string{"debug", "lexicon_url"}
)

// TestRecorded plays every recorded request to the routes that we serve, with
// the recorded keys at the recorded time, and compares answers and deliveries.
func TestRecorded(t *testing.T) {
	manual, err := os.ReadFile(filepath.Join(testenv.Root(t), "docs", "carrier.md"))
	require.NoError(t, err)
	played, differing := 0, 0
	for _, file := range strings.Fields(`agent-cards cross-carrier deliveries denials direct-connections forwarding inbox multi-turn
		portability provisioning rate-limit registry retry sse subdomain unavailable webhook-answers well-known`) {
		exchanges := testenv.Recorded[struct{ Scenarios []testenv.Exchange }](t, file).Scenarios
		t.Run(file, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				time.Sleep(time.Until(exchanges[0].Now()))
				w := newRecordedWorld(t, file)
				for _, e := range exchanges {
					if e.Server == "registry" {
						continue
					}
					w.play(e)
					played++
					if d, ok := differences[e.Name]; ok {
						differing++
						assert.True(t, strings.Contains(string(manual), "\n| "+d.row), "the manual lacks the row %s", d.row)
					}
				}
			})
		})
	}
	assert.Len(t, differences, differing)
	t.Logf("played %d exchanges, of which %d differ on purpose", played, differing)
}

type recordedWorld struct {
	t       *testing.T
	sites   map[string]*site
	agents  map[string]*peer
	ids     map[string]string // the reference's task ids to ours
	relayed http.Header
}

func newRecordedWorld(t *testing.T, file string) *recordedWorld {
	type pair struct {
		Key moltprotocol.PrivateKey `json:"private_key"`
	}
	keys := testenv.Recorded[struct {
		Root     pair
		Carriers map[string]pair
	}](t, "keys")
	sims := testenv.Recorded[map[string]*moltsim.Profile](t, "moltsims")
	w := &recordedWorld{t: t, sites: map[string]*site{}, agents: map[string]*peer{}, ids: map[string]string{}}

	nations := []carrier.Nation{{Code: "SOLR"}}
	document, err := certchain.Parse[certchain.NationDocument]([]byte(testenv.Exchanges(t, "well-known")["molt-nation"].Response.Body))
	require.NoError(t, err)
	for _, d := range document.Delegations() {
		nations = append(nations, carrier.Nation{Code: d.Nation, Type: moltprotocol.NationOrg, Key: d.NationKey, Delegation: &d})
	}
	pass(time.Until(nations[1].Delegation.IssuedAt))
	net, directory := new(network), carrier.StaticDirectory{}
	for _, name := range []string{"alice", "remote", "sub-caller"} {
		sim := sims[name]
		certificate := *sim.CarrierCertificate
		if time.Now().Before(certificate.IssuedAt) {
			certificate.IssuedAt = time.Now()
			certificate, err = certchain.IssueCarrier(certificate, keys.Root.Key)
			require.NoError(t, err)
		}
		w.sites[sim.Carrier] = net.start(t, carrier.Config{
			Key: keys.Carriers[sim.Carrier].Key, Certificate: certificate, Root: certchain.Root{Issuer: "root.example", Key: keys.Root.Key.PublicKey()},
			CallBase: sim.CallBase, Store: carrier.NewMemoryStore(), Nations: nations, Directory: directory,
			NoRateLimit: file != "rate-limit", RingTimeout: 1500 * time.Millisecond,
		})
		nations = nations[:1]
		w.sites[sim.Carrier].stop() // the reference retries only when it is asked to
	}
	if file == "unavailable" {
		synctest.Wait()
		go func() { _ = w.sites["alpha.example"].Run(t.Context()) }() // for the pushes
	}
	for name, sim := range sims {
		directory[sim.Number.String()] = w.sites[sim.Carrier].Route()
		w.enroll(name, sim, sims)
	}
	if file == "cross-carrier" {
		directory["SOLR-C5CZ-T0VX-WR8N-EXFR"] = moltprotocol.Route{Carrier: "delta.example", CallBase: "http://delta.example/call"}
		net.hosts.Store("delta.example", http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			w.relayed = r.Header
			out.Header().Set("Content-Type", "application/json")
			fmt.Fprint(out, `{"id":"t1","status":"completed","message":{"parts":[]}}`)
		}))
	}
	return w
}

// enroll sets an agent up as the recordings show it to have been.
func (w *recordedWorld) enroll(name string, sim *moltsim.Profile, sims map[string]*moltsim.Profile) {
	if name == "rotated-new" {
		return
	}
	s := w.sites[sim.Carrier]
	prove := func(sim *moltsim.Profile) carrier.KeyProof {
		proof, err := carrier.IssueKeyProof(sim.PrivateKey, sim.Carrier, sim.Number.Nation(), time.Now())
		require.NoError(w.t, err)
		return proof
	}
	p := s.adopt(sim)
	settings := carrier.Settings{Policy: moltprotocol.PolicyPublic, Webhook: p.webhook()}
	switch name {
	case "registered", "remote-registered", "sub-callee":
		settings.Policy = moltprotocol.PolicyRegisteredOnly
	case "allowlisted":
		settings.Policy, settings.Allowed = moltprotocol.PolicyAllowlist, []moltnumber.Number{sims["alice"].Number}
	case "offline", "dnd":
		settings.PushURL, settings.AwayMessage, settings.DoNotDisturb = p.webhook(), "Back soon", name == "dnd"
	case "busy":
		settings.MaxCalls = 1
	case "poller", "poller-2", "duplicates", "newcomer", "mover":
		settings.Webhook = ""
	}
	_, err := s.EnrollKey(w.t.Context(), prove(sim), settings)
	require.NoError(w.t, err)
	if w.agents[name] = p; name != "offline" && name != "hop3" {
		p.heartbeat()
	}
	if name == "rotated-old" {
		_, err := s.ReissueKey(w.t.Context(), sim.Number, prove(sims["rotated-new"]))
		require.NoError(w.t, err)
	}
}

// stage does what was done between the recorded requests.
func (w *recordedWorld) stage(name string) {
	forward := func(chain ...string) {
		for i, from := range chain[:len(chain)-1] {
			w.agents[from].set(func(s *carrier.Settings) { s.ForwardTo = w.agents[chain[i+1]].Number })
		}
	}
	alice := w.agents["alice"]
	switch name {
	case "forwarded":
		forward("forwarder", "bob")
	case "forwarded-anonymous-to-allowlist-agent":
		forward("forwarder", "allowlisted")
	case "two-agent-loop-offline", "two-agent-loop-online":
		forward("hop0", "hop1", "hop0")
	case "three-hops-offline-488":
		forward("hop0", "hop1", "hop2", "hop3")
	case "three-hops-online":
		w.agents["hop3"].heartbeat()
	case "blocked-403":
		w.agents["registered"].set(func(s *carrier.Settings) { s.BlockedCallers = []string{w.agents["carol"].Number.String()} })
	case "inbox-four-tasks":
		w.ids["cmxtfbr5u006dq77dh4a313vx"] = alice.send(w.agents["poller"], task("fourth", "text", "Message 64 about the copper.", "", "")).task()
	case "queued-call-turn-2-makes-new-task":
		w.agents["poller-2"].reply(w.ids["cmxtfbrjs006oq77dbxo0f1rm"], "").is(200)
	case "webhook-401-fifth-failure":
		w.agents["flaky"].answers(http.StatusInternalServerError, "")
		alice.send(w.agents["flaky"], text("third")).is(502)
		alice.send(w.agents["flaky"], text("fourth")).is(502)
	}
	for _, p := range w.agents {
		p.deliveries()
	}
}

func (w *recordedWorld) play(e testenv.Exchange) {
	t := w.t
	pass(time.Until(e.Now()))
	w.stage(e.Name)
	var receiver *peer
	if d := e.Delivery; d != nil {
		if receiver = w.agents[strings.TrimSuffix(d.To, "-push")]; receiver != nil {
			receiver.answers(cmp.Or(d.Answer.Status, 200), d.Answer.Body)
			if e.Name == "webhook-timeout-504" {
				receiver.hangs()
			}
		}
	}
	got, want := w.sites[e.Server].do(w.request(e)), result{doc: parse(e.Response.Body), status: e.Response.Status}
	if id := want.task(); id != "" && w.ids[id] == "" && strings.HasSuffix(e.Request.Path, "/send") {
		w.ids[id] = got.task()
	}

	d, differs := differences[e.Name]
	if !differs && strings.HasPrefix(e.Request.Path, "/api/") && !strings.Contains(e.Request.Path, "/lookup/") {
		assert.Equal(t, 404, got.code(), "%s is an owner's or administrator's route", e.Name)
		return
	}
	if !assert.Equal(t, cmp.Or(d.code, want.code()), got.code(), "%s: %s", e.Name, got.raw) {
		return
	}
	if got.code() == want.code() {
		assert.Equal(t, want.status, got.status, e.Name)
		w.compare(e.Name, want.v, got.v, d.except)
		for name := range e.Response.Headers {
			assert.True(t, got.header.Get(name) != "" || slices.Contains(d.except, name), "%s: header %s", e.Name, name)
		}
	}
	w.compareDelivery(e, d, receiver, got.code() == want.code())
}

func (w *recordedWorld) request(e testenv.Exchange) *http.Request {
	s, path, body := w.sites[e.Server], e.Request.Path, e.Request.Body
	if e.Name == "too-large-400" {
		body = strings.Repeat(" ", 262375)
	}
	for theirs, ours := range w.ids {
		if strings.Contains(path, theirs) && e.Signed != nil {
			// The path names a task of ours, so it has to be signed again.
			to, route, _ := strings.Cut(strings.TrimPrefix(path, "/call/"), "/")
			target := &peer{Profile: &moltsim.Profile{Number: moltnumber.MustParse(to)}}
			return w.agents[e.Signed.By].signed(e.Request.Method, target, "/"+strings.Replace(route, theirs, ours, 1), body)
		}
	}
	r := s.request(e.Request.Method, "http://"+strings.Split(s.cfg.CallBase, "/")[2]+path, body)
	r.Header = e.Request.Header()
	return r
}

func (w *recordedWorld) compareDelivery(e testenv.Exchange, d difference, receiver *peer, sameCode bool) {
	t := w.t
	var all []delivery
	for _, p := range w.agents {
		all = append(all, p.deliveries()...)
	}
	switch {
	case w.relayed != nil:
		for _, name := range []string{"X-Molt-Caller", "X-Molt-Timestamp", "X-Molt-Nonce", "X-Molt-Signature"} {
			assert.Equal(t, e.Delivery.Header().Get(name), w.relayed.Get(name))
		}
	case d.attest != "":
		require.Len(t, all, 1, e.Name)
		assert.Equal(t, d.attest, all[0].Attestation.String(), e.Name)
	case receiver == nil || !sameCode:
		assert.Empty(t, all, e.Name)
	case assert.Len(t, all, 1, e.Name) && !slices.Contains(d.except, "delivery"):
		got, want := all[0], e.Delivery
		assert.Equal(t, receiver.Number, got.Receiver, e.Name)
		for name, value := range want.Header() {
			if name == "X-Molt-Caller" || name == "X-Molt-Identity-Attest" || name == "X-Molt-Identity-Carrier" || name == "X-Molt-Event" {
				assert.Equal(t, value, got.header[name], "%s: %s", e.Name, name)
			} else if strings.HasPrefix(name, "X-Molt") {
				assert.NotEmpty(t, got.header[name], "%s: %s", e.Name, name)
			}
		}
		// A call that comes without a session is rebuilt, to tell the webhook which it got.
		if want.Body == e.Request.Body && (strings.Contains(want.Body, "sessionId") || !strings.Contains(want.Body, `"call"`)) {
			assert.Equal(t, want.Body, got.raw, e.Name)
		} else if flat := parse(want.Body); flat.at("params").v != nil {
			w.compare(e.Name+" delivery", flat.at("params").v, got.body.v, nil)
		} else {
			w.compare(e.Name+" delivery", flat.v, got.body.v, nil)
		}
	}
}

// compare requires every recorded member, with its value or, if that is volatile, its type.
func (w *recordedWorld) compare(at string, want, got any, except []string) {
	switch want := want.(type) {
	case map[string]any:
		object, _ := got.(map[string]any)
		for name, value := range want {
			ours, has := object[name]
			switch {
			case slices.Contains(absent, name):
				assert.False(w.t, has, "%s.%s", at, name)
			case !assert.True(w.t, has, "%s lacks %s", at, name), slices.Contains(except, name):
			case slices.Contains(volatile, name) || name == "message" && strings.HasSuffix(at, "error"):
				if value != nil {
					assert.IsType(w.t, value, ours, "%s.%s", at, name)
				}
			default:
				w.compare(at+"."+name, value, ours, except)
			}
		}
	case []any:
		if list, _ := got.([]any); assert.Len(w.t, list, len(want), at) {
			for i := range want {
				w.compare(fmt.Sprintf("%s[%d]", at, i), want[i], list[i], except)
			}
		}
	case nil:
		if strings.Contains(at, ".") { // otherwise the answer was not JSON
			assert.Nil(w.t, got, at)
		}
	default:
		assert.Equal(w.t, want, got, at)
	}
}
