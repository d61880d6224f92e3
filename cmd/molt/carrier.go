package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
)

func init() { verbs = append(verbs, carrierVerb) }

func carrierVerb() *cobra.Command {
	return group("carrier", "Run a carrier, which gives agents their numbers and delivers their tasks",
		carrierInit(), carrierAdd(), carrierServe(), carrierList(), carrierSet(), carrierReissue(), carrierRetire(),
		carrierPortOut(), carrierRegister(),
		carrierTask(), carrierQueue(), carrierRedeliver(), carrierCircuit(), carrierResetCircuit(),
		carrierKeys(), carrierRotateKey(), carrierWithdrawKey(), carrierRenew(), migrateVerb("carrier", migrateCarrier),
		backupVerb(backupKind{name: "carrier", check: checkCarrierDir, copySQLite: carrier.Backup, mayBeEmpty: true}))
}

func carrierInit() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --dir D --domain NAME --url BASE",
		Short: "Make the folder for a new carrier",
		Long: `Make the folder for a new carrier, with its settings, its key and a certificate.

The certificate is signed by a new root, whose key is root.key in the folder. Next, add
agents with "molt carrier add", and start the carrier with "molt carrier serve".`,
		Example: `  molt carrier init --dir carrier --domain carrier.example --url http://127.0.0.1:8470`,
		Args:    cobra.NoArgs,
	}
	dir := cmd.Flags().String("dir", "", "the `FOLDER` to make")
	domain := cmd.Flags().String("domain", "", "the carrier's domain `NAME`, which it puts in its signatures")
	url := cmd.Flags().String("url", "", "the `URL` at which agents reach the carrier; it may have a path")
	asJSON := jsonFlag(cmd)
	required(cmd, "dir", "domain", "url")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		route, err := initCarrierDir(*dir, *domain, *url)
		if err != nil {
			return err
		}
		fmt.Fprintf(cmd.ErrOrStderr(), "Serving does not need %s, so keep it somewhere safer.\n", filepath.Join(*dir, carrierRootKeyFile))
		if *asJSON {
			return printJSON(cmd, route)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "carrier %s\nurl     %s\nkey     %s\n", route.Carrier, route.CallBase, route.CarrierKey)
		return err
	}
	return cmd
}

func carrierServe() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "serve --dir D",
		Short: "Serve the carrier until it is stopped",
		Long: `Serve the carrier in a folder from "molt carrier init", until SIGINT or SIGTERM.

It speaks plain HTTP, so put a TLS proxy in front of it. It delivers only to webhooks
at public addresses, unless --allow-webhooks names a private range.`,
		Example: `  molt carrier serve --dir carrier --allow-webhooks 127.0.0.1
  molt carrier serve --dir carrier --listen 0.0.0.0:8470 --db postgres://molt@db.example/molt`,
		Args: cobra.NoArgs,
	}
	home, address := carrierFlags(cmd), listenFlag(cmd, 8470)
	allow := cmd.Flags().StringSlice("allow-webhooks", nil, "allow webhooks and other carriers in this private `CIDR` range (default: public addresses only)")
	trust := cmd.Flags().StringSlice("trust-proxy", nil, "believe X-Forwarded-For from proxies in this `CIDR` range")
	setLimits := limitFlags(cmd)
	metricsAddress := metricsFlag(cmd)
	verbose := cmd.Flags().Bool("log-events", false, "log what happens to each task, and each refused request")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		allowed, err := parseNetworks("allow-webhooks", *allow)
		if err != nil {
			return err
		}
		proxies, err := parseNetworks("trust-proxy", *trust)
		if err != nil {
			return err
		}
		ln, err := listen(*address)
		if err != nil {
			return err
		}
		defer ln.Close()
		s := service{logger: newLogger(cmd)}
		if s.metrics, err = openMetrics(*metricsAddress); err != nil {
			return err
		}
		defer s.metrics.close()
		return home.serve(cmd, s, ln, func(cfg *carrier.Config) error {
			cfg.AllowedNetworks, cfg.TrustedProxies = allowed, proxies
			if *verbose {
				cfg.Observe = s.logEvent
			}
			return setLimits(cfg)
		})
	}
	return cmd
}

func (s service) logEvent(e carrier.Event) {
	s.logger.Info(string(e.Kind), "task", e.TaskID, "state", e.State, "target", e.Target,
		"caller", e.Caller, "attestation", e.Attestation, "reason", e.Reason)
}
