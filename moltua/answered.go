package moltua

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/molt-go/molt/moltprotocol"
)

const (
	maxRememberedTurns = 50_000
	maxRememberedBytes = 64 << 20
	// A carrier may store a task this long before it signs the delivery.
	storedBeforeRing = 2 * time.Second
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
	id, content := task.Metadata.Text(metaDeliveryID), contentOf(task)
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

// An id of this length is taken to be too long to guess.
const unguessable = 26

// senderKey stands in where an inbox names neither delivery nor caller. It needs
// a sender's id too long to guess, or one caller could collect another's answer.
// All turns of a call may have that id, so their position counts too.
func senderKey(task moltprotocol.Task, content string) (turnKey, bool) {
	return keyOf("sender", task.ID, strconv.Itoa(len(task.History)), content), len(task.ID) >= unguessable && content != ""
}

// sessionKey stands in for a later turn of a call on the reference carrier, which
// delivers it under the first turn's id and queues it under its own, without history.
func sessionKey(task moltprotocol.Task) (turnKey, bool) {
	if task.Intent != moltprotocol.IntentCall || len(task.SessionID) < unguessable {
		return turnKey{}, false
	}
	content := contentOf(task)
	return keyOf("session", task.SessionID, content), content != ""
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

// A turn is what is remembered under its keys.
type turn struct {
	keys   []turnKey
	run    *run      // nil once it has answered, which frees its pieces and its task
	rungAt time.Time // if it has an alias
	answer moltprotocol.Answer
	size   int
}

// answered remembers recent answers, because a carrier delivers at least once.
type answered struct {
	mu    sync.Mutex
	turns map[turnKey]*turn
	order []*turn // finished, oldest first
	bytes int
}

// once calls start, unless the turn of the first key has run or is running. A
// turn that fails is forgotten, so that it can be tried again.
func (m *answered) once(keys []turnKey, start func(ended func(*run)) *run) *run {
	m.mu.Lock()
	t := m.turns[keys[0]]
	if t == nil {
		t = &turn{keys: slices.Clone(keys)}
		for _, key := range keys {
			if m.turns[key] == nil {
				m.turns[key] = t
			}
		}
		t.run = start(func(r *run) { m.finish(t, r) })
	}
	running, answer := t.run, t.answer
	m.mu.Unlock()
	if running == nil {
		return endedRun(answer)
	}
	return running
}

// addAlias lets a turn that came by webhook be found once under a key that a later
// turn with the same words would have too.
func (m *answered) addAlias(key, alias turnKey, rungAt time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if t := m.turns[key]; t != nil {
		t.keys, t.rungAt = append(t.keys, alias), rungAt
		m.turns[alias] = t
	}
}

func (m *answered) dropAlias(key, alias turnKey) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.turns[alias] == m.turns[key] {
		delete(m.turns, alias)
	}
}

// takeAlias gives the turn that has alias to an inbox task's key, unless that
// task was queued before the turn was delivered.
func (m *answered) takeAlias(key, alias turnKey, queuedAt time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	t := m.turns[alias]
	if t == nil || m.turns[key] != nil || queuedAt.Add(storedBeforeRing).Before(t.rungAt) {
		return
	}
	delete(m.turns, alias)
	t.keys = append(t.keys, key)
	m.turns[key] = t
}

// wait returns once the turns that are running now have ended, or ctx has.
func (m *answered) wait(ctx context.Context) {
	var running []*run
	m.mu.Lock()
	for _, t := range m.turns {
		if t.run != nil {
			running = append(running, t.run)
		}
	}
	m.mu.Unlock()
	for _, r := range running {
		select {
		case <-r.done:
		case <-ctx.Done():
			return
		}
	}
}

func (m *answered) finish(t *turn, r *run) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if r.err != nil {
		m.forget(t)
		return
	}
	t.run, t.answer, t.size = nil, r.answer, len(r.encoded)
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
