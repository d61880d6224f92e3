package registry

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/registry/internal/wire"
)

const (
	maxPaymentBytes = 8192
	maxPayers       = 4
)

// A payment holds every member in which x402 or MPP names a payer.
type payment struct {
	From        string `json:"from"`
	FromAddress string `json:"fromAddress"`
	Source      string `json:"source"` // CHAIN:ADDRESS, or a did:pkh
	Payload     struct {
		Address       string `json:"address"`
		FromAddress   string `json:"fromAddress"`
		Authorization struct {
			From string `json:"from"`
		} `json:"authorization"`
		Permit2 struct {
			From string `json:"from"`
		} `json:"permit2Authorization"`
	} `json:"payload"`
}

// payers returns every wallet that a request's payment headers name. To take
// only the first would let a decoy stand in front of the wallet that pays.
func payers(header http.Header, x402, mpp bool) (addresses []string, err error) {
	var credentials []string
	if x402 {
		for _, value := range slices.Concat(header.Values("Payment-Signature"), header.Values("X-Payment")) {
			credentials = append(credentials, strings.TrimPrefix(value, "x402 "))
		}
	}
	// A proxy may join repeated headers with commas, and a payment layer may split them again.
	for value := range strings.SplitSeq(strings.Join(header.Values("Authorization"), ","), ",") {
		if words := strings.Fields(value); mpp && len(words) > 0 && (strings.EqualFold(words[0], "Payment") || strings.EqualFold(words[0], "MPP")) {
			credentials = append(credentials, strings.Join(words[1:], " "))
		}
	}
	for _, credential := range credentials {
		named, err := payersIn(credential)
		if err != nil {
			return nil, err
		}
		for _, address := range named {
			if !slices.Contains(addresses, address) {
				addresses = append(addresses, address)
			}
		}
		if len(addresses) > maxPayers {
			return nil, fmt.Errorf("the payment names more than %d wallets", maxPayers)
		}
	}
	return addresses, nil
}

func payersIn(credential string) (addresses []string, err error) {
	if len(credential) > maxPaymentBytes {
		return nil, fmt.Errorf("the payment header is over %d bytes", maxPaymentBytes)
	}
	data, err := base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_").Replace(strings.TrimRight(credential, "=")))
	if err != nil {
		return nil, errors.New("the payment header is not base64")
	}
	var p payment
	if err := strictjson.Unmarshal(data, &p); err != nil {
		return nil, fmt.Errorf("the payment header: %w", err)
	}
	source := p.Source[strings.LastIndex(p.Source, ":")+1:]
	if source == "" {
		source = p.Source // and is refused below, unless there is none
	}
	for _, text := range []string{p.Payload.Authorization.From, p.Payload.Permit2.From, source, p.Payload.FromAddress, p.Payload.Address, p.FromAddress, p.From} {
		if text == "" {
			continue
		}
		address, err := wire.ParseAnyAddress(text)
		if err != nil {
			return nil, fmt.Errorf("the payment's wallet: %w", err)
		}
		addresses = append(addresses, address)
	}
	if len(addresses) == 0 {
		return nil, errors.New("the payment names no wallet")
	}
	return addresses, nil
}
