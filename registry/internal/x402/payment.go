// Package x402 is the seller's and the buyer's side of version 2 of x402, for its
// scheme "exact" with an EIP-3009 token such as USDC. It keeps no records.
package x402

import (
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"strconv"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/registry/internal/eth"
)

// The protocol's constants and headers.
const (
	Version = 2
	Scheme  = "exact"

	RequiredHeader  = "Payment-Required"
	SignatureHeader = "Payment-Signature"
	ResponseHeader  = "Payment-Response"

	// MaxHeaderBytes has room for the extensions that a client echoes.
	MaxHeaderBytes = 64 << 10
)

// Decode reads a header of base64 JSON, in either alphabet.
func Decode(header string, v any) error {
	if len(header) > MaxHeaderBytes {
		return fmt.Errorf("the payment header is over %d bytes", MaxHeaderBytes)
	}
	data, err := base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimRight(header, "=")))
	if err != nil {
		return errors.New("the payment header is not base64")
	}
	if err := strictjson.Unmarshal(data, v); err != nil {
		return fmt.Errorf("the payment header: %w", err)
	}
	return nil
}

// Encode returns the header for one of this package's types, all of which marshal.
func Encode[T Challenge | Payment | Settlement](v T) string {
	data, _ := json.Marshal(v)
	return base64.StdEncoding.EncodeToString(data)
}

// A Challenge is the content of a 402.
type Challenge struct {
	Version  int      `json:"x402Version"`
	Error    string   `json:"error,omitempty"`
	Resource Resource `json:"resource"`
	Accepts  []Terms  `json:"accepts"`
}

// A Resource is what is paid for.
type Resource struct {
	URL string `json:"url"`
}

// Terms are one way to pay. Amount is in the token's smallest units.
type Terms struct {
	Scheme  string `json:"scheme"`
	Network string `json:"network"`
	Asset   string `json:"asset"`
	Amount  string `json:"amount"`
	PayTo   string `json:"payTo"`
	Seconds int64  `json:"maxTimeoutSeconds"`
	Extra   Domain `json:"extra"`
}

// A Domain holds the two words of a token's EIP-712 domain that cannot be derived.
type Domain struct {
	Name    string `json:"name"`
	Version string `json:"version"`
}

// A Payment is the content of PAYMENT-SIGNATURE. It has no member that we do not
// understand, so a facilitator is never shown another payment than the one we read.
type Payment struct {
	Version  int      `json:"x402Version"`
	Resource Resource `json:"resource"`
	Accepted Terms    `json:"accepted"`
	Payload  Payload  `json:"payload"`
}

// A Payload is a signed authorization.
type Payload struct {
	Authorization Authorization `json:"authorization"`
	Signature     eth.Data      `json:"signature"`
}

// An Authorization lets anyone move Value from From to To, once (EIP-3009).
type Authorization struct {
	From        eth.Address `json:"from"`
	To          eth.Address `json:"to"`
	Value       Decimal     `json:"value"`
	ValidAfter  Decimal     `json:"validAfter"`
	ValidBefore Decimal     `json:"validBefore"`
	Nonce       eth.Word    `json:"nonce"`
}

// A Decimal is a number of up to 63 bits in a JSON string.
type Decimal uint64

// MarshalText returns the digits.
func (d Decimal) MarshalText() ([]byte, error) { return strconv.AppendUint(nil, uint64(d), 10), nil }

// UnmarshalText reads digits.
func (d *Decimal) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(string(text), 10, 63)
	if err != nil {
		return errors.New("expected a whole number of up to 63 bits")
	}
	*d = Decimal(n)
	return nil
}

// MaxLife bounds how long an authorization whose fate is unknown has to be watched.
const MaxLife = time.Hour

// ParsePayment reads PAYMENT-SIGNATURE, and checks that it offers what terms ask.
// Whether it is signed and covered is for the facilitator to say.
func ParsePayment(header string, terms Terms, resource Resource, now time.Time) (Payment, error) {
	var p Payment
	if err := Decode(header, &p); err != nil {
		return Payment{}, err
	}
	a := p.Payload.Authorization
	switch {
	case p.Version != Version || p.Accepted.Scheme != Scheme:
		return Payment{}, errors.New("the payment must be of x402 version 2, in the scheme exact")
	case p.Accepted.Network != terms.Network || !strings.EqualFold(p.Accepted.Asset, terms.Asset):
		return Payment{}, fmt.Errorf("the payment must be in the token %s on %s", terms.Asset, terms.Network)
	case len(p.Payload.Signature) == 0 || a.From == eth.Address{}:
		return Payment{}, errors.New("the payment must be a signed EIP-3009 authorization")
	case a.To.String() != terms.PayTo || strconv.FormatUint(uint64(a.Value), 10) != terms.Amount:
		return Payment{}, fmt.Errorf("the payment must be of %s units to %s", terms.Amount, terms.PayTo)
	case int64(a.ValidBefore) > now.Add(MaxLife).Unix():
		return Payment{}, errors.New("the payment must expire within an hour")
	}
	return Payment{Version: Version, Resource: resource, Accepted: terms, Payload: p.Payload}, nil
}

var (
	domainType   = eth.Keccak([]byte("EIP712Domain(string name,string version,uint256 chainId,address verifyingContract)"))
	transferType = eth.Keccak([]byte("TransferWithAuthorization(address from,address to,uint256 value,uint256 validAfter,uint256 validBefore,bytes32 nonce)"))
)

// Digest returns what the payer signs (EIP-712).
func (a Authorization) Digest(chainID uint64, token eth.Address, d Domain) eth.Word {
	domain := eth.Keccak(eth.Join(domainType, eth.Keccak([]byte(d.Name)), eth.Keccak([]byte(d.Version)), eth.Number(chainID), token.Word()))
	message := eth.Keccak(eth.Join(transferType, a.From.Word(), a.To.Word(),
		eth.Number(uint64(a.Value)), eth.Number(uint64(a.ValidAfter)), eth.Number(uint64(a.ValidBefore)), a.Nonce))
	return eth.Keccak([]byte("\x19\x01"), domain[:], message[:])
}

func (a Authorization) made(t eth.Transfer) bool {
	return t.From == a.From && t.To == a.To && t.Amount.Cmp(new(big.Int).SetUint64(uint64(a.Value))) == 0
}
