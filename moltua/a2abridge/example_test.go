package a2abridge_test

import (
	"context"
	"log"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/moltua/a2abridge"
)

// An A2A server on this machine takes the tasks of proven callers.
func Example() {
	ctx := context.Background()
	sim, err := moltsim.Load("agent.moltsim.json")
	if err != nil {
		log.Fatal(err)
	}

	bridge, err := a2abridge.New(a2abridge.Config{URL: "http://127.0.0.1:9999", StateDir: "bridge-state"})
	if err != nil {
		log.Fatal(err)
	}
	agent, err := moltua.NewAgent(sim, bridge.Handle, moltua.WithMinAttestation(moltprotocol.AttestationA))
	if err != nil {
		log.Fatal(err)
	}
	go bridge.Run(ctx, agent.Client)
	log.Print(agent.Run(ctx))
}
