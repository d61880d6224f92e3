package main

import (
	"context"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// startCarrier serves a throwaway carrier on loopback until ctx ends, and enrols two agents.
func startCarrier(ctx context.Context, running *sync.WaitGroup) (agent, caller *moltsim.Profile, err error) {
	key, rootKey := moltprotocol.GenerateKey(), moltprotocol.GenerateKey()
	root := certchain.Root{Issuer: "root.example", Key: rootKey.PublicKey()}
	certificate, err := certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: "carrier.example", CarrierKey: key.PublicKey(), Issuer: root.Issuer,
		IssuedAt: time.Now(), ExpiresAt: time.Now().Add(time.Hour),
	}, rootKey)
	if err != nil {
		return nil, nil, err
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, nil, err
	}
	c, err := carrier.New(carrier.Config{
		Key: key, Certificate: certificate, Root: root, CallBase: "http://" + listener.Addr().String(),
		Store: carrier.NewMemoryStore(), Nations: []carrier.Nation{{Code: "DEMO"}},
	})
	if err != nil {
		listener.Close()
		return nil, nil, err
	}
	server := &http.Server{Handler: c, ReadHeaderTimeout: 10 * time.Second}
	running.Go(func() { _ = server.Serve(listener) })
	running.Go(func() {
		_ = c.Run(ctx)
		server.Close()
	})
	if agent, err = c.Enroll(ctx, "DEMO", carrier.Settings{}); err != nil {
		return nil, nil, err
	}
	caller, err = c.Enroll(ctx, "DEMO", carrier.Settings{})
	return agent, caller, err
}
