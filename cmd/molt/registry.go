package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/score"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
)

func init() {
	verbs = append(verbs, registryVerb)
}

func registryVerb() *cobra.Command {
	return group("registry", "Run a registry, which keeps DIDs, evidence and revocations, and signs trust scores",
		registryServe(), registryKeys(), registryRotateKey(), registryWithdrawKey(),
		backupVerb(backupKind{name: "registry", check: checkRegistryDir, copySQLite: registry.Backup}), migrateVerb("registry", registry.Migrate))
}

type registryFlags struct {
	*serverFolder
	operator                   string
	anchors, proxies, networks []string
	resolveWeb, bounded        bool
	retentionDays              int
	dailyShare                 int64
	chain                      *registryChainFlags
	outcomes                   *outcomeFlags
	config                     registry.Config
}

func registryServe() *cobra.Command {
	var f registryFlags
	cmd := &cobra.Command{
		Use:   "serve --dir D",
		Short: "Serve a registry, making its keys and database on first start",
		Long: `Serve a registry until SIGINT or SIGTERM. Its routes are described at /openapi.json.

The first start makes the folder, with these files:

  operator.key   signs scores, verdicts and violation records
  admin.key      is the operator's secret for the header X-Admin-Key
  reporter.key   is an X-Admin-Key that can only file Falco reports, market flags and outcomes
  registry.db    is the SQLite database, unless --db names another
  anchors.log    holds the chain anchors, unless they go to a blockchain

Replicas share one PostgreSQL database and copies of the three keys. On a public registry,
set --require-proof, and put a TLS proxy in front.`,
		Example: `  molt registry serve --dir registry
  molt registry serve --dir registry --url https://registry.example --trust-proxy 127.0.0.1 --require-proof`,
		Args: cobra.NoArgs,
	}
	address, metricsAddress := listenFlag(cmd, 8090), metricsFlag(cmd)
	f.serverFolder = folderFlags(cmd, "registry")
	flags := cmd.Flags()
	flags.StringVar(&f.config.URL, "url", "", "the `URL` at which clients reach it (default: the address it listens on)")
	flags.StringVar(&f.operator, "did", "", "the operator's `DID`, such as a did:web (default: derived from its key)")
	flags.BoolVar(&f.config.RequireProof, "require-proof", false, "register a public key only for someone who proves that they hold its private key")
	flags.BoolVar(&f.config.Enforce, "enforce", false, "answer 403 when an envelope denies an action, and block unsafe sequences of actions (default: only advise)")
	flags.StringSliceVar(&f.anchors, "anchor", nil, "make this `DID` a trust anchor, from which counted endorsements must descend; name at least three")
	flags.BoolVar(&f.bounded, "bounded", false, "limit each score by how much of the trust anchors' trust reaches the agent")
	flags.BoolVar(&f.config.ChangeScoring, "change-scoring", false, "replace the --anchor and --bounded that the database was last served with")
	flags.StringSliceVar(&f.config.KYCProviders, "kyc-provider", nil, "accept identity (Tier 0) credentials from the KYC provider with this `DID`")
	flags.StringVar(&f.config.Organization, "organization", "", "the operator's `NAME` on the agent card (default: the host of --url)")
	f.outcomes = addOutcomeFlags(cmd)
	flags.BoolVar(&f.resolveWeb, "resolve-web", false, "fetch the DID documents of principals and issuers that use did:web")
	f.chain = addRegistryChainFlags(cmd)
	flags.DurationVar(&f.config.Interval, "interval", 30*time.Second, "the pause between rounds of background work, such as scoring and publishing chain anchors")
	flags.IntVar(&f.retentionDays, "retention-days", 1825, "keep endorsements, interaction proofs and the like for 365 to 1825 days, or with -1 for ever")
	flags.Int64Var(&f.dailyShare, "daily-share-mib", 32, "let one agent store this many MiB a day, or with -1 any amount")
	flags.StringSliceVar(&f.networks, "allow-network", nil, "let did:web and revocation endpoints point into this private `CIDR`")
	flags.StringSliceVar(&f.proxies, "trust-proxy", nil, "believe X-Forwarded-For from this `CIDR`")
	flags.BoolVar(&f.config.NoRateLimit, "no-rate-limit", false, "switch off the rate limits on each client address")

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := f.read(); err != nil {
			return err
		}
		ln, err := listen(*address)
		if err != nil {
			return err
		}
		defer ln.Close()
		measured, err := openMetrics(*metricsAddress)
		if err != nil {
			return err
		}
		defer measured.close()
		f.config.URL, f.config.Logger = cmp.Or(f.config.URL, ownURL(ln)), newLogger(cmd)
		if err := os.MkdirAll(f.dir, 0o700); err != nil {
			return err
		}
		if err := f.preferOwnDB(); err != nil {
			return err
		}
		db, err := f.open(cmd.Context())
		if err != nil {
			return err
		}
		defer db.Close()
		f.config.DB = db.DB
		if err := f.prepareFolder(cmd.Context(), db); err != nil {
			return err
		}
		keys := watchKeys(f.path(operatorKeyFile))
		if err := f.openFolder(); err != nil {
			return err
		}
		r, err := registry.New(cmd.Context(), f.config)
		if errors.Is(err, registry.ErrScoringDiffers) {
			return fmt.Errorf("%w; pass the same --anchor and --bounded, or --change-scoring", err)
		}
		if err != nil {
			return err
		}
		keys.load = func(ctx context.Context) error { return useOperatorKey(ctx, r, f.path(operatorKeyFile)) }
		operator, err := r.Client().Operator(cmd.Context())
		if err != nil {
			return err
		}
		f.config.Logger.Info("registry", "operator", operator.ID, "public_url", f.config.URL, "anchor_wallet", f.config.Publisher.Sender())
		if f.config.Publisher.Sender() == ledger.NoSender {
			f.config.Logger.Warn("anchors go to a local log, which is no chain; --evm-url and --evm-key-file name one")
		}
		handler, err := measured.registry(r)
		if err != nil {
			return err
		}
		s := service{handler: handler, logger: f.config.Logger, metrics: measured, health: r.Ready, keys: keys, background: r.Run}
		return f.serving(cmd.Context(), db, s.logger, func() error { return s.serve(cmd.Context(), ln) })
	}
	return cmd
}

