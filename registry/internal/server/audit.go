package server

import (
	"cmp"
	"fmt"
	"net/http"

	"github.com/molt-go/molt/internal/ratelimit"
	"github.com/molt-go/molt/internal/strictjson"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/wire"
)

// logWrongKey logs a key that was meant as the operator's or the reporter's, and
// is neither. It leaves out the key itself.
func (s *Server) logWrongKey(c *api.Call, access Access) {
	_, _, hasPassword := c.Request.BasicAuth()
	tried := c.Request.Header.Get(wire.AdminKeyHeader) != "" || hasPassword && access == ReporterKey
	if tried && !c.Operator && !c.Reporter {
		s.Config.Logger.WarnContext(c.Ctx, "wrong admin key", "route", c.Request.Pattern, "peer", s.peer(c))
	}
}

// logAction logs what was done as the operator, except for the host's own reads.
func (s *Server) logAction(c *api.Call, err error) {
	if !c.Operator || api.IsInProcess(c.Ctx) && c.Request.Method == http.MethodGet {
		return
	}
	status := cmp.Or(c.Status, http.StatusOK)
	if refusal := api.Refusal(err); refusal != nil {
		status = refusal.Status
	} else if err != nil {
		status = http.StatusServiceUnavailable
	}
	s.Config.Logger.InfoContext(c.Ctx, "operator action", "action", c.Request.Pattern,
		"path", fmt.Sprintf("%.300s", c.Request.URL.Path), "dids", namedDIDs(c.Body, 2), "status", status, "peer", s.peer(c))
}

func (s *Server) peer(c *api.Call) string {
	if api.IsInProcess(c.Ctx) {
		return "in-process"
	}
	return ratelimit.Peer(c.Request, s.Config.TrustedProxies).String()
}

// namedDIDs returns the first DIDs among an object's members, down to a depth.
// They say whom an action was about, while the rest of a body may be private.
func namedDIDs(object []byte, depth int) (dids []string) {
	const most = 8
	for _, value := range strictjson.Members(object) {
		var text string
		if strictjson.Unmarshal(value, &text) == nil && did.Check(text) == nil {
			dids = append(dids, fmt.Sprintf("%.300s", text))
		} else if depth > 1 {
			dids = append(dids, namedDIDs(value, depth-1)...)
		}
		if len(dids) >= most {
			return dids[:most]
		}
	}
	return dids
}
