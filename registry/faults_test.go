package registry_test

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"net/http"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/stretchr/testify/require"
	"modernc.org/sqlite"

	"github.com/molt-go/molt/moltrust/artifact"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/wallet"
)

// faulty is a SQLite database that fails the statement on which its countdown reaches zero.
type faulty struct {
	path      string
	countdown int
}

type (
	faultyConn struct {
		driver.Conn
		db *faulty
	}
	faultyStmt struct {
		driver.Stmt
		db *faulty
	}
)

func (f *faulty) Driver() driver.Driver { return new(sqlite.Driver) }

func (f *faulty) Connect(context.Context) (driver.Conn, error) {
	conn, err := f.Driver().Open(f.path)
	return faultyConn{conn, f}, err
}

func (f *faulty) tick() error {
	if f.countdown--; f.countdown == 0 {
		return errors.New("disk I/O error")
	}
	return nil
}

func (c faultyConn) Prepare(query string) (driver.Stmt, error) {
	stmt, err := c.Conn.Prepare(query)
	return faultyStmt{stmt, c.db}, err
}

func (s faultyStmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	if err := s.db.tick(); err != nil {
		return nil, err
	}
	return s.Stmt.(driver.StmtExecContext).ExecContext(ctx, args)
}

func (s faultyStmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	if err := s.db.tick(); err != nil {
		return nil, err
	}
	return s.Stmt.(driver.StmtQueryContext).QueryContext(ctx, args)
}

// Each statement of each request fails in turn. The answer has to be 503, with
// nothing stored: never a success, half a write, or a refusal that blames the caller.
func TestAFaultAtEveryStatement(t *testing.T) {
	db := &faulty{path: filepath.Join(t.TempDir(), "registry.db")}
	pool := sql.OpenDB(db)
	defer pool.Close()
	w, ctx := newWorld(t, func(c *registry.Config) { c.DB, c.Stakes = pool, new(keeper) }), t.Context()
	principal, other, squatted, s := w.agent(), w.agent(), w.unproven(newSigner(t)), newSigner(t)
	c, id := w.Client(), principal.DID()
	own, base := c.WithAPIKey(principal.apiKey), walletOn(wallet.Base, 1)
	w.endorse(principal, other.DID())
	w.post(other.client, "/identity/bridge-simple", object{"external_did": external})
	credential, violation := w.authorization(principal.Signer, s.DID()), w.violate(other.DID())
	post := func(path string, request object) error { return c.Call(ctx, http.MethodPost, path, request, nil) }
	nonces := regexp.MustCompile(`(?m)^nonces .*\n`) // asking for one is a request of its own
	state := func() string { db.countdown = 0; return nonces.ReplaceAllString(w.dump(), "") }

	for i, request := range []func() error{
		func() error {
			return errorOf(c.Register(ctx, s, registry.Registration{Credentials: []json.RawMessage{credential}}))
		},
		func() error { return errorOf(c.ReplaceAPIKey(ctx, squatted.Signer)) },
		func() error { return c.SubmitEndorsement(ctx, w.endorsement(principal.Signer, other.DID())) },
		func() error { return c.SubmitProof(ctx, w.proof(principal.Signer, other.Signer, true)) },
		func() error { return c.SetBootstrapWeight(ctx, id, 50) },
		func() error { return post("/identity/stake", object{"did": id, "reference": id}) },
		func() error { return own.BindWallet(ctx, id, base) },
		func() error { return c.AddBridge(ctx, id, external, base) },
		func() error { return own.ImportScore(ctx, id, external, "peers", 1, base) },
		func() error { return errorOf(c.Wallet(ctx, base.Address)) },
		func() error { return own.BindWallet(ctx, id, walletOn(wallet.Base, 2)) },
		func() error { _, _, err := own.Reserve(ctx, artifact.KindAuthorization); return err },
		func() error { return c.Call(ctx, http.MethodGet, "/revocation/status-list/authorization", nil, nil) },
		func() error {
			return c.Call(ctx, http.MethodGet, "/guard/api/graph/score/"+id+"/"+other.DID(), nil, nil)
		},
		func() error { return c.Revoke(ctx, principal.Signer, credential, "") },
		func() error {
			return post("/violation/"+violation+"/reverse", object{"adjudicatorReference": "appeal"})
		},
		func() error {
			return errorOf(c.RecordViolation(ctx, artifact.Violation{Agent: s.DID(), Type: artifact.ViolationSybil, AdjudicatorReference: "case"}))
		},
		func() error { return errorOf(own.RotateKey(ctx, principal.Signer, newSigner(t))) },
		func() error { return post("/identity/revoke", object{"did": id, "cascade": true}) },
	} {
		before := state()
		for n := 1; ; n++ {
			db.countdown = n
			err := request()
			if db.countdown > 0 {
				require.NoError(t, err, "request %d", i)
				break
			}
			require.ErrorIs(t, err, registry.ErrUnavailable, "request %d, statement %d", i, n)
			require.Equal(t, before, state(), "request %d, statement %d", i, n)
		}
	}
}
