package carrier

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"strconv"
	"sync"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltprotocol"
)

// An attempt is one ringing of a webhook for a task's open turn.
type attempt struct {
	callee *agent
	// The caller's own bytes, and the time that their delivery id names. With
	// nil, the body is rebuilt from the task.
	body     []byte
	signedAt int64
}

// deliver rings the webhook for a leased task, and stores the outcome.
func (c *Carrier) deliver(ctx context.Context, t *store.Task, try *attempt) (*store.Task, error) {
	ans, err := c.ringWebhook(ctx, t, try)
	stopping, kind := ctx.Err() != nil, EventAnswered
	ctx = context.WithoutCancel(ctx)
	if err == nil {
		t, err = c.storeAnswer(ctx, t, try.callee, ans)
	} else if t, err = c.storeFailure(ctx, t, try.callee, err, stopping); err == nil {
		if kind = EventQueued; t.State.IsFinal() {
			kind = EventClosed
		}
	}
	switch {
	case err == nil:
		c.observeTask(kind, t)
	case !errors.Is(err, errUnchanged):
		return nil, err
	}
	return t, nil
}

func (c *Carrier) storeAnswer(ctx context.Context, t *store.Task, a *agent, ans *answer) (*store.Task, error) {
	if a.Failures > 0 {
		c.logStore(c.store.WebhookRecovered(ctx, a.ID))
		c.wakeIfBack(ctx, a.ID, false)
	}
	turn := t.Messages[t.OpenTurn()]
	if err := c.grantDirect(ctx, t, &turn, a, ans); err != nil {
		return nil, err
	}
	return c.update(ctx, t, func(t *store.Task, w *store.Write) error {
		at := t.Turn(turn.DeliveryID)
		if t.State.IsFinal() || at != t.OpenTurn() {
			return errUnchanged // canceled or replied to meanwhile
		}
		addAnswer(t, at, ans.message, w.Now)
		return nil
	})
}

// storeFailure does not blame the webhook for an attempt that a stop cut short.
func (c *Carrier) storeFailure(ctx context.Context, t *store.Task, a *agent, cause error, stopping bool) (*store.Task, error) {
	reason := reasonFailed
	if errors.Is(cause, context.DeadlineExceeded) {
		reason = reasonTimeout
	}
	if !stopping {
		c.cfg.Logger.Warn("delivery failed", "agent", a.number, "task", t.ID, "attempt", t.Attempts, "error", cause)
	}
	// A webhook may refuse unproven callers. Counting that would let anyone open its circuit.
	var status statusError
	if refused := errors.As(cause, &status) && status/100 == 4; !stopping && (!refused || t.Attestation == moltprotocol.AttestationA) {
		c.logStore(c.store.WebhookFailed(ctx, a.ID, circuitAfter, c.now()+circuitOpen.Milliseconds()))
	}
	lease, full := t.Lease, false
	change := func(t *store.Task, w *store.Write) error {
		switch isNew := t.Listing == store.Hidden && len(t.Messages) == 1; {
		case t.Lease != lease:
			return errUnchanged
		case isNew && full:
			turnAway(t)
			return nil
		case isNew:
			w.MaxQueued = c.cfg.MaxInbox
		case stopping:
			t.Attempts--
		}
		retry(t, reason, w.Now)
		return nil
	}
	t, err := c.update(ctx, t, change)
	if full = errors.Is(err, store.ErrFull); full {
		return c.update(ctx, t, change)
	}
	return t, err
}

func (c *Carrier) logStore(err error) {
	if err != nil {
		c.cfg.Logger.Error("the store failed", "error", err)
	}
}

func (c *Carrier) ringWebhook(ctx context.Context, t *store.Task, try *attempt) (_ *answer, err error) {
	header, body := http.Header{}, try.body
	if body == nil {
		if body, err = rebuild(t); err != nil {
			return nil, err
		}
	}
	if t.Attempts > 1 {
		header.Set("X-Molt-Retry", strconv.Itoa(t.Attempts-1))
	}
	if err := c.sign(header, t, try.callee, body, cmp.Or(try.signedAt, c.now())); err != nil {
		return nil, err
	}
	said, err := c.post(ctx, try.callee.Webhook, header, body, c.cfg.RingTimeout)
	if err != nil {
		return nil, err
	}
	return newAnswer(moltprotocol.ParseAnswer(said))
}

