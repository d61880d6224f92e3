package main

import (
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
)

func init() { verbs = append(verbs, carrierVerb) }

func carrierVerb() *cobra.Command {
	return group("carrier", "Run a MoltProtocol carrier",
		carrierInit(), carrierAdd(), carrierServe(), carrierList(), carrierSet(), carrierReissue(), carrierRetire(),
		carrierPortOut(), carrierRegister(),
		carrierTask(), carrierQueue(), carrierRedeliver(), carrierCircuit(), carrierResetCircuit(),
		carrierKeys(), carrierRotateKey(), carrierWithdrawKey(), carrierRenew(), migrateVerb("carrier", migrateCarrier),
		backupVerb(backupKind{name: "carrier", check: checkCarrierDir, copySQLite: carrier.Backup, mayBeEmpty: true}))
}

func carrierInit() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "init --dir D --domain NAME --url BASE",
		Short: "Make a carrier's folder: its key, a root of its own and a certificate",
		Args:  cobra.NoArgs,
	}
	dir := cmd.Flags().String("dir", "", "the `FOLDER` to make")
	domain := cmd.Flags().String("domain", "", "the `NAME` that the carrier signs as")
	url := cmd.Flags().String("url", "", "the `URL` at which agents reach it")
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
	cmd := &cobra.Command{Use: "serve --dir D", Short: "Serve the carrier until SIGINT or SIGTERM", Args: cobra.NoArgs}
	home, address := carrierFlags(cmd), listenFlag(cmd, 8470)
	allow := cmd.Flags().StringSlice("allow-webhooks", nil, "a private `CIDR` range in which webhooks and other carriers may lie")
	trust := cmd.Flags().StringSlice("trust-proxy", nil, "a `CIDR` range of proxies whose X-Forwarded-For is believed")
	setLimits := limitFlags(cmd)
	metricsAddress := metricsFlag(cmd)
	verbose := cmd.Flags().Bool("log-events", false, "log each task's events, and refusals")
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
