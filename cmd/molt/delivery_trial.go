package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/moltprotocol"
)

type trialResult struct {
	Kind    string `json:"kind"`
	Outcome string `json:"outcome"`
	Right   bool   `json:"right"`
	Status  int    `json:"status,omitempty"`
	Answer  string `json:"answer"`
}

// of returns the result as that of a kind of delivery.
func (r trialResult) of(kind string) trialResult {
	wanted := trialRefused
	if kind == deliveryValid {
		wanted = trialAccepted
	}
	r.Kind, r.Right = kind, r.Outcome == wanted
	return r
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

// run returns the valid delivery's result, and then the others. The forgeries
// are sent first: afterwards a webhook that checks nothing might refuse them because the work is done.
func (t webhookTrial) run(ctx context.Context, kinds []string) ([]trialResult, error) {
	var others []trialResult
	for _, kind := range []string{deliveryExpired, deliveryTampered} {
		if !slices.Contains(kinds, kind) {
			continue
		}
		forged, err := t.signer.delivery(kind, t.text)
		if err != nil {
			return nil, err
		}
		others = append(others, t.post(ctx, forged).of(kind))
	}
	valid, err := t.signer.delivery(deliveryValid, t.text)
	if err != nil {
		return nil, err
	}
	control := t.post(ctx, valid).of(deliveryValid)
	switch {
	case !control.Right:
		// A webhook that takes nothing shows nothing by refusing.
		others = slices.DeleteFunc(others, func(r trialResult) bool { return r.Outcome != trialAccepted })
	case slices.Contains(kinds, deliveryReplayed):
		others = append(others, t.replay(ctx, valid).of(deliveryReplayed))
	}
	return append([]trialResult{control}, others...), nil
}

// replay sends a delivery again under other ids. No signature covers those headers, so a guard must not rest on them.
func (t webhookTrial) replay(ctx context.Context, d testDelivery) trialResult {
	d.header = d.header.Clone()
	for _, name := range []string{headerTaskID, headerDeliveryID} {
		d.header.Set(name, d.header.Get(name)+"0")
	}
	result := t.post(ctx, d)
	if result.Outcome == trialRefused && time.Since(d.signed) >= moltprotocol.Window {
		result.Outcome, result.Answer = trialUnclear, "the webhook was so slow that the copy had expired too"
	}
	return result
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

// trialVerdict returns nil if every answer was right, and otherwise says what to mend.
func trialVerdict(results []trialResult, signer devSigner) error {
	var faults []string
	switch results[0].Outcome {
	case trialUnclear:
		faults = append(faults, "The valid delivery got no usable answer: is the webhook running at that URL, and can it do the task?")
	case trialRefused:
		faults = append(faults, fmt.Sprintf("It refused the valid delivery: does it use %s, and take attestation %s?", signer.bobFile, signer.level))
	}
	mend := map[string]string{
		deliveryExpired:  "it must refuse a timestamp that is over 300 seconds old",
		deliveryTampered: "it must verify the carrier's signature over the exact body",
		deliveryReplayed: "it must remember the signatures that it has seen",
	}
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
