package ledger

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
)

const maxAnswerBytes = 1 << 20

// rpc calls an Ethereum node.
type rpc struct {
	url    string
	client *http.Client
}

func (n rpc) call(ctx context.Context, result any, method string, params ...any) error {
	err := n.exchange(ctx, result, method, params)
	if withURL := (*url.Error)(nil); errors.As(err, &withURL) {
		err = withURL.Err
	}
	if err != nil {
		return fmt.Errorf("ledger: %s: %w", method, err)
	}
	return nil
}

func (n rpc) exchange(ctx context.Context, result any, method string, params []any) error {
	if n.client == nil {
		return errors.New("the EVM was not made by NewEVM")
	}
	body, err := json.Marshal(map[string]any{"jsonrpc": "2.0", "id": 1, "method": method, "params": append([]any{}, params...)})
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, n.url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := n.client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if body, err = netguard.ReadAll(response.Body, maxAnswerBytes); err != nil {
		return err
	}
	var answer struct {
		Result json.RawMessage `json:"result"`
		Error  *struct {
			Code    int    `json:"code"`
			Message string `json:"message"`
		} `json:"error"`
	}
	switch err := strictjson.Unmarshal(body, &answer); {
	case err == nil && answer.Error != nil:
		return fmt.Errorf("the node refused: %.200q (%d)", answer.Error.Message, answer.Error.Code)
	case response.StatusCode != http.StatusOK:
		return fmt.Errorf("the node answered HTTP %d", response.StatusCode)
	case err != nil || answer.Result == nil:
		return errors.New("the node's answer is not JSON-RPC")
	}
	return json.Unmarshal(answer.Result, result)
}

// quantity is a number in Ethereum's hex form.
type quantity uint64

func (q quantity) String() string { return "0x" + strconv.FormatUint(uint64(q), 16) }

func (q *quantity) UnmarshalText(text []byte) error {
	digits, ok := bytes.CutPrefix(text, []byte("0x"))
	n, err := strconv.ParseUint(string(digits), 16, 64)
	if !ok || err != nil {
		return errors.New("the node sent a number that is not 0x and hex digits")
	}
	*q = quantity(n)
	return nil
}

// hexData is bytes in Ethereum's hex form.
type hexData []byte

func (d *hexData) UnmarshalText(text []byte) error {
	digits, ok := bytes.CutPrefix(text, []byte("0x"))
	raw, err := hex.AppendDecode(nil, digits)
	if !ok || err != nil {
		return errors.New("the node sent data that is not 0x and hex digits")
	}
	*d = raw
	return nil
}
