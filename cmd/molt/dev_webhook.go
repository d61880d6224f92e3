package main

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/internal/ctxtime"
	"github.com/molt-go/molt/moltnumber"
)

const webhookCheckEvery = 250 * time.Millisecond

// watchWebhook takes away the pauses with which a carrier spares a failing webhook.
// They grow to minutes, and a developer who has mended a handler wants to see it work.
func watchWebhook(ctx context.Context, c *carrier.Carrier, number moltnumber.Number, logger *slog.Logger) {
	// Tasks that an earlier run has left are due as soon as the webhook is up.
	watch := webhookWatch{carrier: c, number: number, wasDown: true}
	for {
		if err := watch.check(ctx); err != nil && ctx.Err() == nil {
			logger.Error("failed deliveries now wait for their usual retries", "error", err)
			return
		}
		if !ctxtime.Sleep(ctx, webhookCheckEvery) {
			return
		}
	}
}

type webhookWatch struct {
	carrier *carrier.Carrier
	number  moltnumber.Number
	wasDown bool
}

// check closes the circuit, and makes the failed tasks due if a local webhook has just come up.
func (w *webhookWatch) check(ctx context.Context) error {
	agent, err := w.carrier.Agent(ctx, w.number)
	if err != nil || agent.Settings.Webhook == "" {
		return err
	}
	circuit, err := w.carrier.Circuit(ctx, w.number)
	if err == nil && circuit.Failures > 0 {
		err = w.carrier.ResetCircuit(ctx, w.number)
	}
	if err != nil {
		return err
	}
	queue, err := w.carrier.Queue(ctx, w.number)
	if err != nil {
		return err
	}
	failed := slices.DeleteFunc(queue, func(t carrier.TaskStatus) bool { return !waitsAfterFailure(t) })
	if len(failed) == 0 {
		w.wasDown = false
		return nil
	}
	up := listensLocally(ctx, agent.Settings.Webhook)
	cameUp := up && w.wasDown
	w.wasDown = !up
	if !cameUp {
		return nil
	}
	for _, task := range failed {
		if err := w.carrier.Redeliver(ctx, task.ID); err != nil && !errors.Is(err, carrier.ErrNotWaiting) {
			return err
		}
	}
	return nil
}

// waitsAfterFailure is false for a task that the webhook has asked to get later.
func waitsAfterFailure(t carrier.TaskStatus) bool {
	if len(t.Attempts) == 0 {
		return false
	}
	outcome := t.Attempts[len(t.Attempts)-1].Outcome
	return outcome == "webhook_failed" || outcome == "webhook_timeout"
}

// listensLocally reports whether a webhook is on this machine and takes a connection. It sends nothing.
func listensLocally(ctx context.Context, webhook string) bool {
	u, err := url.Parse(webhook)
	if err != nil || !isLocalHost(u.Hostname()) {
		return false
	}
	conn, err := dialLoopback(ctx, "tcp", net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), u.Scheme)))
	if err != nil {
		return false
	}
	_ = conn.Close()
	return true
}

// isLocalHost reports whether a URL's host names this machine.
func isLocalHost(host string) bool {
	addr, err := netip.ParseAddr(host)
	return strings.EqualFold(host, "localhost") || err == nil && addr.IsLoopback()
}

// dialLoopback connects to this machine alone, whatever a name resolves to.
func dialLoopback(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := net.Dialer{Timeout: 5 * time.Second, Control: onlyLoopback}
	return dialer.DialContext(ctx, network, address)
}

func onlyLoopback(_, address string, _ syscall.RawConn) error {
	if to, err := netip.ParseAddrPort(address); err != nil || !to.Addr().IsLoopback() {
		return errors.New("it is not a loopback address")
	}
	return nil
}
