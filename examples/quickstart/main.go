// Quickstart plays root, carrier and agent in one process. It verifies a chain,
// then shows a true delivery accepted, and a forged and a replayed one refused.
package main

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"time"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func main() { run(os.Stdout) }

func run(out io.Writer) {
	// A root certifies a carrier, and the carrier issues MoltSIMs.
	now := time.Now()
	rootKey, carrierKey := moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
	certificate := must(certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: "carrier.example", CarrierKey: carrierKey.PublicKey(), Issuer: "root.example", IssuedAt: now, ExpiresAt: now.AddDate(1, 0, 0),
	}, rootKey))
	draft := moltsim.Profile{CarrierCertificate: &certificate, CallBase: "https://call.carrier.example"}
	sim, caller := must(moltsim.Issue(draft, "SOLR", carrierKey, now)), must(moltsim.Issue(draft, "SOLR", carrierKey, now))

	// Anyone who trusts the root can check the agent offline.
	trust := certchain.Trust{
		Roots:   []certchain.Root{{Issuer: "root.example", Key: rootKey.PublicKey()}},
		Nations: []certchain.Nation{{Code: "SOLR", Type: moltprotocol.NationOpen}},
	}
	agent := must(trust.Verify(must(sim.Chain()), now))
	fmt.Fprintf(out, "chain verified: %s, registered by %s, certified by %s\n", agent.Number, agent.Carrier, agent.Issuer)

	// The agent's webhook, on loopback. This part is all that a real agent writes.
	webhook := httptest.NewServer(moltua.Middleware(sim)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		delivery, _ := moltua.FromContext(r.Context())
		_ = moltua.WriteAnswer(w, moltprotocol.TextAnswer(fmt.Sprintf("hello %s, attestation %s", delivery.Caller, delivery.Attestation)))
	})))
	defer webhook.Close()

	// The carrier signs each delivery. A forger has only a key of its own.
	body := must(moltua.NewTask(moltprotocol.IntentText, moltprotocol.TextPart("hi")).Wrap("tasks/send"))
	signedBy := func(key moltprotocol.PrivateKey) http.Header {
		header := http.Header{"Content-Type": {"application/json"}}
		id := moltprotocol.Identity{Carrier: sim.Carrier, Attestation: moltprotocol.AttestationA, Caller: caller.Number, Receiver: sim.Number}
		return must(header, moltprotocol.SignDelivery(header, id, body, key))
	}
	genuine := signedBy(carrierKey)
	fmt.Fprintln(out, "true delivery:    ", post(webhook.URL, genuine, body))
	fmt.Fprintln(out, "forged delivery:  ", post(webhook.URL, signedBy(moltprotocol.GenerateKey()), body))
	fmt.Fprintln(out, "replayed delivery:", post(webhook.URL, genuine, body))
}

func post(url string, header http.Header, body []byte) string {
	request := must(http.NewRequest(http.MethodPost, url, bytes.NewReader(body)))
	request.Header = header
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	answer := must(io.ReadAll(response.Body))
	if refusal, ok := moltprotocol.ParseError(answer); ok {
		return fmt.Sprintf("%d refused: %s", response.StatusCode, refusal.Message)
	}
	return fmt.Sprintf("%d accepted: %s", response.StatusCode, moltprotocol.ParseAnswer(answer).Parts[0].Text)
}

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}
