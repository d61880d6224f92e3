package store

import "context"

// A Leaf is a digest to be anchored. Its Batch is 0 until it is in one.
type Leaf struct {
	Seq              int64
	ID, Event        string
	Digest, Artifact []byte
	Batch            int64
}

func (l *Leaf) fields() []any {
	return []any{&l.Seq, &l.ID, &l.Event, &l.Digest, &l.Artifact, &l.Batch}
}

// Leaf finds a leaf by the id of what it stands for.
func (r Reader) Leaf(ctx context.Context, id string) (Leaf, error) {
	return one[Leaf](ctx, r, `SELECT seq, id, event, digest, artifact, batch FROM registry_leaves WHERE id = ?`, id)
}

// Leaves lists a batch's leaves of one event in order, without their artifacts.
func (r Reader) Leaves(ctx context.Context, batch int64, event string, limit int) ([]Leaf, error) {
	return all[Leaf](ctx, r, `SELECT seq, id, event, digest, NULL, batch FROM registry_leaves
		WHERE batch = ? AND event = ? ORDER BY seq LIMIT ?`, batch, event, limit)
}

// WaitingEvents lists the events that have leaves in no batch.
func (r Reader) WaitingEvents(ctx context.Context) ([]string, error) {
	leaves, err := all[Leaf](ctx, r, `SELECT 0, '', event, NULL, NULL, 0 FROM registry_leaves WHERE batch = 0 GROUP BY event ORDER BY event`)
	events := make([]string, len(leaves))
	for i, leaf := range leaves {
		events[i] = leaf.Event
	}
	return events, err
}

// AddLeaf queues a digest.
func (w *Writer) AddLeaf(ctx context.Context, l Leaf) error {
	return w.insert(ctx, "", "registry_leaves (id, event, digest, artifact, batch)", l.fields()[1:]...)
}

// A Batch is a closed set of leaves. Whoever holds its lease is publishing it.
type Batch struct {
	Seq         int64
	Calldata    string
	LeasedUntil Time
	Chain       string
	Block       int64
	TxHash      string
	Published   bool
}

const (
	batchColumns  = `calldata, leased_until, chain, block, tx_hash, published`
	selectBatches = `SELECT seq, ` + batchColumns + ` FROM registry_batches WHERE `
)

func (b *Batch) fields() []any {
	return []any{&b.Seq, &b.Calldata, &b.LeasedUntil, &b.Chain, &b.Block, &b.TxHash, &b.Published}
}

// Batch finds a batch.
func (r Reader) Batch(ctx context.Context, seq int64) (Batch, error) {
	return one[Batch](ctx, r, selectBatches+`seq = ?`, seq)
}

// NextBatch finds the oldest batch that is not published.
func (r Reader) NextBatch(ctx context.Context) (Batch, error) {
	return one[Batch](ctx, r, selectBatches+`NOT published ORDER BY seq LIMIT 1`)
}

// AddBatch closes a batch over the waiting leaves of last's event, up to last.
func (w *Writer) AddBatch(ctx context.Context, calldata string, last Leaf) error {
	batch := Batch{Calldata: calldata}
	if err := w.insert(ctx, "batches", "registry_batches ("+batchColumns+")", batch.fields()[1:]...); err != nil {
		return err
	}
	return w.exec(ctx, `UPDATE registry_leaves SET batch = (SELECT MAX(seq) FROM registry_batches)
		WHERE batch = 0 AND event = ? AND seq <= ?`, last.Event, last.Seq)
}

// UpdateBatch stores a lease or a receipt. A batch that is published stays as it is.
func (w *Writer) UpdateBatch(ctx context.Context, b Batch) error {
	n, err := w.tx.Exec(ctx, `UPDATE registry_batches SET leased_until = ?, chain = ?, block = ?, tx_hash = ?, published = ?
		WHERE seq = ? AND NOT published`, append(b.fields()[2:], b.Seq)...)
	if err != nil || n == 0 || !b.Published {
		return err
	}
	w.Count("published")
	return nil
}
