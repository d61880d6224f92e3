package store

import "context"

// ScoreModelSetting is the [Writer.Setting] that says how all replicas compute scores.
const ScoreModelSetting = "score model"

// ScoreModel returns the value of [ScoreModelSetting].
func (r Reader) ScoreModel(ctx context.Context) (value []byte, err error) {
	err = r.scan(ctx, `SELECT value FROM registry_settings WHERE name = ?`, []any{ScoreModelSetting}, &value)
	return value, err
}

// ReplaceScoreModel changes the value of [ScoreModelSetting].
func (w *Writer) ReplaceScoreModel(ctx context.Context, value []byte) error {
	return w.change(ctx, ErrNotFound, `UPDATE registry_settings SET value = ? WHERE name = ?`, value, ScoreModelSetting)
}
