// Shop is an ordinary HTTP service that knows nothing of envelopes. The tutorial
// puts "molt gate serve" in front of it, which says in headers who may spend what.
// Anyone could write those headers, so only the gate may reach this service.
package main

import (
	"flag"
	"fmt"
	"log"
	"net"
	"net/http"
	"time"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:3000", "where to serve; port 0 picks a free one")
	flag.Parse()

	listener, err := net.Listen("tcp", *listen)
	if err != nil {
		log.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("POST /orders", order)
	log.Printf("the shop is listening on http://%s", listener.Addr())
	server := &http.Server{Handler: mux, ReadTimeout: 30 * time.Second}
	log.Fatal(server.Serve(listener))
}

func order(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Type", "text/plain")
	fmt.Fprintf(w, "Sold for %s %s to %s\n", r.Header.Get("Aae-Amount"), r.Header.Get("Aae-Currency"), r.Header.Get("Aae-Holder"))
}
