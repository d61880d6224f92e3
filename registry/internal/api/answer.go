package api

import (
	"bytes"
	"cmp"
	"encoding/json"
	"net/http"
	"strconv"

	"github.com/molt-go/molt/registry/internal/store"
	"github.com/molt-go/molt/registry/internal/wire"
)

// WriteJSON fails only before it has written anything.
func WriteJSON(w http.ResponseWriter, status int, answer any) error {
	body, ready := answer.(json.RawMessage)
	if !ready {
		var b bytes.Buffer
		encoder := json.NewEncoder(&b)
		encoder.SetEscapeHTML(false)
		if err := encoder.Encode(answer); err != nil {
			return Fault(err)
		}
		body = b.Bytes()
	}
	header := w.Header()
	header["Content-Type"] = []string{"application/json"}
	header["X-Content-Type-Options"] = []string{"nosniff"}
	header["Cache-Control"] = []string{"no-store"} // a cache on the way would hold back a revocation
	w.WriteHeader(status)
	_, _ = w.Write(body)
	return nil
}

const (
	defaultPageSize = 100
	maxPageSize     = 500
)

// Paged answers with the rows that the query's cursor and limit ask for. item
// returns a row's place in the list and its public form.
func Paged[Row, T any](c *Call, load func(store.Page) ([]Row, error), item func(Row) (int64, T)) (wire.Page[T], error) {
	out := wire.Page[T]{Items: []T{}}
	after, err := strconv.ParseUint(cmp.Or(c.Query.Get("cursor"), "0"), 10, 63)
	if err != nil {
		return out, Malformed.Errorf("cursor must be the next_cursor of an earlier page")
	}
	limit, err := strconv.Atoi(cmp.Or(c.Query.Get("limit"), strconv.Itoa(defaultPageSize)))
	if err != nil || limit < 1 || limit > maxPageSize {
		return out, Malformed.Errorf("limit must be from 1 to %d", maxPageSize)
	}
	rows, err := load(store.Page{After: int64(after), Limit: limit + 1})
	if err != nil {
		return out, err
	}
	for _, row := range rows[:min(limit, len(rows))] {
		seq, v := item(row)
		out.Items = append(out.Items, v)
		if len(rows) > limit {
			out.NextCursor = strconv.FormatInt(seq, 10)
		}
	}
	return out, nil
}
