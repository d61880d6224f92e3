package store

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/molt-go/molt/internal/sqldb"
	"github.com/molt-go/molt/internal/strictjson"
)

// A run's key is its task's id, a dot, and its attempt and index as eight hex
// digits each. A task's runs are therefore one range of keys, in order.
const positionLength = "17"

func (p Position) key() string { return fmt.Sprintf("%s.%08x%08x", p.Task, p.Attempt, p.Index) }

// keysEnd sorts after all keys of a task.
func keysEnd(taskID string) string { return taskID + "/" }

func scanPieces(rows *sql.Rows) (run Pieces, err error) {
	var (
		key     string
		stored  int64
		content sql.RawBytes
	)
	if err := rows.Scan(&key, &run.Bytes, &stored, &content); err != nil {
		return Pieces{}, err
	}
	taskID, digits, _ := strings.Cut(key, ".")
	position, err := strconv.ParseUint(digits, 16, 64)
	if err == nil {
		err = json.Unmarshal(content, &run.List)
	}
	if err != nil {
		return Pieces{}, fmt.Errorf("a piece of task %s is damaged: %w", taskID, err)
	}
	run.Position = Position{taskID, int(position >> 32), int(uint32(position))}
	run.Stored = fromMillis(stored)
	return run, nil
}

// AddPieces implements [Store]. Concurrent streams share one commit.
func (s *SQL) AddPieces(ctx context.Context, run Pieces) error {
	content, err := strictjson.Marshal(run.List)
	if err != nil {
		return err
	}
	return s.pieces.Do(ctx, []any{run.key(), int64(run.Bytes), millis(run.Stored), content})
}

func (s *SQL) commitPieces(ctx context.Context, rows [][]any) error {
	slices.SortFunc(rows, func(a, b []any) int { return strings.Compare(a[0].(string), b[0].(string)) })
	return s.db.Tx(ctx, func(tx *sqldb.Tx) error {
		return tx.Insert(ctx, `INSERT INTO molt_carrier_pieces (id, bytes, stored, content) VALUES `, rows, ` ON CONFLICT DO NOTHING`, nil, func(string) {})
	})
}

// PiecesFrom implements [Store]. Both forms of the query make the database walk
// the key once for each position, whatever it believes about the table's size.
func (s *SQL) PiecesFrom(ctx context.Context, positions []Position) (runs []Pieces, err error) {
	const inRange = `id >= v.column1 AND id < v.column2`
	join := s.db.Pick(
		`CROSS JOIN molt_carrier_pieces WHERE `+inRange,
		`CROSS JOIN LATERAL (SELECT * FROM molt_carrier_pieces WHERE `+inRange+` ORDER BY id OFFSET 0) p`)
	for chunk := range slices.Chunk(positions, maxKeysPerQuery) {
		var bounds []string
		for _, p := range chunk {
			bounds = append(bounds, p.key(), keysEnd(p.Task))
		}
		args := padded(bounds)
		err := sqldb.Each(ctx, s.db, func(rows *sql.Rows) error {
			run, err := scanPieces(rows)
			runs = append(runs, run)
			return err
		}, `SELECT id, bytes, stored, content FROM (VALUES `+sqldb.Placeholders(len(args)/2, 2)+`) v `+join+` ORDER BY id`, args...)
		if err != nil {
			return nil, err
		}
	}
	return runs, nil
}

// LastPieces implements [Store].
func (s *SQL) LastPieces(ctx context.Context, taskID string, attempt int) (Pieces, error) {
	run := Pieces{Position: Position{Task: taskID, Attempt: attempt}}
	err := sqldb.Each(ctx, s.db, func(rows *sql.Rows) (err error) {
		run, err = scanPieces(rows)
		return err
	}, `SELECT id, bytes, stored, content FROM molt_carrier_pieces WHERE id >= ? AND id < ? ORDER BY id DESC LIMIT 1`,
		run.key(), Position{Task: taskID, Attempt: attempt + 1}.key())
	return run, err
}
