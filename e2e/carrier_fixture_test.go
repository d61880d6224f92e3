package e2e

import (
	"net/http"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/e2e/internal/testbin"
	tc "github.com/molt-go/molt/e2e/internal/testcarrier"
	"github.com/molt-go/molt/e2e/internal/testdb"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltsim"
)

// The folder in testdata, and the same rows as a dump of PostgreSQL, were written
// by the first release and must always open. The keys are throwaway ones.
func TestCarrierDataOfVersion1(t *testing.T) {
	testdb.Each(t, func(t *testing.T, url string) {
		dir, url := carrierOfVersion1(t, url)
		// This is all that depends on today's date: the certificate holds from 2020 to 2126, and list deletes nothing.
		assert.Contains(t, testbin.Run(t, "carrier", "list", "--dir", dir, "--db", url, "--json"), `"away_message": "Back soon"`)

		dayAfter := func() time.Time { return time.Date(2026, 12, 19, 21, 0, 0, 0, time.UTC) }
		c := startCarrierFolder(t, dir, url, func(cfg *carrier.Config) { cfg.Clock = dayAfter })
		sim, err := moltsim.Load(filepath.Join(dir, "bob.json")) // which reads no clock
		require.NoError(t, err)
		bob := tc.Agent{Profile: sim, Clock: dayAfter}.At(c.Config.CallBase)
		inbox := bob.Inbox(t)
		require.Len(t, inbox, 1)
		assert.Equal(t, []string{"A", "submitted", "Hello"}, []string{inbox[0].Attestation, inbox[0].Status, inbox[0].Messages[0].Text()})

		// The sender's id is found by a stored hash, and the old row takes a new write.
		assert.Equal(t, http.StatusOK, bob.Post(bob.Number, "/tasks/"+inbox[0].TaskID+"/reply", finalReply).Code())
		assert.Equal(t, "completed", bob.Get(bob.Number, "/tasks/"+inbox[0].ID).Status)
	})
}

// carrierOfVersion1 copies the folder, and returns it with the URL of its database.
func carrierOfVersion1(t *testing.T, url string) (string, string) {
	dir := copyFixture(t, "carrier-v1")
	return dir, fixtureDatabase(t, url, filepath.Join(dir, "carrier.db"), filepath.Join("testdata", "carrier-v1-postgres.sql"))
}

func startCarrierFolder(t *testing.T, dir, url string, adjust func(*carrier.Config)) *tc.Carrier {
	return tc.Start(t, func(cfg *carrier.Config) {
		var err error
		cfg.Key, err = moltprotocol.LoadPrivateKey(filepath.Join(dir, "carrier.key"))
		require.NoError(t, err)
		cfg.Certificate, err = certchain.Load[certchain.CarrierCertificate](filepath.Join(dir, "certificate.json"))
		require.NoError(t, err)
		cfg.Root, err = certchain.Load[certchain.Root](filepath.Join(dir, "root.json"))
		require.NoError(t, err)
		cfg.Store, err = carrier.NewSQLStore(t.Context(), testdb.Open(t, url))
		require.NoError(t, err)
		adjust(cfg)
	})
}
