package moltua

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/molt-go/molt/moltnumber"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// Why a delivery was refused. The other causes are errors of package
// moltprotocol, such as [moltprotocol.ErrBadSignature].
var (
	ErrNoProfile         = errors.New("moltua: no usable MoltSIM")
	ErrAttestationTooLow = errors.New("moltua: attestation too low")
	ErrCallerSignature   = errors.New("moltua: the caller's own signature fails")
	ErrBodyTooLarge      = errors.New("moltua: body too large")
	ErrBodyConsumed      = errors.New("moltua: the body was already read; put this middleware before any that reads it")
	// ErrUnsignedHint is a retry or push that carries no signature. Anyone could
	// have sent it, so it is only a hint to read the inbox.
	ErrUnsignedHint = errors.New("moltua: an unsigned retry or push; read the inbox instead")
)

// A Source is the way by which a task arrived.
type Source string

// The sources. Only an [Agent] sees the last two.
const (
	SourceWebhook Source = "webhook" // signed by the carrier
	SourceInbox   Source = "inbox"   // fetched from the carrier
	SourceDirect  Source = "direct"  // signed by the caller
)

// A Delivery is a verified message for this agent.
type Delivery struct {
	// Attestation is zero for a task from an inbox that gives none.
	Attestation moltprotocol.Attestation
	// Caller is the proven caller. It is zero below attestation A.
	Caller moltnumber.Number
	// ClaimedCaller is the unproven text that a caller below A gave as its name.
	ClaimedCaller string
	// CallerSigned says that the caller's own signature was verified here too.
	CallerSigned bool
	Source       Source
	Time         time.Time // when it was signed, or else queued
	Body         []byte    // the bytes that were verified, not a copy

	// ID is the delivery id. It names this turn on every attempt, path and
	// replica, so it is the key that makes a lasting effect idempotent. At a webhook
	// it comes from a header, and counts only if the signed content confirms it.
	//
	// TaskID is the carrier's id of the task, for [Client.Reply]. At a webhook it
	// comes from a header that the signature does not cover, so it rests on your TLS.
	//
	// No caller can write either. Each is empty where the carrier gives none, as the
	// reference carrier does. Do not read molt.delivery_id or molt.task_id from the
	// task's metadata instead, since on that carrier a caller can write them.
	ID, TaskID string
	// TraceParent is the W3C traceparent that the turn came with, or "". No
	// signature covers it and a caller can choose it, so use it for tracing alone.
	TraceParent string
}

// The ids of a delivery, as its headers and as a task's metadata.
const (
	headerTaskID     = "X-Molt-Task-Id"
	headerDeliveryID = "X-Molt-Delivery-Id"
	metaTaskID       = "molt.task_id"
	metaDeliveryID   = "molt.delivery_id"
)

// Task decodes the body. Where the delivery has its ids, the task is the same on
// every path: it has what a carrier adds to a retry, such as the metadata
// molt.task_id and molt.delivery_id.
func (d Delivery) Task() (moltprotocol.Task, error) {
	task, err := moltprotocol.ParseTask(d.Body)
	if err != nil {
		return task, err
	}
	return d.named(task), nil
}

// named adds to a task what a carrier adds when it rebuilds one.
func (d Delivery) named(task moltprotocol.Task) moltprotocol.Task {
	if d.ID == "" || d.TaskID == "" {
		return task
	}
	task.ID = cmp.Or(task.ID, d.TaskID)
	task.Message.Role = cmp.Or(task.Message.Role, moltprotocol.RoleUser)
	task.Metadata = with(task.Metadata, metaDeliveryID, d.ID)
	task.Metadata[metaTaskID] = d.TaskID
	if caller := cmp.Or(d.Caller.String(), d.ClaimedCaller); caller != "" {
		task.Metadata[moltprotocol.MetaCaller] = caller
	}
	return task
}

// CallerOwns reports whether the caller is proven and its number is derived from key.
func (d Delivery) CallerOwns(key ed25519.PublicKey) bool {
	return d.Attestation == moltprotocol.AttestationA && d.Caller.Verify(key) == nil
}

// VerifyInboundDelivery checks that sim's carrier signed body for this agent,
// within 300 seconds of now. The body must be the bytes as they arrived.
//
// It keeps no state, so the same delivery passes again while its window lasts.
// [Middleware] refuses such replays, as does passing [WithReplayGuard].
func VerifyInboundDelivery(sim *moltsim.Profile, header http.Header, body []byte, opts ...Option) (Delivery, error) {
	return configure(opts).verify(context.Background(), sim, header, body)
}

