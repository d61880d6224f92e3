package x402

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/registry/internal/eth"
)

const maxAnswerBytes = 1 << 20

// A Facilitator checks payments and puts them on their chain.
type Facilitator struct {
	URL    *url.URL
	Client *http.Client
}

// A Refusal is a facilitator's reason not to take a payment. Any other error is
// an outage, after which the payment may or may not have been made.
type Refusal string

func (r Refusal) Error() string {
	return fmt.Sprintf("the facilitator refused the payment: %.200s", string(r))
}

// A Settlement is the content of PAYMENT-RESPONSE.
type Settlement struct {
	Success     bool   `json:"success"`
	Transaction string `json:"transaction"`
	Network     string `json:"network"`
	Payer       string `json:"payer"`
}

// Verify asks whether a payment is signed and covered.
func (f Facilitator) Verify(ctx context.Context, p Payment) error {
	var answer struct {
		Valid  *bool  `json:"isValid"`
		Reason string `json:"invalidReason"`
		Payer  string `json:"payer"`
	}
	status, err := f.post(ctx, "verify", p, &answer)
	switch {
	case err != nil:
		return err
	case answer.Valid != nil && !*answer.Valid:
		return Refusal(cmp.Or(answer.Reason, "it gave no reason"))
	case answer.Valid == nil || status != http.StatusOK:
		return fmt.Errorf("the facilitator's /verify answered HTTP %d with no verdict", status)
	case answer.Payer != "" && !strings.EqualFold(answer.Payer, p.Payload.Authorization.From.String()):
		return errors.New("the facilitator's /verify answered about another payer")
	}
	return nil
}

// Settle has a payment made, and returns its transaction.
func (f Facilitator) Settle(ctx context.Context, p Payment) (eth.Word, error) {
	var answer struct {
		Success     *bool  `json:"success"`
		Reason      string `json:"errorReason"`
		Transaction string `json:"transaction"`
		Network     string `json:"network"`
	}
	status, err := f.post(ctx, "settle", p, &answer)
	switch {
	case err != nil:
		return eth.Word{}, err
	case answer.Reason == "settlement_pending":
		return eth.Word{}, errors.New("the facilitator's transaction is in no block yet")
	case answer.Success != nil && !*answer.Success:
		return eth.Word{}, Refusal(cmp.Or(answer.Reason, "it gave no reason"))
	case answer.Success == nil || status != http.StatusOK:
		return eth.Word{}, fmt.Errorf("the facilitator's /settle answered HTTP %d with no result", status)
	case answer.Network != p.Accepted.Network:
		return eth.Word{}, fmt.Errorf("the facilitator settled on %.64q, not %s", answer.Network, p.Accepted.Network)
	}
	hash, err := eth.ParseWord(answer.Transaction)
	if err != nil {
		return eth.Word{}, fmt.Errorf("the facilitator's transaction: %w", err)
	}
	return hash, nil
}

// post leaves the URL, which may hold a token, out of its errors.
func (f Facilitator) post(ctx context.Context, route string, p Payment, answer any) (status int, err error) {
	status, err = f.exchange(ctx, route, p, answer)
	if withURL := (*url.Error)(nil); errors.As(err, &withURL) {
		err = withURL.Err
	}
	if err != nil {
		return 0, fmt.Errorf("the facilitator's /%s: %w", route, err)
	}
	return status, nil
}

func (f Facilitator) exchange(ctx context.Context, route string, p Payment, answer any) (status int, err error) {
	body, err := json.Marshal(map[string]any{"x402Version": Version, "paymentPayload": p, "paymentRequirements": p.Accepted})
	if err != nil {
		return 0, err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, f.URL.JoinPath(route).String(), bytes.NewReader(body))
	if err != nil {
		return 0, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := f.Client.Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	body, err = netguard.ReadAll(response.Body, maxAnswerBytes)
	if err != nil {
		return 0, err
	}
	// Facilitators send a verdict with either 200 or 400.
	status = response.StatusCode
	if status != http.StatusOK && status != http.StatusBadRequest && status != http.StatusPaymentRequired {
		return 0, fmt.Errorf("it answered HTTP %d", status)
	}
	return status, strictjson.Unmarshal(body, answer)
}