// ownURL names a listener by an address on loopback, the only place for plain HTTP.
func ownURL(ln net.Listener) string {
	address := *ln.Addr().(*net.TCPAddr)
	if address.IP.IsUnspecified() {
		address.IP = net.IPv4(127, 0, 0, 1)
	}
	return "http://" + address.String()
}

// read checks the flags before anything is written.
func (f *registryFlags) read() (err error) {
	c := &f.config
	switch days := f.retentionDays; {
	case f.dir == "":
		return usagef("--dir names no folder")
	case f.bounded && len(f.anchors) == 0:
		return usagef("--bounded needs --anchor")
	case c.Interval <= 0:
		return usagef("--interval must be above zero")
	case days != -1 && (days < 365 || days > 1825):
		return usagef("--retention-days takes 365 to 1825, or -1")
	case f.dailyShare != -1 && (f.dailyShare < 1 || f.dailyShare > 1<<20):
		return usagef("--daily-share-mib takes 1 to 1048576, or -1")
	}
	c.DailyShare = f.dailyShare << 20
	c.Retention = time.Duration(f.retentionDays) * 24 * time.Hour
	for flag, ids := range map[string][]string{"anchor": f.anchors, "kyc-provider": c.KYCProviders, "did": strings.Fields(f.operator)} {
		for _, id := range ids {
			if err := did.Check(id); err != nil {
				return usagef("--%s: %w", flag, err)
			}
		}
	}
	if len(f.anchors) > 0 {
		c.ScoreOptions = []score.Option{score.WithAnchors(f.anchors...)}
	}
	if f.bounded {
		c.ScoreOptions = append(c.ScoreOptions, score.WithBoundedGain())
	}
	if c.TrustedProxies, err = parseNetworks("trust-proxy", f.proxies); err != nil {
		return err
	}
	if c.AllowedNetworks, err = parseNetworks("allow-network", f.networks); err != nil {
		return err
	}
	if c.URL != "" {
		if _, err := registry.NewClient(registry.ClientConfig{URL: c.URL, AllowedNetworks: c.AllowedNetworks}); err != nil {
			return usagef("--url: %w", err)
		}
	}
	if err := f.outcomes.configure(c); err != nil {
		return err
	}
	if f.resolveWeb {
		c.Resolver = did.Multi(did.KeyResolver{}, did.NewCache(did.NewWebResolver(did.WithAllowedNetworks(c.AllowedNetworks...))))
	}
	return f.chain.apply(c)
}

