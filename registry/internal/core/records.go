package core

import (
	"context"
	"encoding/json"

	"github.com/molt-go/molt/registry/internal/api"
	"github.com/molt-go/molt/registry/internal/share"
	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// ReceivedItem makes a record an item of a page.
func ReceivedItem(r store.Record) (int64, wire.Received) {
	return r.Seq, wire.Received{ID: r.ID, ReceivedAt: r.ReceivedAt.Time, Record: r.Body}
}

// ListRecords answers with a page of the records about a subject.
func (r *Registry) ListRecords(c *api.Call, kind store.Kind, subject string) (any, error) {
	return api.Paged(c, func(p store.Page) ([]store.Record, error) { return r.Store.Records(c.Ctx, kind, subject, p) }, ReceivedItem)
}

// AddRecord stores v as JSON.
func AddRecord(ctx context.Context, w *store.Writer, kind store.Kind, id, subject string, now store.Time, v any) error {
	body, err := json.Marshal(v)
	if err != nil {
		return err
	}
	return w.AddRecord(ctx, kind, store.Record{ID: id, Subject: subject, ReceivedAt: now, Body: body})
}

// RecordRow returns the row that stores v as the body of a record.
func RecordRow(payer share.Share, kind store.Kind, record store.Record, v any) (row Row, err error) {
	record.Body, err = json.Marshal(v)
	return Row{
		Payer: payer, Bytes: len(record.Body),
		Insert: func(ctx context.Context, w *store.Writer) error { return w.AddRecord(ctx, kind, record) },
	}, err
}
