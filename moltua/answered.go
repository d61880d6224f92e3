package moltua

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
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

// deliveryKeyOf includes the caller, because on some carriers a caller can write the id itself.
func deliveryKeyOf(d Delivery, deliveryID string) turnKey {
	return keyOf("delivery", d.Attestation.String(), d.Caller.String(), d.ClaimedCaller, deliveryID)
}

// webhookKeys returns the key of a turn that came by HTTP, and then any other
// under which it may turn up in the inbox.
func webhookKeys(d Delivery, task moltprotocol.Task) []turnKey {
	id := task.Metadata.Text("molt.delivery_id")
	if id == "" || d.Source == SourceDirect {
		sum := sha256.Sum256(d.Body)
		id = strconv.FormatInt(d.Time.Unix(), 10) + "." + hex.EncodeToString(sum[:])
	}
	if key, ok := contentKey(task); ok {
		return []turnKey{deliveryKeyOf(d, id), key}
	}
	return []turnKey{deliveryKeyOf(d, id)}
}

func inboxKey(d Delivery, t StoredTask) turnKey {
	if t.deliveryID != "" {
		return deliveryKeyOf(d, t.deliveryID)
	}
	if key, ok := contentKey(t.Task); ok {
		return key
	}
	return keyOf("task", t.TaskID, strconv.Itoa(t.turns))
}

// contentKey stands in where an inbox names neither delivery nor caller. It
// needs a sender's id too long to guess, or one caller could collect another's answer.
func contentKey(task moltprotocol.Task) (turnKey, bool) {
	const unguessable = 26
	if len(task.ID) < unguessable {
		return turnKey{}, false
	}
	// The round trip sorts members, which a carrier's database may have reordered.
	var parts any
	data, err := json.Marshal(task.Message.Parts)
	if err != nil || json.Unmarshal(data, &parts) != nil {
		return turnKey{}, false
	}
	data, err = json.Marshal(parts)
	return keyOf("content", task.ID, task.Intent, string(data)), err == nil
}

// A turn is one run of the handler.
type turn struct {
	keys   []turnKey
	done   chan struct{}
	answer moltprotocol.Answer
	err    error
	size   int
	// refused says that the carrier will never take this answer.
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
