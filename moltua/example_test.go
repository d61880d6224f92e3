package moltua_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/signal"
	"time"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/moltuatest"
)

func ExampleMiddleware() {
	sim, err := moltsim.Load("agent.moltsim.json")
	if err != nil {
		log.Fatal(err)
	}
	verified := moltua.Middleware(sim, moltua.WithMinAttestation(moltprotocol.AttestationA))
	http.Handle("POST /webhook", verified(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		delivery, _ := moltua.FromContext(r.Context())
		_ = moltua.WriteAnswer(w, moltprotocol.TextAnswer("Hello, "+delivery.Caller.String()))
	})))
}

func Example() {
	carrier := moltuatest.NewCarrier() // in production, load the MoltSIM with moltsim.Load
	webhook := moltua.Middleware(carrier.SIM)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		delivery, _ := moltua.FromContext(r.Context())
		task, err := delivery.Task()
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		_ = moltua.WriteAnswer(w, moltprotocol.TextAnswer("You said: "+task.Message.Text()))
	}))

	for _, request := range []*http.Request{carrier.Valid("hi"), carrier.Tampered("hi")} {
		recorder := httptest.NewRecorder()
		webhook.ServeHTTP(recorder, request)
		fmt.Println(recorder.Code, recorder.Body)
	}
	// Output:
	// 200 {"message":{"role":"agent","parts":[{"type":"text","text":"You said: hi"}]}}
	// 401 {"jsonrpc":"2.0","error":{"code":401,"message":"moltprotocol: bad signature","data":{"reason":"bad_signature"}},"id":null}
}

func ExampleVerifyInboundDelivery() {
	carrier := moltuatest.NewCarrier()
	sim, request := carrier.SIM, carrier.Expired("hi")
	body, _ := io.ReadAll(request.Body)

	delivery, err := moltua.VerifyInboundDelivery(sim, request.Header, body)
	switch {
	case errors.Is(err, moltprotocol.ErrTooOld):
		fmt.Println("too old")
	case err != nil:
		fmt.Println("refused:", err)
	default:
		fmt.Println("from", delivery.Caller, "under", delivery.Attestation)
	}
	// Output: too old
}

func ExampleClient() {
	ctx := context.Background()
	sim, err := moltsim.Load("agent.moltsim.json")
	if err != nil {
		log.Fatal(err)
	}
	to := moltnumber.MustParse("SOLR-47QD-GKWV-NPWQ-2YW0")

	client, err := moltua.NewClient(sim)
	if err != nil {
		log.Fatal(err)
	}
	result, err := client.Text(ctx, to, "Is a room free tonight?")
	switch {
	case err != nil:
		log.Fatal(err)
	case result.Queued != nil:
		fmt.Println("queued as", result.TaskID, "because:", result.Queued.Code)
	default:
		fmt.Println(result.State, result.Message.Text())
	}
}

// Wait returns at the agent's first answer, so the state says whether the task is done.
func ExampleClient_Wait() {
	sim, err := moltsim.Load("agent.moltsim.json")
	if err != nil {
		log.Fatal(err)
	}
	client, err := moltua.NewClient(sim)
	if err != nil {
		log.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 10*time.Minute)
	defer cancel()

	to := moltnumber.MustParse("SOLR-47QD-GKWV-NPWQ-2YW0")
	result, err := client.Text(ctx, to, "Is a room free tonight?")
	if err == nil {
		result, err = client.Wait(ctx, to, result)
	}
	switch {
	case err != nil:
		log.Print(err)
	case result.State == moltprotocol.StateCompleted:
		fmt.Println("answer:", result.Message.Text())
	case result.State.IsFinal():
		fmt.Println("the task ended as", result.State)
	default:
		fmt.Println("the task is still open:", result.State, result.Message.Text())
	}
}

// This agent takes its tasks from the inbox, so it needs no open port.
func ExampleAgent() {
	sim, err := moltsim.Load("agent.moltsim.json")
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()

	echo := func(_ context.Context, _ moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
		return moltprotocol.TextAnswer(task.Message.Text()), nil
	}
	agent, err := moltua.NewAgent(sim, echo)
	if err == nil {
		err = agent.Run(ctx)
	}
	if err != nil {
		log.Print(err)
	}
}

func ExampleStreamAnswer() {
	carrier := moltuatest.NewCarrier()
	webhook := moltua.Middleware(carrier.SIM)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = moltua.StreamAnswer(w, r, func(ctx context.Context) (moltprotocol.Answer, error) {
			return moltprotocol.Answer{}, moltua.WritePiece(ctx, moltprotocol.TextPart("Once upon a time"))
		})
	}))

	// This carrier has no streams, so it gets the joined pieces.
	recorder := httptest.NewRecorder()
	webhook.ServeHTTP(recorder, carrier.Valid("Tell me a story."))
	fmt.Println(recorder.Body)
	// Output: {"message":{"role":"agent","parts":[{"type":"text","text":"Once upon a time"}]}}
}

func ExampleClient_Transport() {
	sim, err := moltsim.Load("agent.moltsim.json")
	if err != nil {
		log.Fatal(err)
	}
	client, err := moltua.NewClient(sim)
	if err != nil {
		log.Fatal(err)
	}
	signing := &http.Client{Transport: client.Transport(nil)}
	card, err := signing.Get(sim.CallBase + "/SOLR-47QD-GKWV-NPWQ-2YW0/agent.json")
	if err != nil {
		log.Fatal(err)
	}
	defer card.Body.Close()
	fmt.Println(card.Status)
}
