package testenv

import (
	"encoding/json"
	"net/http"
	"os"
	"testing"
	"time"
)

// A Message is a recorded HTTP request or response.
type Message struct {
	Method, Path string
	Status       int
	Headers      map[string]string
	Body         string
}

// Header returns the message's headers in the standard library's form.
func (m Message) Header() http.Header { return Header(m.Headers) }

// Header converts the headers of a recording or a vector.
func Header(values map[string]string) http.Header {
	h := http.Header{}
	for name, value := range values {
		h.Add(name, value)
	}
	return h
}

// An Exchange is one recorded request to the reference carrier.
type Exchange struct {
	Name, Server, Client string
	Time                 int64
	Request, Response    Message
	Signed               *struct{ Path, Caller, Target, By string }
	// Delivery is the request that the carrier made in turn, if any.
	Delivery *struct {
		Message
		Kind, To string
		Answer   Message
	}
}

// Now returns when the exchange began.
func (e Exchange) Now() time.Time { return time.Unix(e.Time, 0) }

// Recorded decodes one file of the recordings, named without ".json".
func Recorded[T any](t testing.TB, name string) (v T) {
	t.Helper()
	data, err := os.ReadFile(Data(t, "recorded/"+name+".json"))
	if err == nil {
		err = json.Unmarshal(data, &v)
	}
	if err != nil {
		t.Fatal(err)
	}
	return v
}

// Exchanges returns the recorded exchanges of the named files, by name.
func Exchanges(t testing.TB, names ...string) map[string]Exchange {
	t.Helper()
	all := map[string]Exchange{}
	for _, name := range names {
		for _, e := range Recorded[struct{ Scenarios []Exchange }](t, name).Scenarios {
			all[e.Name] = e
		}
	}
	return all
}
