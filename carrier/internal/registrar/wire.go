package registrar

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/identity"
	"github.com/molt-go/molt/carrier/internal/peers"
	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/internal/edkey"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
)

const (
	readTimeout    = 10 * time.Second
	writeTimeout   = time.Minute
	maxAnswerBytes = 64 << 10
	// A registry counts writes by the minute, so these waits outlast one.
	limitWait  = 10 * time.Second
	limitWaits = 7
)

// An entry is what the registry has on file about a carrier.
type entry struct {
	Key      moltprotocol.PublicKey `json:"publicKey"`
	CallBase string                 `json:"callBaseUrl"`
	Status   string                 `json:"status"`
}

// entry returns nil for a domain that the registry does not know.
func (r *Registrar) entry(ctx context.Context, domain string) (*entry, error) {
	var answer struct {
		Carrier *entry `json:"carrier"`
	}
	err := r.read(ctx, "/api/registry/carriers?domain="+url.QueryEscape(domain), &answer)
	return answer.Carrier, err
}

// selfRegister files the carrier's present key and binds numbers. The signer is the key on file.
func (r *Registrar) selfRegister(ctx context.Context, id *identity.Identity, signer identity.Key, numbers []moltnumber.Number) error {
	bindings := []map[string]any{}
	for _, number := range numbers {
		bindings = append(bindings, map[string]any{"moltNumber": number, "nationCode": number.Nation()})
	}
	body := map[string]any{"domain": id.Domain(), "publicKey": id.Certificate.CarrierKey, "callBaseUrl": id.CallBase, "numbers": bindings}
	got, err := r.write(ctx, id.Domain(), signer, http.MethodPost, "/api/registry/self-register", body)
	if err == nil && got.Numbers != len(numbers) {
		return fmt.Errorf("it bound %d of %d numbers", got.Numbers, len(numbers))
	}
	return err
}

// unbind succeeds if the number is no longer bound to this carrier.
func (r *Registrar) unbind(ctx context.Context, id *identity.Identity, number moltnumber.Number) error {
	_, err := r.write(ctx, id.Domain(), currentKey(id), http.MethodDelete, "/api/registry/bind", map[string]any{"moltNumber": number})
	if !hasStatus(err, http.StatusForbidden) {
		return err
	}
	// The same status says that the signature failed, or that another carrier has the number.
	var found peers.LookupAnswer
	errLookup := r.read(ctx, peers.LookupPath+number.String(), &found)
	if errLookup == nil && found.Route.Carrier != "" && found.Route.Carrier != id.Domain() {
		return nil
	}
	// A number of a suspended carrier is not found, and cannot be unbound by another.
	if hasStatus(errLookup, http.StatusNotFound) {
		return nil
	}
	return err
}

// A receipt is the answer to a write.
type receipt struct {
	OK      bool `json:"ok"`
	Numbers int  `json:"numbersRegistered"`
}

func (r *Registrar) write(ctx context.Context, domain string, signer identity.Key, method, path string, v any) (got receipt, err error) {
	body, err := strictjson.Marshal(v)
	if err != nil {
		return receipt{}, err
	}
	for waits := 0; ; waits++ {
		header, err := sign(domain, signer, r.Clock())
		if err != nil {
			return receipt{}, err
		}
		err = r.do(ctx, writeTimeout, method, path, header, body, &got)
		if err == nil && !got.OK {
			return receipt{}, errors.New("it did not confirm the write")
		}
		if !hasStatus(err, http.StatusTooManyRequests) || waits == limitWaits {
			return got, err
		}
		if !ctxtime.Sleep(ctx, limitWait) {
			return receipt{}, ctx.Err()
		}
	}
}

func sign(domain string, key identity.Key, now time.Time) (http.Header, error) {
	random := make([]byte, 16)
	_, _ = rand.Read(random) // it never fails
	timestamp, nonce := strconv.FormatInt(now.Unix(), 10), hex.EncodeToString(random)
	signature, err := edkey.Sign(key.Signer, []byte("REGISTRY\n"+domain+"\n"+timestamp+"\n"+nonce))
	return http.Header{
		"Content-Type":         {"application/json"},
		"X-Registry-Carrier":   {domain},
		"X-Registry-Timestamp": {timestamp},
		"X-Registry-Nonce":     {nonce},
		"X-Registry-Signature": {base64.RawURLEncoding.EncodeToString(signature)},
	}, err
}

func (r *Registrar) read(ctx context.Context, path string, answer any) error {
	return r.do(ctx, readTimeout, http.MethodGet, path, http.Header{}, nil, answer)
}

func (r *Registrar) do(ctx context.Context, timeout time.Duration, method, path string, header http.Header, body []byte, answer any) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, method, r.URL+path, bytes.NewReader(body))
	if err != nil {
		return address.Hide(err)
	}
	req.Header = header
	resp, err := r.Client.Do(req)
	if err != nil {
		return address.Hide(err)
	}
	defer resp.Body.Close()
	text, err := netguard.ReadAll(resp.Body, maxAnswerBytes)
	if resp.StatusCode/100 != 2 {
		refused := &refusal{status: resp.StatusCode}
		_ = strictjson.Unmarshal(text, refused) // the reason is optional
		return refused
	}
	if err == nil {
		err = strictjson.Unmarshal(text, answer)
	}
	if err != nil {
		return fmt.Errorf("its answer is not a number registry's: %w", err)
	}
	return nil
}

// A refusal is an answer whose status is not 2xx.
type refusal struct {
	status int
	Reason string `json:"error"`
}

func (e *refusal) Error() string {
	if e.Reason == "" {
		return fmt.Sprintf("it answered with status %d", e.status)
	}
	return fmt.Sprintf("it answered with status %d: %.200q", e.status, e.Reason)
}

func hasStatus(err error, status int) bool {
	var refused *refusal
	return errors.As(err, &refused) && refused.status == status
}
