package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/moltprotocol"
)

// maxTrialAnswer is the most that any carrier can be set to take.
const maxTrialAnswer = 16 << 20

// What a webhook did with a delivery.
const (
	trialAccepted = "accepted"
	trialRefused  = "refused"
	trialUnclear  = "unclear" // it was down, crashed, or gave a status that says nothing of the delivery
)

// refusalStatuses blame the request's content. Others, such as 404, 429 and 500, would meet a valid one too.
var refusalStatuses = []int{
	http.StatusBadRequest, http.StatusUnauthorized, http.StatusForbidden, http.StatusConflict, http.StatusUnprocessableEntity,
}

type trialResult struct {
	Kind    string `json:"kind"`
	Outcome string `json:"outcome"`
	Right   bool   `json:"right"`
	Status  int    `json:"status,omitempty"`
	Answer  string `json:"answer"`
}

func (r trialResult) String() string {
	verdict, answer := "ok", fmt.Sprintf("%.200s", r.Answer)
	if !r.Right {
		verdict = "WRONG"
	}
	if r.Status != 0 {
		answer = fmt.Sprintf("%d %s", r.Status, answer)
	}
	return strings.TrimSpace(fmt.Sprintf("%-5s  %-8s  %-8s  %s", verdict, r.Kind, r.Outcome, answer))
}

// A webhookTrial sends test deliveries to one local URL.
type webhookTrial struct {
	url     string
	signer  devSigner
	text    string
	timeout time.Duration
}

// run stops if the valid delivery is not accepted, since no refusal would then show anything.
func (t webhookTrial) run(ctx context.Context, kinds []string, show func(trialResult)) ([]trialResult, error) {
	valid, err := t.signer.delivery(deliveryValid, t.text)
	if err != nil {
		return nil, err
	}
	var results []trialResult
	for _, kind := range kinds {
		d := valid
		if kind == deliveryExpired || kind == deliveryTampered {
			if d, err = t.signer.delivery(kind, t.text); err != nil {
				return nil, err
			}
		}
		result := t.post(ctx, d)
		if kind == deliveryReplayed && result.Outcome == trialRefused && time.Since(d.signed) >= moltprotocol.Window {
			result.Outcome, result.Answer = trialUnclear, "the webhook was so slow that the copy had expired too"
		}
		result.Kind, result.Right = kind, result.Outcome == trialRefused
		if kind == deliveryValid {
			result.Right = result.Outcome == trialAccepted
		}
		show(result)
		results = append(results, result)
		if !results[0].Right {
			break
		}
	}
	return results, nil
}

func (t webhookTrial) post(ctx context.Context, d testDelivery) trialResult {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, t.url, bytes.NewReader(d.body))
	if err != nil {
		return trialResult{Outcome: trialUnclear, Answer: err.Error()}
	}
	req.Header = d.header
	// With no proxy and no redirect, nothing leaves this machine.
	client := http.Client{
		Transport:     &http.Transport{DialContext: dialLoopback, DisableKeepAlives: true},
		CheckRedirect: netguard.NoRedirects,
		Timeout:       t.timeout,
	}
	resp, err := client.Do(req)
	if err != nil {
		return trialResult{Outcome: trialUnclear, Answer: "no answer: " + errors.Unwrap(err).Error()}
	}
	defer resp.Body.Close()
	result := trialResult{Status: resp.StatusCode}
	result.Outcome, result.Answer = judgeAnswer(resp)
	return result
}

// judgeAnswer reads an answer to its end, as a carrier would.
func judgeAnswer(resp *http.Response) (outcome, answer string) {
	success := resp.StatusCode/100 == 2
	if success && sse.IsStream(resp.Header.Get("Content-Type")) {
		size, err := io.Copy(io.Discard, resp.Body)
		if err != nil {
			return trialUnclear, "its stream broke off: " + err.Error()
		}
		return trialAccepted, fmt.Sprintf("a stream of %d bytes", size)
	}
	body, err := netguard.ReadAll(resp.Body, maxTrialAnswer)
	if err != nil {
		return trialUnclear, "its answer cannot be read: " + err.Error()
	}
	answer = strings.TrimSpace(string(body))
	rpcError, isRPCError := moltprotocol.ParseError(body)
	if isRPCError {
		answer = rpcError.Message
	}
	switch {
	case slices.Contains(refusalStatuses, resp.StatusCode), success && isRPCError:
		return trialRefused, answer
	case success:
		return trialAccepted, describeParts(moltprotocol.ParseAnswer(body).Parts)
	}
	return trialUnclear, answer
}

// trialVerdict returns nil if every answer was right, and otherwise says what to mend.
func trialVerdict(results []trialResult, signer devSigner) error {
	switch results[0].Outcome {
	case trialUnclear:
		return errors.New("the valid delivery got no usable answer, so no other was sent: is the webhook running at that URL?")
	case trialRefused:
		return fmt.Errorf("the webhook refused the valid delivery, so no other was sent: does it use %s, and take attestation %s?", signer.bobFile, signer.level)
	}
	mend := map[string]string{
		deliveryExpired:  "it must refuse a timestamp that is over 300 seconds old",
		deliveryTampered: "it must verify the carrier's signature over the exact body",
		deliveryReplayed: "it must remember the signatures that it has seen",
	}
	var faults []string
	for _, r := range results[1:] {
		switch r.Outcome {
		case trialAccepted:
			faults = append(faults, fmt.Sprintf("It accepted the %s delivery: %s, as moltua.Middleware does.", r.Kind, mend[r.Kind]))
		case trialUnclear:
			faults = append(faults, fmt.Sprintf("It did not clearly refuse the %s delivery: a status such as 401 would.", r.Kind))
		}
	}
	if faults == nil {
		return nil
	}
	return errors.New("the webhook has failed the test\n  " + strings.Join(faults, "\n  "))
}
