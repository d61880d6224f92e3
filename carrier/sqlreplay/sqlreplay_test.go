package sqlreplay_test

import (
	"context"
	"database/sql"
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/molt-go/molt/carrier/sqlreplay"
)

// What needs a driver is tested in the e2e module.

func TestAGuardWithoutADatabaseRefuses(t *testing.T) {
	for _, g := range []*sqlreplay.Guard{nil, {}} {
		assert.Error(t, g.Remember(t.Context(), "key", time.Now(), time.Now().Add(time.Minute)))
	}
}

func ExampleNew() {
	var db *sql.DB // from sql.Open, with a SQLite or PostgreSQL driver
	guard, err := sqlreplay.New(context.Background(), db)
	if err != nil {
		fmt.Println(err)
		return
	}
	// A webhook would pass it to moltua.WithReplayGuard.
	fmt.Println(guard.Remember(context.Background(), "key", time.Now(), time.Now().Add(time.Minute)))
	// Output: sqlreplay: no database given
}
