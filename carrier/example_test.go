package carrier_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"time"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

func Example() {
	ctx, stop := context.WithCancel(context.Background())
	key, rootKey := moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
	root := certchain.Root{Issuer: "root.example", Key: rootKey.PublicKey()}
	certificate, err := certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: "shop.example", CarrierKey: key.PublicKey(), Issuer: root.Issuer,
		IssuedAt: time.Now(), ExpiresAt: time.Now().AddDate(1, 0, 0),
	}, rootKey)
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()

	c, err := carrier.New(carrier.Config{
		Key: key, Certificate: certificate, Root: root,
		CallBase: "https://shop.example/call",
		Store:    carrier.NewMemoryStore(),
		Nations:  []carrier.Nation{{Code: "SHOP"}},
	})
	if err != nil {
		log.Fatal(err)
	}
	mux.Handle("/call/", c)
	go func() { _ = c.Run(ctx) }()

	sim, err := c.Enroll(ctx, "SHOP", carrier.Settings{Policy: moltprotocol.PolicyPublic})
	if err != nil {
		log.Fatal(err)
	}

	// The agent has no webhook, so a task for it is queued.
	body := `{"message":{"parts":[{"type":"text","text":"Hello"}]},"metadata":{"molt.intent":"text"}}`
	w := httptest.NewRecorder()
	mux.ServeHTTP(w, httptest.NewRequest(http.MethodPost, sim.CallBase+"/"+sim.Number.String()+"/tasks/send", strings.NewReader(body)))
	queued, _ := moltprotocol.ParseError(w.Body.Bytes())
	fmt.Println(int(queued.Code), queued.Message)
	stop()
	// Output: 480 Agent offline (task queued)
}

// A service loads the same key at each start. These files are those of molt carrier init.
func ExampleNew() {
	ctx, mux := context.Background(), http.NewServeMux()
	root, errRoot := certchain.Load[certchain.Root]("root.json")
	certificate, errCertificate := certchain.Load[certchain.CarrierCertificate]("certificate.json")
	if err := errors.Join(errRoot, errCertificate); err != nil {
		log.Fatal(err)
	}

	key, err := moltprotocol.LoadPrivateKey("carrier.key")
	if err != nil {
		log.Fatal(err)
	}
	c, err := carrier.New(carrier.Config{
		Key: key, Certificate: certificate, Root: root,
		CallBase: "https://shop.example/call",
		Store:    carrier.NewMemoryStore(),
		Nations:  []carrier.Nation{{Code: "SHOP"}},
		Logger:   slog.Default(),
		// The carrier connects only to public addresses, and to these.
		AllowedNetworks: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")},
	})
	if err != nil {
		log.Fatal(err)
	}
	mux.Handle("/call/", c)
	go func() { _ = c.Run(ctx) }()
}

// A new key means a new number. Only the agent's ID stays.
func ExampleCarrier_Reissue() {
	ctx := context.Background()
	key, rootKey := moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
	root := certchain.Root{Issuer: "root.example", Key: rootKey.PublicKey()}
	certificate, err := certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: "shop.example", CarrierKey: key.PublicKey(), Issuer: root.Issuer,
		IssuedAt: time.Now(), ExpiresAt: time.Now().AddDate(1, 0, 0),
	}, rootKey)
	if err != nil {
		log.Fatal(err)
	}
	c, err := carrier.New(carrier.Config{
		Key: key, Certificate: certificate, Root: root, CallBase: "https://shop.example/call",
		Store: carrier.NewMemoryStore(), UnlistedNationsOpen: true,
	})
	if err != nil {
		log.Fatal(err)
	}
	before, err := c.Enroll(ctx, "SHOP", carrier.Settings{})
	if err != nil {
		log.Fatal(err)
	}

	after, err := c.Reissue(ctx, before.Number)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("same number:", after.Number == before.Number)
	fmt.Println("same ID:", after.AgentID == before.AgentID)
	_, err = c.Agent(ctx, before.Number)
	fmt.Println("the old number is retired:", errors.Is(err, carrier.ErrRetired))
	// Output:
	// same number: false
	// same ID: true
	// the old number is retired: true
}