// preferOwnDB makes serve without --db take the folder's own database, if it has one.
// Otherwise one trial of another --db would hide its revocations from then on.
func (f *registryFlags) preferOwnDB() error {
	if f.db != "" || !hasContent(f.path(f.dbFile)) || !fileExists(f.path(f.urlFile)) {
		return nil
	}
	f.config.Logger.Warn("serving the folder's own database, not the --db that was last served", "file", f.path(f.dbFile))
	return os.Remove(f.path(f.urlFile))
}

// prepareFolder checks that the folder belongs to the database, and makes a new registry's key.
func (f *registryFlags) prepareFolder(ctx context.Context, db *database) error {
	if err := f.checkAnchorLog(ctx, db); err != nil {
		return err
	}
	path := f.path(operatorKeyFile)
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		if used, err := hasTables(ctx, db.DB); err != nil {
			return err
		} else if used && f.db == "" {
			return fmt.Errorf("%s is missing, and the database beside it belongs to that key: restore it", path)
		}
		if err := moltprotocol.GenerateKey().Save(path); err != nil && !errors.Is(err, os.ErrExist) {
			return err
		}
	}
	return nil
}

// openFolder loads the keys and the anchor log, and makes the secrets that are missing.
func (f *registryFlags) openFolder() error {
	c := &f.config
	key, err := moltprotocol.LoadPrivateKey(f.path(operatorKeyFile))
	if err != nil {
		return err
	}
	if c.Signer, err = did.NewSigner(key, f.operator); err != nil {
		return err
	}
	if c.AdminKey, err = registrySecret(filepath.Join(f.dir, "admin.key")); err != nil {
		return err
	}
	if c.ReporterKey, err = registrySecret(filepath.Join(f.dir, "reporter.key")); err != nil {
		return err
	}
	if c.Publisher == nil {
		c.Publisher, err = ledger.NewLog(filepath.Join(f.dir, "anchors.log"))
	}
	return err
}

// checkAnchorLog refuses a folder that was copied without its own database, as its anchors show.
func (f *registryFlags) checkAnchorLog(ctx context.Context, db *database) error {
	log := f.path("anchors.log")
	if f.db != "" || f.acceptLoss || !hasContent(log) {
		return nil
	}
	used, err := hasTables(ctx, db.DB)
	if err != nil || used {
		return err
	}
	return fmt.Errorf("the database is empty, although %s shows that this registry has had one: name it with --db, %w", log, errIncomplete)
}

// registrySecret reads a header's value from a file, which it makes if there is none.
func registrySecret(path string) (string, error) {
	if _, err := os.Stat(path); errors.Is(err, os.ErrNotExist) {
		if err := textfile.Create(path, []byte(rand.Text()+rand.Text()+"\n")); err != nil && !errors.Is(err, os.ErrExist) {
			return "", err
		}
	}
	data, err := textfile.Read(path, 4096)
	if err != nil {
		return "", err
	}
	secret := strings.TrimSpace(string(data))
	if len(secret) < 16 || strings.ContainsFunc(secret, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must hold one word of at least 16 ASCII characters; delete it to have a new one made", path)
	}
	return secret, nil
}
