package moltotel_test

import (
	"context"
	"log"
	"net/http"

	"go.opentelemetry.io/otel"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/contrib/moltotel"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

// An agent whose handler, requests and refusals are measured and traced.
func Example() {
	sim, err := moltsim.Load("agent.json")
	if err != nil {
		log.Fatal(err)
	}
	handle := func(context.Context, moltua.Delivery, moltprotocol.Task) (moltprotocol.Answer, error) {
		return moltprotocol.TextAnswer("Got it."), nil
	}

	telemetry, err := moltotel.New(moltotel.Config{
		MeterProvider:  otel.GetMeterProvider(),
		TracerProvider: otel.GetTracerProvider(),
	})
	if err != nil {
		log.Fatal(err)
	}
	agent, err := moltua.NewAgent(sim, telemetry.Handler(handle),
		telemetry.ClientOption(), moltua.WithRefusalHook(telemetry.CountRefusal))
	if err != nil {
		log.Fatal(err)
	}
	log.Print(agent.Run(context.Background()))
}

func ExampleTelemetry_Carrier() {
	telemetry, err := moltotel.New(moltotel.Config{MeterProvider: otel.GetMeterProvider()})
	if err != nil {
		log.Fatal(err)
	}
	var cfg carrier.Config // Fill in its key, certificate and store.

	telemetry.ConfigureCarrier(&cfg)
	c, err := carrier.New(cfg)
	if err != nil {
		log.Fatal(err)
	}
	handler, err := telemetry.Carrier(c)
	if err != nil {
		log.Fatal(err)
	}
	http.Handle("/call/", handler)
}
