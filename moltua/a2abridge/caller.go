package a2abridge

import (
	"cmp"
	"net/http"
	"strings"

	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltua"
)

const (
	headerCaller      = "Molt-Caller"
	headerAttestation = "Molt-Attestation"
	metaAttestation   = "molt.attestation"
	metaPrefix        = "molt."
)

// A caller is what the server is told of whoever sent a task.
type caller struct {
	Attestation string `json:"attestation"`
	Number      string `json:"number,omitempty"` // only if proven
}

func callerOf(d moltua.Delivery) caller {
	return caller{cmp.Or(d.Attestation, moltprotocol.AttestationC).String(), d.Caller.String()}
}

func (c caller) header() http.Header {
	h := http.Header{headerAttestation: {c.Attestation}}
	if c.Number != "" {
		h.Set(headerCaller, c.Number)
	}
	return h
}

// metadata returns the task's own, with our "molt." keys in place of any that the caller wrote.
func (c caller) metadata(task moltprotocol.Task) moltprotocol.Metadata {
	m := moltprotocol.Metadata{}
	for key, value := range task.Metadata {
		if !reserved(key) {
			m[key] = value
		}
	}
	m[moltprotocol.MetaIntent] = task.Intent
	m[metaAttestation] = c.Attestation
	if c.Number != "" {
		m[moltprotocol.MetaCaller] = c.Number
	}
	return m
}

// reserved reports whether a key of metadata is MoltProtocol's, in any case, since some readers ignore case.
func reserved(key string) bool { return strings.HasPrefix(strings.ToLower(key), metaPrefix) }
