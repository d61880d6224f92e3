package main

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/aae"
	"github.com/molt-go/molt/cmd/molt/internal/proxy"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/moltrust/revocation"
	"github.com/molt-go/molt/registry"
)

func init() { verbs = append(verbs, gateVerb) }

func gateVerb() *cobra.Command {
	return group("gate", "Guard an HTTP service with envelopes, and call one that is guarded", gateServeVerb(), gateRequestVerb(), gateHeadersVerb())
}

type gateFlags struct {
	sources            *resolverFlags
	upstream, url, db  string
	routes, principals []string
	cache              time.Duration
	proxy              proxy.Config
	config             aae.Config
}

func gateServeVerb() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve --upstream URL --route ROUTE --principal DID --registry-url URL --db URL",
		Short: "Pass the requests that envelopes allow on to your own HTTP service",
		Long: `Pass the requests that envelopes allow on to your own HTTP service, which must be
reachable through the gate alone. Each --route says what a request does and costs:

  METHOD PATH ACTION free
  METHOD PATH ACTION 2.50 USD          a fixed price
  METHOD PATH ACTION body.total USD    the amount is this member of the JSON body

In PATH, * is one segment and a final /** is all that is below. Routes may not
overlap, and a request that has none is refused. An envelope's actions are matched
against ACTION, and its resources against the gate's URL with the request's path.

The service gets the headers Aae-Holder, Aae-Principal and Aae-Action, and on a paid
route Aae-Amount and Aae-Currency. A request is charged before it is passed on. The
money comes back if the service cannot be reached, or answers with --release-on.`,
		Example: `  molt gate serve --upstream http://127.0.0.1:3000 --principal "$alice" \
    --registry-url http://127.0.0.1:8090 --db sqlite:gate.db \
    --route 'GET /products/** shop/browse free' --route 'POST /orders shop/order body.total USD'`,
		Args: cobra.NoArgs,
	}
	address, flags := listenFlag(cmd, 8095), cmd.Flags()
	f := gateFlags{sources: addRegistryFlags(cmd)}
	flags.Lookup("registry-url").Usage = "the `URL` of the registry that knows the agents' keys and revocations"
	flags.StringVar(&f.upstream, "upstream", "", "the `URL` of your service")
	flags.StringArrayVar(&f.routes, "route", nil, "a `ROUTE`, as above; repeat it for more")
	flags.StringArrayVar(&f.principals, "principal", nil, "honour the chains that begin with this `DID`; repeat it for more")
	flags.StringVar(&f.db, "db", "", "keep what has been spent at this `URL`: sqlite:PATH, or postgres://USER@HOST/NAME for replicas")
	flags.StringVar(&f.url, "url", "", "the `URL` at which clients reach the gate, which they sign (default: the address it listens on)")
	flags.IntSliceVar(&f.proxy.ReleaseOn, "release-on", nil, "give the money back when your service answers with this `STATUS`, by which it promises to have done nothing")
	flags.Int64Var(&f.proxy.MaxBodyBytes, "max-body-bytes", 1<<20, "refuse a larger request")
	flags.StringVar(&f.proxy.Jurisdiction, "jurisdiction", "", "your service's country `CODE`, without which an envelope that lists jurisdictions is denied")
	flags.DurationVar(&f.cache, "revocation-cache", 0, "keep the registry's answers for this long, at most 5m; with 0s each request asks")
	flags.StringVar(&f.config.Vertical, "vertical", "", "also accept envelopes that are embedded in an authorization credential for this `VERTICAL`")
	flags.BoolVar(&f.config.Supervision, "supervised", false, "accept envelopes that last a week, not a day, since you know that humans watch the agents")
	required(cmd, "upstream", "route", "principal", "registry-url", "db")
	refuseRepeats(cmd)

	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := f.read(cmd); err != nil {
			return err
		}
		ln, err := listen(*address)
		if err != nil {
			return err
		}
		defer ln.Close()
		db, err := openDB(f.db)
		if err != nil {
			return err
		}
		defer db.Close()
		p := &f.proxy
		p.Logger = newLogger(cmd)
		if f.config.State, err = openGateState(cmd.Context(), db, p.Logger); err != nil {
			return err
		}
		if p.Verifier, err = aae.NewVerifier(f.config); err != nil {
			return usageError{err}
		}
		if p.URL == nil {
			if p.URL, err = url.Parse(ownURL(ln)); err != nil {
				return err
			}
		}
		handler, err := proxy.New(*p)
		if err != nil {
			return err
		}
		p.Logger.Info("gate", "public_url", p.URL.String(), "upstream", p.Upstream.String())
		return service{handler: handler, logger: p.Logger, health: db.PingContext}.serve(cmd.Context(), ln)
	}
	return cmd
}

