package eth

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
)

// maxAnswerBytes has room for the hashes of a full block, or some thousand logs.
const maxAnswerBytes = 8 << 20

// A refusal is a JSON-RPC error.
type refusal struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

func (r *refusal) Error() string {
	return fmt.Sprintf("the node refused: %.200q (%d)", r.Message, r.Code)
}

func refused(err error) bool { return errors.As(err, new(*refusal)) }

// refusedWith looks at the words of a refusal, since nodes agree on no codes.
func refusedWith(err error, phrases ...string) bool {
	var r *refusal
	return errors.As(err, &r) && slices.ContainsFunc(phrases, func(phrase string) bool {
		return strings.Contains(strings.ToLower(r.Message), phrase)
	})
}

// ask calls the node. Its errors leave out the URL, which often holds a token.
func (c *Chain) ask(ctx context.Context, result any, method string, params ...any) error {
	err := c.exchange(ctx, result, method, params)
	if withURL := (*url.Error)(nil); errors.As(err, &withURL) {
		err = withURL.Err
	}
	if err != nil {
		return fmt.Errorf("%s: %w", method, err)
	}
	return nil
}

func (c *Chain) exchange(ctx context.Context, result any, method string, params []any) error {
	if c.config.HTTPClient == nil {
		return errors.New("the EVM was not made by NewEVM")
	}
	body, err := json.Marshal(map[string]any{"jsonrpc": "2.0", "id": 1, "method": method, "params": append([]any{}, params...)})
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.config.URL, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := c.config.HTTPClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	body, err = netguard.ReadAll(response.Body, maxAnswerBytes)
	if err != nil {
		return err
	}
	return readAnswer(response.StatusCode, body, result)
}

func readAnswer(status int, body []byte, result any) error {
	var answer struct {
		Result json.RawMessage `json:"result"`
		Error  *refusal        `json:"error"`
	}
	switch err := strictjson.Unmarshal(body, &answer); {
	case status == http.StatusTooManyRequests:
		return errors.New("the node answered HTTP 429: it limits our rate")
	case err == nil && answer.Error != nil:
		return answer.Error
	case status != http.StatusOK:
		return fmt.Errorf("the node answered HTTP %d", status)
	case err != nil || answer.Result == nil:
		return errors.New("the node's answer is not JSON-RPC")
	}
	if err := json.Unmarshal(answer.Result, result); err != nil {
		return fmt.Errorf("the node's answer cannot be read: %w", err)
	}
	return nil
}

// number asks for a quantity. A null would otherwise read as zero.
func (c *Chain) number(ctx context.Context, method string, params ...any) (uint64, error) {
	var n *Quantity
	if err := c.ask(ctx, &n, method, params...); err != nil {
		return 0, err
	}
	if n == nil {
		return 0, fmt.Errorf("%s: the node gave no number", method)
	}
	return uint64(*n), nil
}
