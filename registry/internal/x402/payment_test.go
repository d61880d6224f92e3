package x402

import (
	"encoding/base64"
	"encoding/json"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/registry/internal/eth"
)

var (
	now   = time.Unix(1_800_000_000, 0)
	terms = Terms{Scheme: Scheme, Network: "eip155:8453", Asset: eth.Address{1}.String(), Amount: "500000", PayTo: eth.Address{2}.String()}
)

func sample() string {
	a := Authorization{From: eth.Address{3}, To: eth.Address{2}, Value: 500_000, ValidBefore: 1_800_000_300, Nonce: eth.Word{4}}
	data, _ := json.Marshal(Payment{Version: Version, Accepted: terms, Payload: Payload{a, eth.Data{5}}})
	return string(data)
}

func parse(text string) (Payment, error) {
	return ParsePayment(base64.StdEncoding.EncodeToString([]byte(text)), terms, Resource{}, now)
}

func TestParsePayment(t *testing.T) {
	for _, c := range []struct{ old, replacement, cause string }{
		{`"x402Version":2`, `"x402Version":1`, "version 2"},
		{`"exact"`, `"upto"`, "exact"},
		{"eip155:8453", "eip155:84532", "on eip155:8453"},
		{"0x01", "0x09", "in the token"},
		{`"to":"0x02`, `"to":"0x09`, "units to"},
		{`"value":"500000"`, `"value":"499999"`, "500000 units"},
		{`"value":"500000"`, `"value":"-1"`, "whole number"},
		{"1800000300", "1800009999", "within an hour"},
		{`"authorization"`, `"permit2Authorization"`, "EIP-3009"},
		{`"from"`, `"From":"","from"`, "From"},
	} {
		_, err := parse(strings.Replace(sample(), c.old, c.replacement, 1))
		assert.ErrorContains(t, err, c.cause)
	}

	// A facilitator would verify this in place of the authorization, whose payer could then be anyone.
	payment, err := parse(strings.Replace(sample(), `"payload":{`, `"payload":{"permit2Authorization":{},`, 1))
	require.NoError(t, err)
	passedOn, err := json.Marshal(payment)
	require.NoError(t, err)
	assert.Equal(t, sample(), string(passedOn))
}

func FuzzParsePayment(f *testing.F) {
	f.Add(sample())
	f.Fuzz(func(t *testing.T, text string) {
		payment, err := parse(text)
		if err != nil {
			return
		}
		assert.Equal(t, eth.Address{2}, payment.Payload.Authorization.To)
		assert.EqualValues(t, 500_000, payment.Payload.Authorization.Value)
		var stored Payment
		require.NoError(t, Decode(Encode(payment), &stored))
		assert.Equal(t, payment, stored)
	})
}