func (c *config) verify(ctx context.Context, sim *moltsim.Profile, header http.Header, body []byte) (Delivery, error) {
	if err := checkReceiver(sim); err != nil {
		return Delivery{}, err
	}
	now := c.clock()
	id, err := moltprotocol.VerifyDelivery(header, body, c.receiver(sim), now)
	if err != nil {
		if isUnsignedHint(header) {
			err = fmt.Errorf("%w: %w", ErrUnsignedHint, err)
		}
		return Delivery{}, err
	}
	d := Delivery{
		Attestation: id.Attestation, Caller: id.Caller, ClaimedCaller: id.ClaimedCaller,
		Source: SourceWebhook, Time: id.Time, Body: body, TraceParent: traceOf(header),
	}
	// On some carriers a caller can write the metadata, and a header is not
	// signed, so a delivery id counts only where the two agree.
	if named := headerValue(header, headerDeliveryID); named != "" && (id.HasDeliveryID(named) || namesDelivery(body, named)) {
		d.ID, d.TaskID = named, headerValue(header, headerTaskID)
	}
	if err := c.checkAttestation(d.Attestation); err != nil {
		return Delivery{}, err
	}
	if d.CallerSigned, err = c.verifyCaller(sim, d, header, now); err != nil {
		return Delivery{}, fmt.Errorf("%w: %w", ErrCallerSignature, err)
	}
	// Last, so that nothing refused takes up room or spoils the true delivery.
	if c.guard != nil {
		if err := id.Remember(ctx, c.guard, now); err != nil {
			return Delivery{}, guardError(err)
		}
	}
	return d, nil
}

// namesDelivery reports whether a body that the carrier rebuilt holds a delivery
// id. It searches, since parsing would cost more than the signature did.
func namesDelivery(body []byte, deliveryID string) bool {
	member := append(make([]byte, 0, 128), `"`+metaDeliveryID+`":"`...)
	member = append(member, deliveryID...)
	return bytes.Contains(body, append(member, '"'))
}

func checkReceiver(sim *moltsim.Profile) error {
	if sim == nil || sim.Number.IsZero() || sim.Carrier == "" || sim.CarrierKey.IsZero() {
		return fmt.Errorf("%w: it needs a number, and its carrier's domain and key", ErrNoProfile)
	}
	return nil
}

func (c *config) receiver(sim *moltsim.Profile) moltprotocol.Receiver {
	r := moltprotocol.Receiver{Number: sim.Number, Carrier: sim.Carrier, CarrierKey: sim.CarrierKey}
	if c.window > 0 {
		r.Window = c.window
	} else if sim.Window > 0 {
		r.Window = min(sim.Window, moltprotocol.Window)
	}
	return r
}

func (c *config) checkAttestation(level moltprotocol.Attestation) error {
	// An inbox that gives no attestation knows as little as C says.
	if max(level, moltprotocol.AttestationC) < c.minAttestation {
		return fmt.Errorf("%w: the caller has %q, and this agent needs %q", ErrAttestationTooLow, level, c.minAttestation)
	}
	return nil
}

// verifyCaller checks the signature of the request that the caller made to the carrier.
func (c *config) verifyCaller(sim *moltsim.Profile, d Delivery, header http.Header, now time.Time) (bool, error) {
	if c.callerKey == nil || !hasHeader(header, moltprotocol.HeaderSignature) {
		return false, nil
	}
	caller, err := moltprotocol.ClaimedCaller(header)
	if err != nil {
		return false, err
	}
	key := c.callerKey(caller)
	if key.IsZero() {
		return false, nil
	}
	base, err := url.Parse(sim.CallBase)
	if err != nil {
		return false, err
	}
	for _, route := range [...]string{"/tasks/send", "/tasks/sendSubscribe"} {
		path := base.EscapedPath() + "/" + sim.Number.String() + route
		request := moltprotocol.Request{Method: http.MethodPost, Path: path, Target: sim.Number, Body: d.Body}
		_, err = moltprotocol.VerifyRequest(header, request, key, now)
		if err == nil {
			return true, nil
		}
	}
	return false, err
}

var errGuardFailed = errors.New("moltua: cannot rule out a replay")

func guardError(err error) error {
	if errors.Is(err, moltprotocol.ErrReplayed) {
		return err
	}
	return fmt.Errorf("%w: %w", errGuardFailed, err)
}

func isUnsignedHint(header http.Header) bool {
	return !hasHeader(header, moltprotocol.HeaderIdentity) && (hasHeader(header, "X-Molt-Retry") || hasHeader(header, "X-Molt-Event"))
}

// hasHeader also finds a key that is not canonical.
func hasHeader(header http.Header, name string) bool {
	for key, values := range header {
		if len(values) > 0 && strings.EqualFold(key, name) {
			return true
		}
	}
	return false
}

// headerValue is [http.Header.Get] that also finds a key that is not canonical.
func headerValue(header http.Header, name string) string {
	for key, values := range header {
		if len(key) == len(name) && len(values) > 0 && strings.EqualFold(key, name) {
			return values[0]
		}
	}
	return ""
}
