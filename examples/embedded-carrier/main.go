// Embedded-carrier is a service that has a carrier among its own routes. Two
// agents sign up over HTTP, and one sends tasks to the other. The service applies
// a policy of its own to every task.
//
//	go run ./examples/embedded-carrier
package main

import (
	"context"
	"crypto/rand"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"log"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	_ "modernc.org/sqlite"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

func main() {
	if err := run(context.Background(), os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, out io.Writer) error {
	// A real service keeps this folder, which holds its keys and its database.
	dir, err := os.MkdirTemp("", "embedded-carrier-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	db, err := sql.Open("sqlite", filepath.Join(dir, "service.db"))
	if err != nil {
		return err
	}
	defer db.Close()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	defer ln.Close()

	origin, token := "http://"+ln.Addr().String(), rand.Text()
	c, err := newCarrier(ctx, dir, db, origin+"/agents", out)
	if err != nil {
		return err
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "the service's own page") })
	mux.Handle("POST /signup", requireToken(token, signUp(c)))
	mux.Handle("/agents/", c)
	// Others look for these at the origin.
	for _, path := range []string{certchain.RootPath, certchain.CarrierPath, certchain.NationPath, "/api/registry/lookup/"} {
		mux.Handle(path, c)
	}
	server := &http.Server{Handler: mux, ReadHeaderTimeout: 10 * time.Second}

	running, stop := context.WithCancel(ctx)
	var wg sync.WaitGroup
	wg.Go(func() { _ = c.Run(running) })
	wg.Go(func() { _ = server.Serve(ln) })
	err = converse(ctx, origin+"/signup", token, out)

	// Run stops first, since that ends the event streams which Shutdown waits for.
	stop()
	err = errors.Join(err, server.Shutdown(ctx))
	wg.Wait()
	return err
}

// keptKey makes a key at the first start, and loads it from then on. Every MoltSIM
// holds the carrier's public key, so a new one would cut off the agents in the database.
func keptKey(path string) (moltprotocol.PrivateKey, error) {
	key, err := moltprotocol.LoadPrivateKey(path)
	if !errors.Is(err, os.ErrNotExist) {
		return key, err
	}
	key = moltprotocol.GenerateKey()
	return key, key.Save(path)
}

func newCarrier(ctx context.Context, dir string, db *sql.DB, callBase string, out io.Writer) (*carrier.Carrier, error) {
	key, errKey := keptKey(filepath.Join(dir, "carrier.key"))
	rootKey, errRoot := keptKey(filepath.Join(dir, "root.key"))
	if err := errors.Join(errKey, errRoot); err != nil {
		return nil, err
	}
	// This service is its own root. To join another, load the certificate that it has issued.
	root := certchain.Root{Issuer: "root.example", Key: rootKey.PublicKey()}
	certificate, err := certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: "service.example", CarrierKey: key.PublicKey(), Issuer: root.Issuer,
		IssuedAt: time.Now(), ExpiresAt: time.Now().AddDate(1, 0, 0),
	}, rootKey)
	if err != nil {
		return nil, err
	}

	store, err := carrier.NewSQLStore(ctx, db)
	if err != nil {
		return nil, err
	}
	return carrier.New(carrier.Config{
		Key: key, Certificate: certificate, Root: root, CallBase: callBase, Store: store,
		Nations: []carrier.Nation{{Code: "SHOP"}},
		// Without a Logger, the carrier logs neither its warnings nor why a delivery failed.
		Logger: slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn})),
		// The carrier connects only to public addresses and to these. Loopback suits development alone.
		AllowedNetworks: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")},
		Admit: func(_ context.Context, a carrier.Admission) error {
			if strings.Contains(a.Task.Message.Text(), "lottery") {
				return &moltprotocol.Error{Code: moltprotocol.CodePolicyDenied, Message: "No advertising"}
			}
			return nil
		},
		Observe: func(e carrier.Event) { fmt.Fprintf(out, "carrier: %s, attestation %s\n", e.Kind, e.Attestation) },
	})
}

func converse(ctx context.Context, signUpURL, token string, out io.Writer) error {
	enroll := func(name string) (*moltua.Client, error) {
		sim, err := requestSIM(ctx, signUpURL, token, name)
		if err != nil {
			return nil, err
		}
		return moltua.NewClient(sim)
	}
	buyer, errBuyer := enroll("buyer")
	seller, errSeller := enroll("seller")
	if err := errors.Join(errBuyer, errSeller); err != nil {
		return err
	}

	_, err := buyer.Text(ctx, seller.Number(), "You have won the lottery")
	fmt.Fprintln(out, "buyer:", err)

	// The seller has no webhook, so the task waits in its inbox.
	const question = "Is the blue one in stock?"
	fmt.Fprintln(out, "buyer:", question)
	sent, err := buyer.Text(ctx, seller.Number(), question)
	if err != nil {
		return err
	}
	for task, err := range seller.Inbox(ctx) {
		if err == nil {
			_, err = seller.Reply(ctx, task, moltprotocol.TextAnswer("Yes, three of them."))
		}
		if err != nil {
			return err
		}
	}
	result, err := buyer.Wait(ctx, seller.Number(), sent)
	if err != nil {
		return err
	}
	// Wait also returns without an error for a task that failed, or is not finished.
	if result.State != moltprotocol.StateCompleted {
		return fmt.Errorf("the task is %s", result.State)
	}
	fmt.Fprintln(out, "seller:", result.Message.Text())
	return nil
}
