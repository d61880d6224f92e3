package simulation

import (
	"context"
	"errors"
	"math/rand/v2"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

const (
	homeHost = "home.example"
	farHost  = "far.example"
)

// configs certifies both carriers once, since that is the same for every seed.
var configs = sync.OnceValue(func() map[string]carrier.Config {
	rootKey := moltprotocol.GenerateKey()
	all := map[string]carrier.Config{}
	directory := carrier.StaticDirectory{}
	for host, nation := range map[string]string{homeHost: "HOME", farHost: "AWAY"} {
		key := moltprotocol.GenerateKey()
		certificate, err := certchain.IssueCarrier(certchain.CarrierCertificate{
			Carrier: host, CarrierKey: key.PublicKey(), Issuer: "root.example",
			IssuedAt: time.Now().AddDate(0, 0, -1), ExpiresAt: time.Now().AddDate(1, 0, 0),
		}, rootKey)
		if err != nil {
			panic(err)
		}
		directory[nation] = moltprotocol.Route{Carrier: host, CallBase: "http://" + host}
		all[host] = carrier.Config{
			Key: key, Certificate: certificate, Root: certchain.Root{Issuer: "root.example", Key: rootKey.PublicKey()},
			CallBase: "http://" + host, UnlistedNationsOpen: true, NoRateLimit: true, RingTimeout: ringTimeout, Directory: directory,
		}
	}
	return all
})

// A world is one seed's carriers, agents and caller.
type world struct {
	ledger
	t       *testing.T
	plan    plan
	net     *network
	store   *carrier.Store
	running sync.WaitGroup

	turns  map[string]*turn
	sims   []*moltsim.Profile
	guards []*moltprotocol.MemoryGuard
	caller *moltua.Client

	processes sync.Map // by crashPlan without its times
}

func newWorld(ctx context.Context, t *testing.T, seed uint64) *world {
	w := &world{t: t, plan: newPlan(rand.New(rand.NewPCG(seed, 1))), store: carrier.NewMemoryStore(), turns: map[string]*turn{}}
	w.began, w.leases = time.Now(), map[string]*lease{}
	w.net = &network{
		ctx: ctx, rand: rand.New(rand.NewPCG(seed, 2)), hosts: map[string][]*process{},
		watch: w.watch, fault: func() { w.fault("a message is lost") },
	}
	for _, c := range w.plan.conversations {
		for _, turn := range c.turns {
			w.turns[turn.name()] = turn
		}
	}

	var home *carrier.Carrier
	for replica := range w.plan.carrierReplicas {
		home = w.startHome(replica)
	}
	for i, a := range w.plan.agents {
		settings := carrier.Settings{MaxTasks: a.maxTasks, MaxCalls: a.maxCalls, AlwaysOnline: a.kind == plainWebhook}
		if a.kind != claimingAgent {
			settings.Webhook = "http://" + agentHost(i)
		}
		sim, err := home.Enroll(ctx, "HOME", settings)
		require.NoError(t, err)
		w.sims = append(w.sims, sim)
		w.guards = append(w.guards, new(moltprotocol.MemoryGuard))
		for replica := range a.replicas {
			w.startAgent(i, replica)
		}
	}

	callersCarrier, nation := home, "HOME"
	if w.plan.relayed {
		callersCarrier, nation = w.startCarrier(farHost, carrier.NewMemoryStore(), w.net.newProcess()), "AWAY"
	}
	sim, err := callersCarrier.Enroll(ctx, nation, carrier.Settings{})
	require.NoError(t, err)
	w.caller, err = moltua.NewClient(sim, moltua.WithHTTPClient(w.net.newProcess().client()))
	require.NoError(t, err)
	return w
}

func agentHost(i int) string { return "agent" + string(rune('a'+i)) + ".example" }

func (w *world) startHome(replica int) *carrier.Carrier {
	p := w.net.newProcess()
	w.processes.Store(crashPlan{agent: -1, replica: replica}, p)
	return w.startCarrier(homeHost, w.store, p)
}

func (w *world) startCarrier(host string, store *carrier.Store, p *process) *carrier.Carrier {
	cfg := configs()[host]
	cfg.Store, cfg.HTTPClient = store, p.client()
	// A carrier reads its clock before every write, so one whose clock never returns
	// leaves the store as a killed process would.
	cfg.Clock = func() time.Time {
		if !p.alive() {
			<-w.net.ctx.Done()
		}
		return time.Now()
	}
	c, err := carrier.New(cfg)
	require.NoError(w.t, err)
	w.net.serve(host, p, c)
	w.running.Go(func() { _ = c.Run(w.net.ctx) })
	return c
}

func (w *world) startAgent(i, replica int) {
	p := w.net.newProcess()
	w.processes.Store(crashPlan{agent: i, replica: replica}, p)
	options := []moltua.Option{moltua.WithHTTPClient(p.client()), moltua.WithReplayGuard(w.guards[i])}
	if w.plan.agents[i].kind == plainWebhook {
		w.net.serve(agentHost(i), p, moltua.Middleware(w.sims[i], options...)(w.plainWebhook(p)))
		return
	}
	agent, err := moltua.NewAgent(w.sims[i], func(ctx context.Context, _ moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		return w.handle(ctx, p, task)
	}, options...)
	require.NoError(w.t, err)
	w.net.serve(agentHost(i), p, agent)
	w.running.Go(func() {
		if err := agent.Run(p.ctx); err != nil {
			w.locked(func() { w.fail("an agent's Run ended: %v", err) })
		}
	})
}

func (w *world) plainWebhook(p *process) http.HandlerFunc {
	return func(rw http.ResponseWriter, r *http.Request) {
		d, _ := moltua.FromContext(r.Context())
		task, _ := d.Task() // handle objects to one that it does not know
		handle := func(ctx context.Context) (moltprotocol.Answer, error) { return w.handle(ctx, p, task) }
		if t := w.turns[task.Metadata.Text("turn")]; t != nil && t.pieces {
			_ = moltua.StreamAnswer(rw, r, handle)
		} else if answer, err := handle(r.Context()); err != nil {
			http.Error(rw, err.Error(), http.StatusInternalServerError)
		} else {
			_ = moltua.WriteAnswer(rw, answer)
		}
	}
}

var errModel = errors.New("the model failed")

// handle does with a turn what the plan says.
func (w *world) handle(ctx context.Context, p *process, task moltprotocol.Task) (moltprotocol.Answer, error) {
	t := w.turns[task.Metadata.Text("turn")]
	if t == nil || task.Message.Text() != t.words || string(task.Extra["unknown"]) != "true" {
		w.locked(func() { w.fail("the handler got a task that nobody sent: %+v", task) })
		return moltprotocol.Answer{}, errModel
	}
	if !p.alive() {
		return moltprotocol.Answer{}, errLost
	}
	run := w.started(t, len(task.History))
	answer := moltprotocol.Answer{State: t.state}
	steps := []string{t.answer()}
	if t.pieces {
		steps = strings.SplitAfter(t.answer(), " ")
	} else {
		answer.Parts = []moltprotocol.Part{moltprotocol.TextPart(t.answer())}
	}
	for _, step := range steps {
		if !sleep(ctx, t.takes/time.Duration(len(steps))) || !p.alive() {
			return moltprotocol.Answer{}, errLost
		}
		if t.pieces {
			_ = moltua.WritePiece(ctx, moltprotocol.TextPart(step)) // it fails only once ctx has ended
		}
	}
	if run <= t.failures {
		return moltprotocol.Answer{}, errModel
	}
	w.locked(func() { t.answeredOnce = true })
	return answer, nil
}

// strike makes the plan's faults happen, and returns once the last is over.
func (w *world) strike(ctx context.Context) {
	w.net.setLoss(w.plan.loss)
	var crashes sync.WaitGroup
	for _, crash := range w.plan.crashes {
		crashes.Go(func() {
			sleep(ctx, crash.at)
			p, up := w.processes.LoadAndDelete(crashPlan{agent: crash.agent, replica: crash.replica})
			if !up {
				return
			}
			w.fault("a replica crashes")
			p.(*process).crash()
			sleep(ctx, crash.downFor)
			w.fault("a replica is back")
			if crash.agent < 0 {
				w.startHome(crash.replica)
			} else {
				w.startAgent(crash.agent, crash.replica)
			}
		})
	}
	if w.plan.loss > 0 {
		sleep(ctx, eventfulFor)
	}
	w.net.setLoss(0)
	crashes.Wait()
}
