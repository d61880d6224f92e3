package a2abridge

import (
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"github.com/molt-go/molt/internal/a2a"
	"github.com/molt-go/molt/internal/strictjson"
)

const (
	maxReferences     = 32
	maxExtensionBytes = 4 << 10
)

// params returns the turn as A2A sends it, without the ids of the server's task and context.
func (t *turn) params() (a2a.Send, error) {
	parts, err := strictjson.Marshal(t.task.Message.Parts)
	if err != nil {
		return a2a.Send{}, err
	}
	// Some SDKs show an agent only the message's metadata, and others the request's.
	metadata, err := strictjson.Marshal(t.caller.metadata(t.task))
	if err != nil {
		return a2a.Send{}, err
	}
	references, err := t.references()
	if err != nil {
		return a2a.Send{}, err
	}
	return a2a.Send{
		Message: a2a.Message{
			ID: t.id, Role: a2a.RoleUser, Parts: a2a.PartsFromMolt(parts), Metadata: metadata,
			Extra: map[string]json.RawMessage{"extensions": t.task.Message.Extra["extensions"], "referenceTaskIds": references},
		},
		Metadata:    metadata,
		OutputModes: texts(t.task.Extra["acceptedOutputModes"]),
	}, nil
}

// references turns the carrier's ids of the caller's earlier tasks into the
// server's. Any other id is dropped, since it could name another caller's task.
func (t *turn) references() (json.RawMessage, error) {
	var ids []string
	named := texts(t.task.Message.Extra["referenceTaskIds"])
	for _, id := range named[:min(len(named), maxReferences)] {
		r, err := t.bridge.records.load(digest(t.owner, "task", id))
		if err != nil {
			return nil, err
		}
		if r.ServerTask != "" {
			ids = append(ids, r.ServerTask)
		}
	}
	return json.Marshal(ids)
}

// header names the caller, and the extensions that it asked for.
func (t *turn) header(v a2a.Version) http.Header {
	h := t.caller.header()
	uris := slices.DeleteFunc(texts(t.task.Extra["extensions"]), func(uri string) bool {
		return strings.ContainsFunc(uri, func(r rune) bool { return r <= ' ' || r > '~' || r == ',' })
	})
	list := strings.Join(uris, ",")
	switch {
	case list == "" || len(list) > maxExtensionBytes:
	case v == a2a.V03:
		h.Set(a2a.HeaderExtensions03, list)
	default:
		h.Set(a2a.HeaderExtensions, list)
	}
	return h
}

// texts returns nothing for any value but a list of strings.
func texts(value json.RawMessage) []string {
	var list []string
	if json.Unmarshal(value, &list) != nil {
		return nil
	}
	return list
}
