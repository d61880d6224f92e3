package enforcement

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/molt-go/molt/aae/falco"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/core"
	"github.com/molt-go/molt/registry/internal/share"
	"github.com/molt-go/molt/registry/internal/standing"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// AddReport takes the report of §9.2, or an alert as Falco and falcosidekick send it.
// Neither moves a score until the operator records a violation on the strength of it.
func (h *Handlers) AddReport(c *api.Call) (any, error) {
	if isAlert(c.Body) {
		return h.addAlert(c)
	}
	report, err := falco.ParseReport(c.Body)
	if err != nil {
		return nil, err
	}
	id := report.AgentID + "/" + report.OutputHash
	return wire.Accepted{ID: id}, api.About(h.storeReport(c, id, report), "this report")
}

// isAlert only chooses the parser, which then reads the body strictly.
func isAlert(body []byte) bool {
	var members map[string]json.RawMessage
	return json.Unmarshal(body, &members) == nil && members["rule"] != nil && members["output_hash"] == nil
}

// addAlert refuses neither a repeat nor another rule's alert. Falco sends both as a
// matter of course, and a refusal should mean that a violation went unrecorded.
func (h *Handlers) addAlert(c *api.Call) (any, error) {
	report, err := falco.ParseAlert(c.Body)
	if errors.Is(err, falco.ErrOtherRule) {
		return map[string]bool{"ignored": true}, nil
	}
	if err != nil {
		return nil, err
	}
	// A loop that writes to a denied file raises an alert for each call. One a minute is kept.
	event := fmt.Appendf(nil, "%q %d", report.Metadata, report.ProducedAt.Truncate(time.Minute).Unix())
	id := fmt.Sprintf("%s/alert:%x", report.AgentID, sha256.Sum256(event))
	err = h.storeReport(c, id, report)
	if errors.Is(err, store.ErrDuplicate) {
		err = nil
	}
	return wire.Accepted{ID: id}, err
}

func (h *Handlers) storeReport(c *api.Call, id string, report *falco.Report) error {
	if err := c.CheckPast("produced_at", report.ProducedAt); err != nil {
		return err
	}
	if _, err := standing.KnownAgent(c.Ctx, h.Store.Reader, report.AgentID); err != nil {
		return err
	}
	// No share pays, or an agent could use up its own to go unreported.
	row, err := core.RecordRow(share.Share{}, store.Reports, store.Record{ID: id, Subject: report.AgentID, ReceivedAt: c.Now}, report)
	if err != nil {
		return err
	}
	return h.Keep(c.Ctx, row)
}