// sign vouches for the task's caller. No text of the caller's reaches a header:
// the only name that it writes is a registered number.
func (c *Carrier) sign(header http.Header, t *store.Task, to *agent, body []byte, at int64) error {
	id := moltprotocol.Identity{
		Carrier: c.domain, Attestation: t.Attestation, Caller: provenCaller(t), Receiver: to.number, Time: time.UnixMilli(at),
	}
	if t.Attestation == moltprotocol.AttestationB {
		id.ClaimedCaller = t.Caller.String()
	}
	header.Set("Content-Type", "application/json")
	header.Set("X-Molt-Target", to.ID)
	return moltprotocol.SignDelivery(header, id, body, c.cfg.Key)
}

// post returns the body of a 2xx answer.
func (c *Carrier) post(ctx context.Context, address string, header http.Header, body []byte, timeout time.Duration) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil {
		return nil, withoutURL(err)
	}
	req.Header = header
	resp, err := c.cfg.HTTPClient.Do(req)
	if err != nil {
		return nil, withoutURL(err)
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return nil, statusError(resp.StatusCode)
	}
	return netguard.ReadAll(resp.Body, maxBodyBytes)
}

type statusError int

func (e statusError) Error() string { return "it answered with status " + strconv.Itoa(int(e)) }

// withoutURL keeps a token in a webhook's URL out of the log.
func withoutURL(err error) error {
	var withURL *url.Error
	if errors.As(err, &withURL) {
		return withURL.Err
	}
	return err
}

// rebuild writes the open turn as a delivery, with what an agent needs to
// recognise it on another path.
func rebuild(t *store.Task) ([]byte, error) {
	at := t.OpenTurn()
	turn := &t.Messages[at]
	metadata := map[string]any{moltprotocol.MetaIntent: t.Intent, metaTaskID: t.ID, metaDeliveryID: turn.DeliveryID}
	for name, value := range strictjson.Members(turn.Metadata) {
		metadata[string(name)] = json.RawMessage(value)
	}
	if !t.Caller.IsZero() {
		metadata[moltprotocol.MetaCaller] = t.Caller
	}
	if t.Attempts > 1 {
		metadata[metaRetry] = t.Attempts - 1
	}
	if len(t.Hops) > 0 {
		metadata[metaHops] = len(t.Hops)
	}
	history := make([]wireMessage, at)
	for i := range history {
		history[i] = wireMessage{role(&t.Messages[i]), t.Messages[i].Parts}
	}
	return strictjson.Marshal(struct {
		ID        string         `json:"id"`
		SessionID string         `json:"sessionId,omitempty"`
		Message   wireMessage    `json:"message"`
		History   []wireMessage  `json:"history,omitempty"`
		Metadata  map[string]any `json:"metadata"`
	}{cmp.Or(t.SenderID, t.ID), t.SessionID, wireMessage{moltprotocol.RoleUser, turn.Parts}, history, metadata})
}

// A verbatimSet knows which bodies went out unchanged in the latest seconds. The
// same bytes twice in one second would have one signature, and a webhook would
// take the second for a replay.
type verbatimSet struct {
	mu     sync.Mutex
	second int64
	seen   map[[sha256.Size]byte]bool
}

// claim returns the delivery id of a body that is signed now, if it is unique.
func (s *verbatimSet) claim(t *store.Task, body []byte, now int64) (string, bool) {
	sum, second := sha256.Sum256(body), now/1000
	// A proven caller's repeats fold, so they never ring twice.
	if t.Owner == "" || t.Ref == "" || len(t.Hops) > 0 {
		s.mu.Lock()
		defer s.mu.Unlock()
		if second > s.second {
			s.second, s.seen = second, map[[sha256.Size]byte]bool{}
		}
		key := sha256.Sum256(append(sum[:], t.Callee+t.Attestation.String()+t.Caller.String()...))
		if second < s.second || s.seen[key] {
			return "", false
		}
		s.seen[key] = true
	}
	return strconv.FormatInt(second, 10) + "." + hex.EncodeToString(sum[:]), true
}
