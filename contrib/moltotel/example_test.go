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

func Example() {
	sim := must(moltsim.Load("agent.json"))
	handle := func(context.Context, moltua.Delivery, moltprotocol.Task) (moltprotocol.Answer, error) {
		return moltprotocol.Answer{Parts: []moltprotocol.Part{moltprotocol.TextPart("Got it.")}}, nil
	}

	telemetry := must(moltotel.New(moltotel.Config{
		MeterProvider:  otel.GetMeterProvider(),
		TracerProvider: otel.GetTracerProvider(),
	}))
	agent := must(moltua.NewAgent(sim, telemetry.Handler(handle),
		telemetry.ClientOption(), moltua.WithRefusalHook(telemetry.CountRefusal)))

	log.Print(agent.Run(context.Background()))
}

func ExampleTelemetry_Carrier() {
	telemetry := must(moltotel.New(moltotel.Config{MeterProvider: otel.GetMeterProvider()}))
	var cfg carrier.Config // with its key, certificate and store

	telemetry.ConfigureCarrier(&cfg)
	c := must(carrier.New(cfg))
	http.Handle("/call/", must(telemetry.Carrier(c)))
}
