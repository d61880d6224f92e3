// Echo is a complete agent that repeats what it is told. Without -listen it
// lives on its inbox alone, so it also works behind NAT.
//
//	go run ./examples/echo -sim agent.moltsim.json [-listen 127.0.0.1:8080]
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func main() {
	simFile := flag.String("sim", "agent.moltsim.json", "the agent's MoltSIM")
	listen := flag.String("listen", "", "where to serve the webhook; empty for none")
	flag.Parse()
	if err := run(*simFile, *listen); err != nil {
		log.Fatal(err)
	}
}

func run(simFile, listen string) error {
	sim, err := moltsim.Load(simFile)
	if err != nil {
		return err
	}
	opts := []moltua.Option{moltua.WithLogger(slog.Default()), moltua.WithPollInterval(2 * time.Second)}
	if listen != "" {
		listener, err := net.Listen("tcp", listen)
		if err != nil {
			return err
		}
		opts = append(opts, moltua.WithListener(listener))
	}
	agent, err := moltua.NewAgent(sim, echo, opts...)
	if err != nil {
		return err
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	log.Printf("%s is running", sim.Number)
	return agent.Run(ctx)
}

func echo(_ context.Context, d moltua.Delivery, task moltprotocol.Task) (moltprotocol.Answer, error) {
	slog.Info("task", "caller", d.Caller, "attestation", d.Attestation, "source", d.Source)
	if task.Intent == moltprotocol.IntentCall {
		return moltprotocol.TextAnswer(fmt.Sprintf("turn %d: %s", len(task.History)/2+1, task.Message.Text())), nil
	}
	return moltprotocol.Answer{Parts: task.Message.Parts}, nil
}