// openGateState warns of a new database, because a mistyped --db, or a relative
// path in another folder, would refill every budget in silence.
func openGateState(ctx context.Context, db *sql.DB, logger *slog.Logger) (aae.State, error) {
	used, err := hasTables(ctx, db)
	if err != nil {
		return nil, err
	}
	if !used {
		logger.WarnContext(ctx, "the database is new, so every budget starts unspent; if this gate has run before, stop it and check --db")
	}
	return registry.NewState(ctx, db)
}

var countryCode = regexp.MustCompile(`^[A-Z]{2}$`)

// read checks the flags before anything is written.
func (f *gateFlags) read(cmd *cobra.Command) (err error) {
	if err := refuseEmptyFlags(cmd, "registry-url", "url", "jurisdiction", "vertical"); err != nil {
		return err
	}
	p := &f.proxy
	switch {
	case p.MaxBodyBytes < 1:
		return usagef("--max-body-bytes must be above zero")
	case f.cache < 0 || f.cache > 5*time.Minute:
		return usagef("--revocation-cache takes 0s to 5m")
	case p.Jurisdiction != "" && !countryCode.MatchString(p.Jurisdiction):
		return usagef("--jurisdiction takes two capital letters, such as CH")
	case slices.ContainsFunc(p.ReleaseOn, func(status int) bool { return status < 400 || status > 599 }):
		return usagef("--release-on takes statuses from 400 to 599")
	}
	if p.Routes, err = proxy.ParseRoutes(f.routes); err != nil {
		return usagef("--route: %w", err)
	}
	if p.Upstream, err = serviceURL("--upstream", f.upstream); err != nil {
		return err
	}
	if f.url != "" {
		if p.URL, err = serviceURL("--url", f.url); err != nil {
			return err
		}
	}
	if f.config.Principals, err = didArguments(cmd, "--principal", f.principals); err != nil {
		return err
	}
	return f.useRegistry(cmd)
}

func serviceURL(flag, text string) (*url.URL, error) {
	u, err := url.Parse(strings.TrimRight(text, "/"))
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(text, "?#") {
		return nil, usagef("%s takes a URL such as http://127.0.0.1:3000, without a user or a query", flag)
	}
	return u, nil
}

// useRegistry sets where keys and revocations come from. The registry's client has one
// cache for both, but keys can be kept for a while, and a revocation should show at once.
func (f *gateFlags) useRegistry(cmd *cobra.Command) error {
	client, err := f.sources.client(cmd)
	if err != nil {
		return err
	}
	networks, err := f.sources.allowed()
	if err != nil {
		return err
	}
	operator, err := client.Operator(cmd.Context())
	if err != nil {
		return withRegistryHint(fmt.Errorf("--registry-url: %w", err))
	}
	web := did.NewCache(did.NewWebResolver(did.WithAllowedNetworks(networks...)), did.WithCacheTTL(30*time.Second))
	f.config.Resolver = did.Multi(did.KeyResolver{}, web, client)
	f.config.Revocation, err = revocation.NewClient(revocation.Config{
		RegistryURL: f.sources.registryURL, Registry: operator.ID, AllowedNetworks: networks, CacheTTL: cmp.Or(f.cache, -1),
		Resolver: did.ResolverFunc(func(ctx context.Context, id string) (*did.Document, error) {
			if id == operator.ID {
				return client.Operator(ctx)
			}
			return f.config.Resolver.Resolve(ctx, id)
		}),
	})
	return err
}
