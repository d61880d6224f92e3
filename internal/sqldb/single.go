package sqldb

import "context"

// Single is [DB.Tx] for an f that runs exactly one statement. On PostgreSQL that
// statement is its own transaction, which saves two round trips. It holds no lock
// while it waits for its client, and so needs none of a transaction's time limits.
func (db *DB) Single(ctx context.Context, f func(tx *Tx) error) error {
	if !db.flushes {
		return db.Tx(ctx, f)
	}
	err := db.alone(ctx, f)
	// What the server has refused is not committed, and Tx knows what can be tried again.
	if sqlState(err) != "" && !connectionLost(err) {
		return db.Tx(ctx, f)
	}
	return err
}

func (db *DB) alone(ctx context.Context, f func(tx *Tx) error) error {
	if err := db.enter(ctx); err != nil {
		return err
	}
	defer db.leave()
	conn, err := db.pool.Conn(ctx)
	if err != nil {
		return err
	}
	defer conn.Close()
	s := &postgresSession{conn: conn}
	defer s.closeLast()
	return f(&Tx{db, s})
}
