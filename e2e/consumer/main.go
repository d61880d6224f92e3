// Consumer is the program that scripts/check-fetch builds outside the checkout.
// It verifies a delivery that the reference carrier sent.
package main

import (
	"fmt"
	"log"
	"net/http"
	"time"

	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/testvectors"
)

func main() {
	cases, err := testvectors.Load[testvectors.Delivery]()
	if err != nil {
		log.Fatal(err)
	}
	for _, c := range cases {
		if c.Name != "attest-a-text" {
			continue
		}
		sim, err := moltsim.Parse(c.File.Sims[c.Sim])
		if err != nil {
			log.Fatal(err)
		}
		header := http.Header{}
		for name, value := range c.Headers {
			header.Set(name, value)
		}
		d, err := moltua.VerifyInboundDelivery(sim, header, []byte(c.Body), moltua.WithClock(func() time.Time { return time.Unix(c.Now, 0) }))
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(d.Attestation, d.Caller)
	}
}
