// Package moltuatest makes signed deliveries for testing a webhook, with no
// network. Begin with [NewCarrier]:
//
//	carrier := moltuatest.NewCarrier()
//	newWebhook(carrier.SIM).ServeHTTP(recorder, carrier.Valid("hello"))
//
// As in package httptest, a function here panics if it is misused.
package moltuatest

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// A Carrier signs deliveries from Caller to SIM. Change its fields to vary them.
type Carrier struct {
	SIM         *moltsim.Profile // the agent under test
	Caller      *moltsim.Profile
	Attestation moltprotocol.Attestation // A at first
	Clock       func() time.Time         // time.Now at first
	Path        string                   // of the requests; "/" at first

	key moltprotocol.PrivateKey
}

// NewCarrier returns a carrier with new keys, and two agents in the nation TEST.
func NewCarrier() *Carrier {
	key := moltprotocol.GenerateKey()
	issue := func() *moltsim.Profile {
		return must(moltsim.Issue(moltsim.Profile{Carrier: "carrier.test", CallBase: "https://call.carrier.test"}, "TEST", key, time.Now()))
	}
	return &Carrier{SIM: issue(), Caller: issue(), Attestation: moltprotocol.AttestationA, Clock: time.Now, Path: "/", key: key}
}

// Valid returns a delivery of a new task that holds text. Like one from our carrier,
// it has a delivery id and a task id. Its answer comes whole: see [Carrier.Stream] for the pieces.
func (c *Carrier) Valid(text string) *http.Request { return c.firstAttempt(text, c.Clock()) }

// Expired returns a delivery that was signed an hour ago.
func (c *Carrier) Expired(text string) *http.Request {
	return c.firstAttempt(text, c.Clock().Add(-time.Hour))
}

// Tampered returns a delivery whose task holds text, under the signature of another task.
func (c *Carrier) Tampered(text string) *http.Request {
	return c.request(c.Valid("not "+text).Header, c.task(text))
}

// Replayed returns a valid delivery and a copy of it. Give the copy to a second
// instance of the webhook to test what happens when a turn comes twice.
func (c *Carrier) Replayed(text string) (first, again *http.Request) {
	first = c.Valid(text)
	body := must(io.ReadAll(first.Body))
	return c.request(first.Header, body), c.request(first.Header.Clone(), body)
}

// Deliver returns a valid delivery of any body. Like one from the reference carrier, it has no ids.
func (c *Carrier) Deliver(body []byte) *http.Request { return c.sign(body, c.Clock()) }

// firstAttempt names a delivery as [moltprotocol.Identity.HasDeliveryID] expects.
func (c *Carrier) firstAttempt(text string, at time.Time) *http.Request {
	body := c.task(text)
	r := c.sign(body, at)
	r.Header.Set("X-Molt-Task-Id", rand.Text())
	r.Header.Set("X-Molt-Delivery-Id", fmt.Sprintf("%s.%x", r.Header.Get(moltprotocol.HeaderIdentityTimestamp), sha256.Sum256(body)))
	return r
}

func (c *Carrier) task(text string) []byte {
	task := moltprotocol.Task{
		ID: rand.Text(), Intent: moltprotocol.IntentText,
		Message: moltprotocol.Message{Role: moltprotocol.RoleUser, Parts: []moltprotocol.Part{moltprotocol.TextPart(text)}},
	}
	return must(task.Wrap("tasks/send"))
}

func (c *Carrier) sign(body []byte, at time.Time) *http.Request {
	id := moltprotocol.Identity{Carrier: c.SIM.Carrier, Attestation: c.Attestation, Receiver: c.SIM.Number, Time: at}
	switch c.Attestation {
	case moltprotocol.AttestationA:
		id.Caller = c.Caller.Number
	case moltprotocol.AttestationB:
		id.ClaimedCaller = c.Caller.Number.String()
	}
	header := http.Header{"Content-Type": {"application/json"}, "X-Molt-Target": {c.SIM.AgentID}}
	return c.request(must(header, moltprotocol.SignDelivery(header, id, body, c.key)), body)
}

func (c *Carrier) request(header http.Header, body []byte) *http.Request {
	r := httptest.NewRequest(http.MethodPost, c.Path, bytes.NewReader(body))
	r.Header = header
	return r
}

func must[T any](v T, err error) T {
	if err != nil {
		panic("moltuatest: " + err.Error())
	}
	return v
}
