package moltua

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// Explain returns the likely causes of a refusal by [VerifyInboundDelivery], as
// sentences for a developer, or nothing if it finds none. It tries several
// repairs of the body, so use it for debugging and not on every request.
func Explain(sim *moltsim.Profile, header http.Header, body []byte, opts ...Option) []string {
	if checkReceiver(sim) != nil {
		return nil
	}
	cfg := configure(opts)
	now := cfg.clock()
	verify := func(body []byte) error {
		_, err := moltprotocol.VerifyDelivery(header, body, cfg.receiver(sim), now)
		return err
	}

	var causes []string
	err := verify(body)
	if skew := (*moltprotocol.SkewError)(nil); errors.As(err, &skew) {
		direction := "after"
		if skew.Seconds < 0 {
			direction = "before"
		}
		causes = append(causes, fmt.Sprintf("Clock skew: the timestamp is %d seconds %s the verifier's time. "+
			"Either a clock is wrong or the delivery is an old one.", max(skew.Seconds, -skew.Seconds), direction))
		now = time.Unix(now.Unix()+skew.Seconds, 0)
		err = verify(body)
		if err == nil {
			return append(causes, fmt.Sprintf("At its own time, %d, the delivery verifies.", now.Unix()))
		}
	}
	switch {
	case err == nil:
	case isUnsignedHint(header):
		causes = append(causes, "This is an unsigned retry or push, which anyone could have sent. Read the task from the inbox.")
	case errors.Is(err, moltprotocol.ErrWrongCarrier):
		causes = append(causes, fmt.Sprintf("It comes from another carrier: this MoltSIM trusts only %s.", sim.Carrier))
	case errors.Is(err, moltprotocol.ErrMissingHeader):
		causes = append(causes, "Either no carrier sent this, or a proxy dropped X-Molt headers.")
	case errors.Is(err, moltprotocol.ErrBadSignature):
		causes = append(causes, explainSignature(sim, header, body, verify))
	}
	return causes
}

func explainSignature(sim *moltsim.Profile, header http.Header, body []byte, verify func([]byte) error) string {
	var compact, indented bytes.Buffer
	_ = json.Compact(&compact, body) // what is not JSON stays empty
	_ = json.Indent(&indented, compact.Bytes(), "", "  ")
	trimmed := bytes.TrimRight(body, "\r\n")
	const raw = " Verify the bytes exactly as they arrived."
	for _, repair := range []struct {
		body  []byte
		cause string
	}{
		{trimmed, "The body is padded with a newline: without it, the signature verifies."},
		{bytes.TrimSpace(body), "The body is padded with white space: without it, the signature verifies."},
		{append(bytes.Clone(trimmed), '\n'), "The body's final newline was changed: with a single one, the signature verifies."},
		{bytes.TrimPrefix(body, []byte("\ufeff")), "A byte-order mark was added: without it, the signature verifies."},
		{bytes.ReplaceAll(body, []byte("\r\n"), []byte("\n")), "The body's line ends became CRLF: with LF, the signature verifies."},
		{compact.Bytes(), "The body was reformatted: as compact JSON, the signature verifies."},
		{indented.Bytes(), "The body was reformatted: as indented JSON, the signature verifies."},
	} {
		if len(repair.body) > 0 && verify(repair.body) == nil {
			return repair.cause + raw
		}
	}
	switch target := header.Get("X-Molt-Target"); {
	case len(body) == 0:
		return "The body is empty. Something may have read it first."
	case target != "" && target != sim.AgentID:
		return fmt.Sprintf("It seems meant for another agent: X-Molt-Target is %.80q, and this MoltSIM is %q.", target, sim.AgentID)
	}
	return "The body or a header was changed, it is meant for another number, or another key signed it." + raw
}
