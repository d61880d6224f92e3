// Webhook is the shortest useful agent: only proven callers reach its handler.
//
//	molt dev --dir dev --webhook http://127.0.0.1:8080
//	go run ./examples/webhook -sim dev/bob.json
//	molt send --sim dev/alice.json dev/bob.json Hello
package main

import (
	"context"
	"flag"
	"log"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
)

func main() {
	simFile := flag.String("sim", "agent.moltsim.json", "the agent's MoltSIM")
	listen := flag.String("listen", "127.0.0.1:8080", "where to serve the webhook; port 0 picks a free one")
	flag.Parse()

	sim, err := moltsim.Load(*simFile)
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		log.Fatal(err)
	}
	go stayOnline(sim)
	log.Printf("%s is listening on http://%s", sim.Number, listener.Addr())
	server := &http.Server{Handler: webhook(sim), ReadTimeout: 30 * time.Second}
	log.Fatal(server.Serve(listener))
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

// stayOnline sends heartbeats, without which a carrier delivers nothing. They are not
// needed with molt dev, or for an agent that was enrolled with --always-online.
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
