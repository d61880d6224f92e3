package main

import (
	"context"
	"database/sql"
	"net"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"time"

	_ "modernc.org/sqlite"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/registry"
)

const (
	carrierDomain = "carrier.example"
	nation        = "TRIP"
	vertical      = "moltrust/travel"
)

// A world is a carrier and a registry on loopback.
type world struct {
	carrier     *carrier.Carrier
	trust       certchain.Trust
	registryURL string
	registry    *registry.Client // over HTTP, as anyone sees it
	operator    *registry.Client
	cleanups    []func()
}

func (w *world) close() {
	for _, cleanup := range slices.Backward(w.cleanups) {
		cleanup()
	}
}

// run starts background work that lasts until the world closes.
func (w *world) run(work func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- work(ctx) }()
	w.cleanups = append(w.cleanups, func() { cancel(); check(<-done) })
}

func (w *world) newServer(scheme string) (server *httptest.Server, url string) {
	server = httptest.NewUnstartedServer(nil)
	w.cleanups = append(w.cleanups, server.Close)
	return server, scheme + "://" + server.Listener.Addr().String()
}

func (w *world) startCarrier() {
	rootKey, key := moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
	root := certchain.Root{Issuer: "root.example", Key: rootKey.PublicKey()}
	w.trust = certchain.Trust{Roots: []certchain.Root{root}, Nations: []certchain.Nation{{Code: nation, Type: moltprotocol.NationOpen}}}
	server, url := w.newServer("http")
	w.carrier = must(carrier.New(carrier.Config{
		Key: key, Root: root, CallBase: url, Store: carrier.NewMemoryStore(), Nations: []carrier.Nation{{Code: nation}},
		Certificate: must(certchain.IssueCarrier(certchain.CarrierCertificate{
			Carrier: carrierDomain, CarrierKey: key.PublicKey(), Issuer: root.Issuer, IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
		}, rootKey)),
		AllowedNetworks: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")},
	}))
	server.Config.Handler = w.carrier
	server.Start()
	w.run(w.carrier.Run)
}

func (w *world) startRegistry(ctx context.Context) {
	dir := must(os.MkdirTemp("", "booking-"))
	db := must(sql.Open("sqlite", filepath.Join(dir, "registry.db")))
	w.cleanups = append(w.cleanups, func() { check(db.Close()); check(os.RemoveAll(dir)) })
	server, url := w.newServer("https") // an envelope's revocation endpoint has to be HTTPS
	r := must(registry.New(ctx, registry.Config{DB: db, Signer: must(did.GenerateSigner()), URL: url, RequireProof: true}))
	server.Config.Handler = r
	server.StartTLS()
	w.registryURL, w.operator = url, r.Client()
	// With no cache a revocation shows at once, where the default takes up to 30 seconds.
	w.registry = must(registry.NewClient(registry.ClientConfig{URL: url, HTTPClient: server.Client(), CacheTTL: -1}))
}

// A party has one key, which is both its MoltNumber and its DID.
type party struct {
	sim    *moltsim.Profile
	signer *did.Signer
}

func (w *world) join(ctx context.Context, name, webhook string) party {
	key := moltprotocol.GenerateKey()
	sim := must(w.carrier.EnrollKey(ctx, must(carrier.IssueKeyProof(key, carrierDomain, nation, time.Now())), carrier.Settings{Name: name, Webhook: webhook}))
	sim.PrivateKey = key // the carrier never saw it
	signer := must(did.NewSigner(key, must(did.Derive(key.PublicKey().Ed25519()))))
	must(w.registry.Register(ctx, signer, registry.Registration{DisplayName: name}))
	return party{sim, signer}
}

func (w *world) openHotel(ctx context.Context, principal string) *hotel {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	h := &hotel{
		party: w.join(ctx, "Hotel", "http://"+listener.Addr().String()), trust: w.trust, registry: w.registry,
		verifier:  must(w.newVerifier(principal)),
		artifacts: must(artifact.NewVerifier(artifact.Config{Resolver: w.registry, Revocation: w.registry})),
	}
	h.agent = must(moltua.NewAgent(h.sim, h.handle, moltua.WithListener(listener), moltua.WithMinAttestation(moltprotocol.AttestationA)))
	check(h.agent.Heartbeat(ctx)) // online before the first call
	w.run(h.agent.Run)
	return h
}
