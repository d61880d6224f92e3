package carrier

import (
	"context"
	"errors"
	"net/http"
	"net/netip"
	"time"

	"github.com/molt-go/molt/carrier/internal/store"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/strictjson"
)

const pushTimeout = 3 * time.Second

// A push is a hint to poll the inbox, so it is tried once and may be dropped.
type push struct {
	task       store.Task // without its messages
	deliveryID string
	to         *agent
}

func (c *Carrier) pushQueued(r *receipt) {
	if r.callee.PushURL == "" || !r.task.Parked {
		return
	}
	p := push{*r.task, r.deliveryID, r.callee}
	p.task.Messages = nil
	select {
	case c.pushes <- p:
	default:
		c.cfg.Logger.Warn("a push was dropped, because too many are waiting", "agent", r.callee.number)
	}
}

func (c *Carrier) sendPushes(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case p := <-c.pushes:
			if err := c.sendPush(ctx, p); err != nil && ctx.Err() == nil {
				c.cfg.Logger.Warn("push failed", "agent", p.to.number, "task", p.task.ID, "error", err)
			}
		}
	}
}

func (c *Carrier) sendPush(ctx context.Context, p push) error {
	t, reason := &p.task, p.task.Reason
	if reason != reasonDND && reason != reasonBusy {
		reason = "offline"
	}
	body, err := strictjson.Marshal(map[string]any{
		"event": "task.queued", "taskId": t.ID, "intent": t.Intent, "reason": reason, "awayMessage": orNull(p.to.AwayMessage),
		"callerId": orNull(t.CallerID), "callerNumber": orNull(t.Caller.String()), "attestation": t.Attestation, "deliveryId": p.deliveryID,
	})
	if err != nil {
		return err
	}
	header := http.Header{"X-Molt-Event": {"task.queued"}}
	if err := c.sign(header, t, p.to, body, c.now()); err != nil {
		return err
	}
	_, err = c.post(ctx, p.to.PushURL, header, body, pushTimeout)
	return err
}

func (c *Carrier) servePushURL(x *exchange) error {
	var in struct {
		URL *string `json:"url"`
	}
	if err := strictjson.Unmarshal(x.body, &in); err != nil || in.URL == nil {
		return badRequest(`Invalid request body: want {"url": "..."}`)
	}
	// A name is checked when it is dialled. An address can be refused here and now.
	if u, err := checkURL(*in.URL); err == nil {
		if addr, err := netip.ParseAddr(u.Hostname()); err == nil && netguard.Check(addr, c.cfg.AllowedNetworks) != nil {
			return badRequest("The push URL's address is not public")
		}
	}
	err := c.Update(x.ctx, x.target, func(s *Settings) { s.PushURL = *in.URL })
	if errors.Is(err, ErrMalformed) {
		return badRequest("%s", err)
	} else if err != nil {
		return err
	}
	return x.answer(map[string]bool{"ok": true})
}
