package main

import (
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
	"github.com/molt-go/molt/moltua"
	"github.com/molt-go/molt/testvectors"
)

func init() {
	addRunner(testvectors.Cases[testvectors.NumberDerive], checkNumberDerive)
	addRunner(testvectors.Cases[testvectors.NumberParse], checkNumberParse)
	addRunner(testvectors.Cases[testvectors.Request], checkRequest)
	addRunner(testvectors.Cases[testvectors.Delivery], checkDelivery)
	addRunner(testvectors.Cases[testvectors.Chain], checkChain)
}

// refusalName returns what the vectors call err, or its text if they have no name for it.
func refusalName(err error) string {
	if err == nil {
		return ""
	}
	for cause, name := range map[error]string{
		moltnumber.ErrMalformed: "malformed", moltprotocol.ErrMalformed: "malformed",
		moltprotocol.ErrMissingHeader: "missing_header", moltprotocol.ErrWrongCarrier: "wrong_carrier",
		moltprotocol.ErrTooOld: "too_old", moltprotocol.ErrTooNew: "too_new", moltprotocol.ErrBadSignature: "bad_signature",
	} {
		if errors.Is(err, cause) {
			return name
		}
	}
	return err.Error()
}

func vectorHeader(values map[string]string) http.Header {
	header := http.Header{}
	for name, value := range values {
		header.Add(name, value)
	}
	return header
}

func checkNumberDerive(c testvectors.NumberDerive) error {
	key, err := moltprotocol.ParsePublicKey(c.PublicKey)
	if err != nil {
		return err
	}
	number, err := moltnumber.Derive(c.Nation, key.Ed25519())
	if err != nil {
		return err
	}
	return errors.Join(same("the number", number.String(), c.Expect.Number), number.Verify(key.Ed25519()))
}

func checkNumberParse(c testvectors.NumberParse) error {
	number, err := moltnumber.Parse(c.Input)
	return errors.Join(same("the error", refusalName(err), c.Expect.Error), same("the number", number.String(), c.Expect.Number))
}

func checkRequest(c testvectors.Request) error {
	key, keyErr := moltprotocol.ParsePublicKey(c.PublicKey)
	target, err := moltnumber.Parse(c.Target)
	if err = errors.Join(keyErr, err); err != nil {
		return err
	}
	header := vectorHeader(c.Headers)
	request := moltprotocol.Request{Method: c.Method, Path: c.Path, Target: target, Body: []byte(c.Body)}
	stamp, err := moltprotocol.VerifyRequest(header, request, key, time.Unix(c.Now, 0))
	if wrong := errors.Join(same("the error", refusalName(err), c.Expect.Error), same("ok", err == nil, c.Expect.OK)); wrong != nil || err != nil || c.PrivateKey == "" {
		return wrong
	}
	private, err := moltprotocol.ParsePrivateKey([]byte(c.PrivateKey))
	if err != nil {
		return err
	}
	signed := http.Header{}
	if err := moltprotocol.SignRequest(signed, request, stamp, private); err != nil {
		return err
	}
	return same("the signature", signed.Get(moltprotocol.HeaderSignature), header.Get(moltprotocol.HeaderSignature))
}

func checkDelivery(c testvectors.Delivery) error {
	sim, err := moltsim.Parse(c.File.Sims[c.Sim])
	if err != nil {
		return fmt.Errorf("the MoltSIM %q: %w", c.Sim, err)
	}
	d, err := moltua.VerifyInboundDelivery(sim, vectorHeader(c.Headers), []byte(c.Body), moltua.WithClock(func() time.Time { return time.Unix(c.Now, 0) }))
	return errors.Join(same("the error", refusalName(err), c.Expect.Error),
		same("the attestation", d.Attestation.String(), c.Expect.Attestation), same("the caller", d.Caller.String(), c.Expect.Caller))
}

func checkChain(c testvectors.Chain) error {
	root, nation := certchain.Root{Issuer: c.Root.Issuer}, certchain.Nation{Type: moltprotocol.NationType(c.Nation.Type)}
	if err := errors.Join(root.Key.UnmarshalText([]byte(c.Root.PublicKey)), nation.Key.UnmarshalText([]byte(c.Nation.PublicKey))); err != nil {
		return err
	}
	var chain certchain.Chain
	err := errors.Join(chain.Registration.UnmarshalJSON(c.Registration), chain.Carrier.UnmarshalJSON(c.Carrier))
	if err == nil && len(c.Delegation) > 0 && string(c.Delegation) != "null" {
		chain.Delegations = make([]certchain.Delegation, 1)
		err = chain.Delegations[0].UnmarshalJSON(c.Delegation)
	}
	if err == nil {
		nation.Code = chain.Registration.Number.Nation()
		_, err = certchain.Trust{Roots: []certchain.Root{root}, Nations: []certchain.Nation{nation}}.Verify(chain, time.Unix(c.Now, 0))
	}
	link := new(certchain.LinkError)
	errors.As(err, &link)
	return errors.Join(same("ok", err == nil, c.Expect.OK), same("the failed link", string(link.Link), c.Expect.FailedAt))
}
