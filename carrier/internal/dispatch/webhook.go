package dispatch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unicode"

	"github.com/molt-go/molt/carrier/internal/address"
	"github.com/molt-go/molt/carrier/internal/agent"
	"github.com/molt-go/molt/carrier/internal/content"
	"github.com/molt-go/molt/carrier/internal/task"
	"github.com/molt-go/molt/internal/netguard"
	"github.com/molt-go/molt/internal/sse"
	"github.com/molt-go/molt/moltprotocol"
)

// A ring's headers name what the caller's own bytes cannot.
const (
	headerTaskID     = "X-Molt-Task-Id"
	headerDeliveryID = "X-Molt-Delivery-Id"
	headerRetry      = "X-Molt-Retry"
	// A webhook that streams answers with this header set to "held" if it will go
	// on through the lease route when the stream breaks.
	headerLease = "X-Molt-Lease"
)

// MaxPostponement bounds how long an agent can put a turn off at a time.
const MaxPostponement = time.Hour

// A verdict is how a ring ended.
type verdict int

const (
	answered    verdict = iota
	unreadable          // the webhook took the turn, but its answer cannot be used
	refused             // the webhook was reached, and failed
	silent              // it was reached, and did not answer in time
	unreachable         // there was no connection
	postponed           // it asked for the turn later
	handedOver          // the stream broke, and the agent keeps the lease
	stopped             // the carrier is stopping
	unwanted            // the turn has ended or gone to somebody else
)

// An outcome is what came of a ring.
type outcome struct {
	verdict verdict
	answer  *content.Answer
	detail  string        // for the agent's owner and the operator
	private bool          // the detail comes from the network, and may name the webhook's address
	after   time.Duration // of a postponement
}

// public is the detail as a caller may see it.
func (o outcome) public() string {
	if o.private {
		return "the connection broke"
	}
	return o.detail
}

// call makes the request, and reads the answer to its end.
func (r *Ring) call(ctx context.Context) outcome {
	req, err := r.request(ctx)
	if err != nil {
		return outcome{verdict: unreachable, detail: Detail(address.Hide(err).Error())}
	}
	resp, err := r.d.Client.Do(req)
	if err != nil {
		return broken(ctx, refused, address.Hide(err))
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return refusalOf(resp)
	}
	if sse.IsStream(resp.Header.Get("Content-Type")) {
		return r.readStream(ctx, resp)
	}
	body, err := netguard.ReadAll(heardReader{resp.Body, r}, int64(r.d.Limit))
	if err != nil {
		return broken(ctx, unreadable, err)
	}
	return r.d.answerOf(moltprotocol.ParseAnswer(body))
}

func (r *Ring) request(ctx context.Context) (*http.Request, error) {
	t := r.task
	verbatim := r.verbatim
	if verbatim == nil {
		body, err := content.Delivery(t)
		if err != nil {
			return nil, err
		}
		verbatim = &Verbatim{body, r.d.Clock()}
	}
	req, err := r.d.signedPost(ctx, r.callee.Webhook, t, r.callee, *verbatim)
	if err != nil {
		return nil, err
	}
	req.Header["Accept"] = []string{sse.MediaType + ", application/json"}
	req.Header[headerTaskID] = []string{t.ID}
	req.Header[headerDeliveryID] = []string{t.Messages[t.OpenTurn()].DeliveryID}
	req.Header[headerLease] = []string{r.lease()}
	PassTrace(req.Header, t.Messages[t.OpenTurn()].Trace)
	if t.Tries > 1 {
		req.Header[headerRetry] = []string{strconv.Itoa(t.Tries - 1)}
	}
	return req, nil
}

// signedPost vouches for the task's caller. No text of the caller's reaches a
// header: the only name that it writes is a registered number.
func (d *Dispatcher) signedPost(ctx context.Context, url string, t *task.Task, to *agent.Agent, v Verbatim) (*http.Request, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, url, bytes.NewReader(v.Body))
	if err != nil {
		return nil, err
	}
	req.Header["Content-Type"] = []string{"application/json"}
	req.Header["X-Molt-Target"] = []string{to.ID}
	caller := moltprotocol.Identity{Attestation: t.Attestation, Caller: t.ProvenCaller(), Time: v.SignedAt}
	if t.Attestation == moltprotocol.AttestationB {
		caller.ClaimedCaller = t.Caller.String()
	}
	return req, d.Identity().SignDelivery(req.Header, to, caller, v.Body)
}

func (d *Dispatcher) answerOf(a moltprotocol.Answer) outcome {
	answer, err := d.Limit.NewAnswer(a)
	if err != nil {
		return cannotRead(err)
	}
	return outcome{verdict: answered, answer: answer}
}

// broken judges a request that failed, where plain is the verdict unless the
// carrier cut the request off or never got a connection.
func broken(ctx context.Context, plain verdict, err error) outcome {
	cause := context.Cause(ctx)
	o := outcome{verdict: plain, detail: Detail(cmp.Or(cause, err).Error())}
	o.private = cause == nil && !errors.Is(err, netguard.ErrTooLarge)
	var dial *net.OpError
	var certificate *tls.CertificateVerificationError
	switch {
	case errors.Is(cause, errUnwanted):
		o.verdict = unwanted
	case plain == handedOver:
	case errors.Is(cause, errStopping):
		o.verdict = stopped
	case plain != refused:
	case errors.As(err, &dial) && dial.Op == "dial", errors.As(err, &certificate):
		o.verdict = unreachable
	case cause != nil, errors.Is(err, context.DeadlineExceeded):
		o.verdict = silent
	}
	return o
}

// refusalOf reads the reason that a webhook gives with a status other than 2xx.
func refusalOf(resp *http.Response) outcome {
	body, _ := io.ReadAll(io.LimitReader(resp.Body, 4<<10)) // the status says enough without it
	reason, _, _ := strings.Cut(strings.TrimSpace(string(body)), "\n")
	if e, ok := moltprotocol.ParseError(body); ok {
		reason = e.Message
		if stated := moltprotocol.Metadata(e.Data).Text("reason"); stated != "" {
			reason = stated + ": " + e.Message
		}
	}
	o := outcome{verdict: refused, detail: Detail(strings.TrimSuffix(fmt.Sprintf("status %d: %s", resp.StatusCode, reason), ": "))}
	seconds, err := strconv.ParseUint(resp.Header.Get("Retry-After"), 10, 31)
	if err == nil && (resp.StatusCode == http.StatusTooManyRequests || resp.StatusCode == http.StatusServiceUnavailable) {
		o.verdict, o.after = postponed, time.Duration(seconds)*time.Second
	}
	return o
}

// Detail makes somebody else's reason fit for the record and the log: one short line of printable text.
func Detail(reason string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, fmt.Sprintf("%.200s", reason))
}

// A heardReader notes each sign of life from the webhook.
type heardReader struct {
	io.Reader
	ring *Ring
}

func (h heardReader) Read(p []byte) (int, error) {
	n, err := h.Reader.Read(p)
	if n > 0 {
		h.ring.heard.Store(int64(time.Since(h.ring.began)))
	}
	return n, err
}
