package revocation

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/internal/fault"
)

const maxListFileBytes = 64 << 20

// List is a local [Source], for a verifier with no registry. Whatever it does
// not list is good. The zero value is an empty list.
//
// The spellings of one id are equal: a UUID in any case, with or without hyphens,
// as a URN or at the end of a URL; a DID with or without a key's fragment, and in
// any case where its method has none; either of them percent-encoded.
type List struct {
	mu      sync.RWMutex
	revoked map[string]Status
}

// LoadList reads a text file with one credential id or DID on a line, and after
// it, optionally, a [Reason]. Blank lines and lines that start with # are skipped.
//
// A blank file is an error, since a failed download leaves one. A list with
// nothing on it yet needs a # line.
func LoadList(path string) (*List, error) {
	data, err := textfile.Read(path, maxListFileBytes)
	if err != nil {
		return nil, err
	}
	list, err := parseList(string(data))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return list, nil
}

// parseList is strict, because an entry that is misread revokes nothing.
func parseList(text string) (*List, error) {
	if strings.TrimSpace(text) == "" {
		return nil, fault.Malformed("", "the list is blank; if nothing is revoked, say so in a line that starts with #")
	}
	list, number := new(List), 0
	for line := range strings.Lines(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)) {
		number++
		fields := strings.Fields(line)
		if len(fields) == 0 || strings.HasPrefix(fields[0], "#") {
			continue
		}
		id, reason := fields[0], Reason(strings.Join(fields[1:], " "))
		if strings.ContainsFunc(id, func(r rune) bool { return r < '!' || r > '~' || strings.ContainsRune(`"',;[]{}`, r) }) ||
			isDID(id) && did.Check("did:"+id[len("did:"):]) != nil {
			return nil, fault.Malformed("", "line %d: %.80q is not a bare credential id or DID", number, id)
		}
		if reason != "" && !reason.Known() {
			return nil, fault.Malformed("", "line %d: %.80q is not a reason for revocation, such as %s", number, reason, KeyCompromise)
		}
		list.Revoke(id, reason, time.Time{})
	}
	return list, nil
}

// Revoke lists a credential's id, or a DID and so everything that it signs. It
// takes effect at once and for good; at is only reported.
func (l *List) Revoke(id string, reason Reason, at time.Time) {
	if l == nil {
		return // and Status refuses everything
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.revoked == nil {
		l.revoked = map[string]Status{}
	}
	key := listKey(id)
	if _, listed := l.revoked[key]; !listed && key != "" {
		l.revoked[key] = Status{State: Revoked, RevokedAt: at, Reason: reason}
	}
}

// Status implements [Source].
func (l *List) Status(_ context.Context, ref Ref) (Status, error) {
	if l == nil {
		return Status{}, errors.New("the revocation list is nil")
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	// An endpoint may know a credential by an id of its own.
	for _, id := range [...]string{ref.ID, ref.Issuer, ref.Endpoint} {
		if id == "" {
			continue
		}
		if status, listed := l.revoked[listKey(id)]; listed {
			return status, nil
		}
	}
	return Status{State: Good}, nil
}
