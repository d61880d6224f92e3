package registry

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/molt-go/molt/registry/internal/solana"
	"github.com/molt-go/molt/registry/internal/wire"
	"github.com/molt-go/molt/registry/internal/x402"
)

const maxPayers = 4

// A payment holds every member in which x402 or MPP names a payer.
type payment struct {
	From        string `json:"from"`
	FromAddress string `json:"fromAddress"`
	Source      string `json:"source"`  // MPP: CHAIN:ADDRESS, or a DID
	Network     string `json:"network"` // x402 version 1
	Accepted    struct {
		Network string `json:"network"`
	} `json:"accepted"`
	Challenge struct {
		Method string `json:"method"`
	} `json:"challenge"`
	Payload struct {
		Address       string          `json:"address"`
		FromAddress   string          `json:"fromAddress"`
		Transaction   json.RawMessage `json:"transaction"` // its form depends on the network
		Authorization struct {
			From string `json:"from"`
		} `json:"authorization"`
		Permit2 struct {
			From string `json:"from"`
		} `json:"permit2Authorization"`
		Channel struct {
			Payer string `json:"payer"`
		} `json:"channelConfig"`
	} `json:"payload"`
}

// payers returns every wallet that a request's payment headers name. To take
// only the first would let a decoy stand in front of the wallet that pays. It also
// reports whether one of the payments names no wallet, as a card's does not.
func payers(header http.Header, readX402, readMPP bool) (addresses []string, anonymous bool, err error) {
	for _, credential := range credentials(header, readX402, readMPP) {
		named, err := payersIn(credential)
		if err != nil {
			return nil, false, err
		}
		anonymous = anonymous || len(named) == 0
		for _, address := range named {
			if !slices.Contains(addresses, address) {
				addresses = append(addresses, address)
			}
		}
		if len(addresses) > maxPayers {
			return nil, false, fmt.Errorf("the payment names more than %d wallets", maxPayers)
		}
	}
	return addresses, anonymous, nil
}

func credentials(header http.Header, readX402, readMPP bool) (found []string) {
	if readX402 {
		for _, value := range slices.Concat(header.Values("Payment-Signature"), header.Values("X-Payment")) {
			found = append(found, strings.TrimPrefix(value, "x402 "))
		}
	}
	if !readMPP {
		return found
	}
	// A proxy may join repeated headers with commas, and a payment layer may split them again.
	values := slices.Concat(header.Values("Authorization"), header.Values("Payment-Authorization"))
	for value := range strings.SplitSeq(strings.Join(values, ","), ",") {
		words := strings.Fields(value)
		if len(words) > 0 && (strings.EqualFold(words[0], "Payment") || strings.EqualFold(words[0], "MPP")) {
			found = append(found, strings.Join(words[1:], " "))
		}
	}
	return found
}

func payersIn(credential string) (addresses []string, err error) {
	var p payment
	if err := x402.Decode(credential, &p); err != nil {
		return nil, err
	}
	named, err := p.solanaPayers()
	if err != nil {
		return nil, fmt.Errorf("the payment's transaction: %w", err)
	}
	// Those that a signature covers come first, since the first becomes Caller.Wallet.
	named = append(named, p.Payload.Authorization.From, p.Payload.Permit2.From, p.Payload.Channel.Payer,
		sourceAddress(p.Source), p.Payload.FromAddress, p.Payload.Address, p.FromAddress, p.From)
	for _, text := range named {
		if text == "" {
			continue
		}
		address, err := wire.ParseAnyAddress(text)
		if err != nil {
			return nil, fmt.Errorf("the payment's wallet: %w", err)
		}
		addresses = append(addresses, address)
	}
	return addresses, nil
}

func (p *payment) solanaPayers() ([]string, error) {
	onSolana := func(name string) bool { return strings.HasPrefix(name, "solana") }
	if p.Payload.Transaction == nil || !slices.ContainsFunc([]string{p.Accepted.Network, p.Network, p.Challenge.Method}, onSolana) {
		return nil, nil
	}
	var transaction []byte
	if err := json.Unmarshal(p.Payload.Transaction, &transaction); err != nil {
		return nil, errors.New("it is not base64")
	}
	return solana.Payers(transaction)
}

// sourceAddress returns the wallet in MPP's source, or "" for a DID that names
// none on the chains that we know. What it cannot split is returned whole, to be refused.
func sourceAddress(source string) string {
	knownWallet := strings.HasPrefix(source, "did:pkh:eip155:") || strings.HasPrefix(source, "did:pkh:solana:")
	if strings.HasPrefix(source, "did:") && !knownWallet {
		return ""
	}
	return cmp.Or(source[strings.LastIndex(source, ":")+1:], source)
}
