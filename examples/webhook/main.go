// Webhook is the shortest useful agent: only proven callers reach its handler.
//
//	go run ./examples/webhook -sim agent.moltsim.json
package main

import (
	"context"
	"flag"
	"log"
	"log/slog"
	"net/http"
	"time"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func main() {
	simFile := flag.String("sim", "agent.moltsim.json", "the agent's MoltSIM")
	listen := flag.String("listen", "127.0.0.1:8080", "where to serve the webhook")
	flag.Parse()

	sim, err := moltsim.Load(*simFile)
	if err != nil {
		log.Fatal(err)
	}
	go stayOnline(sim)
	log.Printf("%s is listening on %s", sim.Number, *listen)
	server := &http.Server{Addr: *listen, Handler: webhook(sim), ReadTimeout: 30 * time.Second}
	log.Fatal(server.ListenAndServe())
}

func webhook(sim *moltsim.Profile) http.Handler {
	verified := moltua.Middleware(sim, moltua.WithMinAttestation(moltprotocol.AttestationA), moltua.WithLogger(slog.Default()))
	return verified(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		delivery, _ := moltua.FromContext(r.Context())
		task, err := delivery.Task()
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		_ = moltua.WriteAnswer(w, moltprotocol.TextAnswer(delivery.Caller.String()+" said: "+task.Message.Text()))
	}))
}

// stayOnline sends heartbeats, without which a carrier delivers nothing. An agent
// that was enrolled with --always-online needs none.
func stayOnline(sim *moltsim.Profile) {
	client, err := moltua.NewClient(sim)
	if err != nil {
		log.Fatal(err)
	}
	for ; ; time.Sleep(time.Minute) {
		if err := client.Heartbeat(context.Background()); err != nil {
			log.Print(err)
		}
	}
}
