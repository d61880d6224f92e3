package moltprotocol_test

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

// The core of a carrier: verify a caller's request, then vouch for the delivery.
func Example() {
	callerKey, carrierKey := moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
	caller, _ := moltnumber.Derive("SOLR", callerKey.PublicKey().Ed25519())
	target := moltnumber.MustParse("SOLR-47QD-GKWV-NPWQ-2YW0")
	request := moltprotocol.Request{Method: "POST", Path: "/" + target.String() + "/tasks/send", Target: target, Body: []byte("{}")}

	sent := http.Header{}
	if err := moltprotocol.SignRequest(sent, request, moltprotocol.Stamp{Caller: caller}, callerKey); err != nil {
		panic(err)
	}
	stamp, err := moltprotocol.VerifyRequest(sent, request, callerKey.PublicKey(), time.Now())
	if err != nil {
		panic(err)
	}
	guard := new(moltprotocol.MemoryGuard)
	fmt.Println(stamp.Remember(context.Background(), guard, time.Now()))
	fmt.Println(stamp.Remember(context.Background(), guard, time.Now()))

	delivered := http.Header{}
	id := moltprotocol.Identity{Carrier: "carrier.example", Attestation: moltprotocol.AttestationA, Caller: stamp.Caller, Receiver: target}
	if err := moltprotocol.SignDelivery(delivered, id, request.Body, carrierKey); err != nil {
		panic(err)
	}
	fmt.Println(delivered.Get(moltprotocol.HeaderIdentityAttest))
	// Output:
	// <nil>
	// moltprotocol: replayed
	// A
}
