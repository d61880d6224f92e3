package moltua

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/molt-go/molt/moltprotocol"
)

const (
	maxRememberedTurns = 50_000
	maxRememberedBytes = 64 << 20
)

// A turnKey names one turn of one caller, by whichever way it arrives.
type turnKey [sha256.Size]byte

func keyOf(fields ...string) turnKey { return sha256.Sum256(fmt.Appendf(nil, "%q", fields)) }

// deliveryKeyOf includes the caller and the content, because on some carriers a
// caller can write the id itself, and below A anyone can name any caller.
func deliveryKeyOf(d Delivery, deliveryID, content string) turnKey {
	return keyOf("delivery", d.Attestation.String(), d.Caller.String(), d.ClaimedCaller, deliveryID, content)
}

// webhookKeys returns the key of a turn that came by HTTP, and then any other
// under which it may turn up in the inbox.
func webhookKeys(d Delivery, task moltprotocol.Task) []turnKey {
	id, content := task.Metadata.Text("molt.delivery_id"), contentOf(task)
	if id == "" || d.Source == SourceDirect {
		sum := sha256.Sum256(d.Body)
		id = strconv.FormatInt(d.Time.Unix(), 10) + "." + hex.EncodeToString(sum[:])
	}
	keys := []turnKey{deliveryKeyOf(d, id, content)}
	if key, ok := senderKey(task, content); ok {
		keys = append(keys, key)
	}
	return keys
}

func inboxKey(d Delivery, t StoredTask) turnKey {
	content := contentOf(t.Task)
	if t.deliveryID != "" {
		return deliveryKeyOf(d, t.deliveryID, content)
	}
	if key, ok := senderKey(t.Task, content); ok {
		return key
	}
	return keyOf("task", t.TaskID, strconv.Itoa(t.turns))
}

// senderKey stands in where an inbox names neither delivery nor caller. It needs
// a sender's id too long to guess, or one caller could collect another's answer.
// All turns of a call may have that id, so their position counts too.
func senderKey(task moltprotocol.Task, content string) (turnKey, bool) {
	const unguessable = 26
	return keyOf("sender", task.ID, strconv.Itoa(len(task.History)), content), len(task.ID) >= unguessable && content != ""
}

// contentOf returns a digest of what a turn asks, or "" if it has none.
func contentOf(task moltprotocol.Task) string {
	// The round trip sorts members, which a carrier's database may have reordered.
	var parts any
	data, err := json.Marshal(task.Message.Parts)
	if err != nil || json.Unmarshal(data, &parts) != nil {
		return ""
	}
	digest := sha256.New()
	if json.NewEncoder(digest).Encode([]any{task.Intent, parts}) != nil {
		return ""
	}
	return string(digest.Sum(nil))
}

// A turn is one run of the handler.
type turn struct {
	keys   []turnKey
	done   chan struct{}
	answer moltprotocol.Answer
	err    error
	size   int
	// refused says that the carrier takes neither this answer nor a failure in its place.
	refused atomic.Bool
}

// answered remembers recent answers, because a carrier delivers at least once.
type answered struct {
	mu    sync.Mutex
	turns map[turnKey]*turn
	order []*turn // finished, oldest first
	bytes int
}

func (m *answered) find(key turnKey) *turn {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.turns[key]
}

// once runs handle, unless the turn of the first key has run or is running. A
// turn that fails is forgotten, so that it can be tried again.
func (m *answered) once(ctx context.Context, keys []turnKey, handle func() (moltprotocol.Answer, error)) (*turn, error) {
	m.mu.Lock()
	t, known := m.turns[keys[0]]
	if !known {
		t = &turn{keys: keys, done: make(chan struct{})}
		for _, key := range keys {
			if m.turns[key] == nil {
				m.turns[key] = t
			}
		}
	}
	m.mu.Unlock()
	if !known {
		t.answer, t.err = handle()
		m.finish(t)
		return t, t.err
	}
	select {
	case <-t.done:
		return t, t.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// wait returns once the turns that are running now have ended, or ctx has.
func (m *answered) wait(ctx context.Context) {
	m.mu.Lock()
	turns := slices.Collect(maps.Values(m.turns))
	m.mu.Unlock()
	for _, t := range turns {
		select {
		case <-t.done:
		case <-ctx.Done():
			return
		}
	}
}

func (m *answered) finish(t *turn) {
	if t.err == nil {
		var encoded []byte
		encoded, t.err = t.answer.MarshalJSON()
		t.size = len(encoded)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	defer close(t.done)
	if t.err != nil {
		m.forget(t)
		return
	}
	m.order, m.bytes = append(m.order, t), m.bytes+t.size
	for len(m.order) > 1 && (len(m.order) > maxRememberedTurns || m.bytes > maxRememberedBytes) {
		oldest := m.order[0]
		m.order[0], m.order, m.bytes = nil, m.order[1:], m.bytes-oldest.size
		m.forget(oldest)
	}
}

func (m *answered) forget(t *turn) {
	for _, key := range t.keys {
		if m.turns[key] == t {
			delete(m.turns, key)
		}
	}
}
