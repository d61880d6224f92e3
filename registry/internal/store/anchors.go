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

// A Batch is a closed set of leaves, with the calldata that anchors them.
type Batch struct {
	Seq      int64
	Calldata string
	// LeasedUntil keeps other replicas off a batch that one is publishing.
	LeasedUntil Time
	// Notes are what a ledger.Tracker needs to go on with its transaction.
	Notes []byte
	Placement
}

// A Placement says where a batch was published, and how firmly.
type Placement struct {
	Published bool
	Chain     string
	Block     int64
	TxHash    string
	// Final means as final as the operator demands. Watched means that it can still change.
	Final, Watched bool
}

const (
	batchColumns  = `calldata, leased_until, notes, published, chain, block, tx_hash, is_final, watched`
	selectBatches = `SELECT seq, ` + batchColumns + ` FROM registry_batches WHERE `
)

func (b *Batch) fields() []any {
	return []any{&b.Seq, &b.Calldata, &b.LeasedUntil, &b.Notes, &b.Published, &b.Chain, &b.Block, &b.TxHash, &b.Final, &b.Watched}
}

// Batch finds a batch.
func (r Reader) Batch(ctx context.Context, seq int64) (Batch, error) {
	return one[Batch](ctx, r, selectBatches+`seq = ?`, seq)
}

// NextBatch finds the oldest batch that is not published.
func (r Reader) NextBatch(ctx context.Context) (Batch, error) {
	return one[Batch](ctx, r, selectBatches+`NOT published ORDER BY seq LIMIT 1`)
}

// WatchedBatches lists the batches that a reorganisation could still move.
func (r Reader) WatchedBatches(ctx context.Context, p Page) ([]Batch, error) {
	return all[Batch](ctx, r, selectBatches+`watched AND seq > ? ORDER BY seq LIMIT ?`, p.After, p.Limit)
}

// LoggedBatches lists batches that were published in the local log.
func (r Reader) LoggedBatches(ctx context.Context, limit int) ([]Batch, error) {
	return all[Batch](ctx, r, selectBatches+`chain = 'local-log-not-a-chain' ORDER BY seq LIMIT ?`, limit)
}

// BatchToStamp finds a batch whose placement its agents' documents do not show yet.
func (r Reader) BatchToStamp(ctx context.Context) (Batch, error) {
	return one[Batch](ctx, r, selectBatches+`restamp ORDER BY seq LIMIT 1`)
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

// HoldBatch stores a batch's lease and notes.
func (w *Writer) HoldBatch(ctx context.Context, b Batch) error {
	return w.exec(ctx, `UPDATE registry_batches SET leased_until = ?, notes = ? WHERE seq = ?`, b.LeasedUntil, b.Notes, b.Seq)
}

// PlaceBatch replaces the placement of a batch that was read in this transaction.
// With restamp, [Reader.BatchToStamp] finds it until [Writer.Stamped].
func (w *Writer) PlaceBatch(ctx context.Context, b Batch, p Placement, restamp bool) error {
	if p.Published && !p.Watched {
		b.Notes = nil
	}
	err := w.exec(ctx, `UPDATE registry_batches SET leased_until = 0, notes = ?, published = ?, chain = ?, block = ?, tx_hash = ?,
		is_final = ?, watched = ?, restamp = (restamp OR ?) WHERE seq = ?`,
		b.Notes, p.Published, p.Chain, p.Block, p.TxHash, p.Final, p.Watched, restamp, b.Seq)
	switch {
	case p.Published && !b.Published:
		w.counts["published"]++
	case b.Published && !p.Published:
		w.counts["published"]--
	}
	return err
}

// Stamped notes that a batch's documents show its placement.
func (w *Writer) Stamped(ctx context.Context, seq int64) error {
	return w.exec(ctx, `UPDATE registry_batches SET restamp = FALSE WHERE seq = ?`, seq)
}

// DissolveBatch deletes a published batch, and queues its leaves again.
func (w *Writer) DissolveBatch(ctx context.Context, seq int64) error {
	if err := w.exec(ctx, `UPDATE registry_leaves SET batch = 0 WHERE batch = ?`, seq); err != nil {
		return err
	}
	if err := w.exec(ctx, `DELETE FROM registry_batches WHERE seq = ?`, seq); err != nil {
		return err
	}
	w.counts["batches"]--
	w.counts["published"]--
	return nil
}
