package main

import (
	"cmp"
	"crypto"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/carrier"
	"github.com/molt-go/molt/certchain"
	"github.com/molt-go/molt/moltprotocol"
)

// carrierKeyVerb completes a verb that changes the folder's keys. It opens no database, so it works through an outage.
func carrierKeyVerb(cmd *cobra.Command, change func(dir string, cfg carrier.Config, args []string) error) *cobra.Command {
	dir := requiredFlag(cmd, "dir", "the carrier's `FOLDER`")
	// A script may give every verb the same flags.
	cmd.Flags().String("db", "", "")
	cmd.Flag("db").Hidden = true
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if _, err := loadCarrierDir(*dir); err != nil {
			return err
		}
		folder := serverFolder{dir: *dir}
		return folder.withKeyLock(cmd.Context(), func() error {
			cfg, err := loadCarrierDir(*dir)
			if err != nil {
				return err
			}
			if err := change(*dir, cfg, args); err != nil {
				return err
			}
			time.Sleep(keyCheckEvery)
			return nil
		})
	}
	return cmd
}

// A certifier is the flags that say where a new certificate comes from.
type certifier struct {
	file, rootKey string
	days          uint16
}

func certifierFlags(cmd *cobra.Command) *certifier {
	c := new(certifier)
	cmd.Flags().StringVar(&c.rootKey, "root-key", "", "the root's private key `FILE` (default: root.key in --dir)")
	cmd.Flags().Uint16Var(&c.days, "days", 3650, "the certificate lasts `N` days")
	cmd.Flags().StringVar(&c.file, "certificate", "", "use the certificate in this `FILE`, if someone else runs the root")
	cmd.MarkFlagsMutuallyExclusive("certificate", "root-key")
	cmd.MarkFlagsMutuallyExclusive("certificate", "days")
	return c
}

func (c *certifier) certify(dir string, cfg carrier.Config, key moltprotocol.PublicKey) (certificate certchain.CarrierCertificate, err error) {
	if c.file != "" {
		certificate, err = certchain.Load[certchain.CarrierCertificate](c.file)
		if err == nil && (certificate.Carrier != cfg.Certificate.Carrier || certificate.CarrierKey != key) {
			err = fmt.Errorf("%s is not for the key %s of %s", c.file, key, cfg.Certificate.Carrier)
		}
		return certificate, err
	}
	if c.days == 0 {
		return certificate, usagef("--days must be at least 1: a carrier certificate has to expire")
	}
	rootKey, err := moltprotocol.LoadPrivateKey(cmp.Or(c.rootKey, filepath.Join(dir, carrierRootKeyFile)))
	if c.rootKey == "" && errors.Is(err, fs.ErrNotExist) || err == nil && rootKey.PublicKey() != cfg.Root.Key {
		err = fmt.Errorf("the key of the root %s is not at hand: give --root-key, or have the root certify the key %s and give --certificate", cfg.Root.Issuer, key)
	}
	if err != nil {
		return certificate, err
	}
	now := time.Now()
	return certchain.IssueCarrier(certchain.CarrierCertificate{
		Carrier: cfg.Certificate.Carrier, CarrierKey: key, Issuer: cfg.Root.Issuer,
		IssuedAt: now.Add(-moltprotocol.Window), ExpiresAt: now.AddDate(0, 0, int(c.days)),
	}, rootKey)
}

func printCertificate(cmd *cobra.Command, certificate certchain.CarrierCertificate, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, certificate)
	}
	return printRows(cmd, "key", certificate.CarrierKey, "certificate until", certificate.ExpiresAt.UTC().Format(time.RFC3339))
}

func carrierRotateKey() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rotate-key --dir D",
		Short: "Give the carrier a new key, without interrupting its agents",
		Long: `Give the carrier a new key. Every agent keeps its number and goes on getting deliveries.

A server that runs from this folder uses the new key at once. Copy keys.json,
certificate.json and carrier.key to the other replicas. Then have each agent's owner run
"molt sim refresh". The old key also signs deliveries until you run "withdraw-key".

If someone else's root or a nation's owner has to sign for the new key, begin with --prepare.`,
		Example: `  molt carrier rotate-key --dir carrier --days 365`,
		Args:    cobra.NoArgs,
	}
	source, asJSON := certifierFlags(cmd), jsonFlag(cmd)
	prepare := cmd.Flags().Bool("prepare", false, "only make the next key and print its public half, so that others can sign for it")
	files := cmd.Flags().StringArray("delegation", nil, "a `FILE` in which a nation's owner delegates to the new key; may be repeated")
	return carrierKeyVerb(cmd, func(dir string, cfg carrier.Config, _ []string) error {
		next, err := nextCarrierKey(dir, cfg)
		if err != nil {
			return err
		}
		if *prepare {
			_, err := fmt.Fprintln(cmd.OutOrStdout(), next.PublicKey())
			return err
		}
		certificate, err := source.certify(dir, cfg, next.PublicKey())
		if err != nil {
			return err
		}
		delegations := make([]certchain.Delegation, len(*files))
		for i, file := range *files {
			if delegations[i], err = certchain.Load[certchain.Delegation](file); err != nil {
				return err
			}
		}
		if err := cfg.RotateKey(next, certificate, delegations...); err != nil {
			return err
		}
		for _, step := range rotationSteps(dir, cfg) {
			if err := step(); err != nil {
				return err
			}
		}
		return printCertificate(cmd, certificate, *asJSON)
	})
}

func carrierRenew() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "renew --dir D",
		Short:   "Give the carrier a new certificate for the same key",
		Example: `  molt carrier renew --dir carrier --days 365`,
		Args:    cobra.NoArgs,
	}
	source, asJSON := certifierFlags(cmd), jsonFlag(cmd)
	return carrierKeyVerb(cmd, func(dir string, cfg carrier.Config, _ []string) (err error) {
		if cfg.Certificate, err = source.certify(dir, cfg, cfg.Certificate.CarrierKey); err != nil {
			return err
		}
		cfg.AllowExpiredCertificate = false
		if err := checkCarrier(cfg); err != nil {
			return err
		}
		if err := replaceJSON(filepath.Join(dir, carrierCertFile), cfg.Certificate); err != nil {
			return err
		}
		return printCertificate(cmd, cfg.Certificate, *asJSON)
	})
}

func carrierWithdrawKey() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "withdraw-key --dir D KEY",
		Short: "Stop signing with an earlier key, and delete it",
		Long: `Stop signing with an earlier key, and delete it. KEY is a public key that "keys" lists.

A running moltua.Agent follows by itself. Any other webhook whose MoltSIM still holds KEY
refuses its deliveries until its owner runs "molt sim refresh". Afterwards, copy keys.json
to the other replicas.`,
		Example: `  old=$(molt key public carrier/carrier.key)
  molt carrier rotate-key --dir carrier
  molt carrier withdraw-key --dir carrier "$old"`,
		Args: cobra.ExactArgs(1),
	}
	force := cmd.Flags().Bool("force", false, "withdraw even if the number directory cannot be told of the new key")
	return carrierKeyVerb(cmd, func(dir string, cfg carrier.Config, args []string) error {
		key, err := expectedKey(args[0])
		if err != nil {
			return err
		}
		before := cfg
		if err := cfg.WithdrawKey(key); err != nil {
			return err
		}
		if cfg.KeepRegistered && !*force {
			if err := registerKey(cmd.Context(), before); err != nil {
				return err
			}
		}
		return forgetCarrierKey(dir, cfg, key)
	})
}

// A listedKey is a row of "carrier keys".
type listedKey struct {
	Key    moltprotocol.PublicKey `json:"public_key"`
	State  string                 `json:"state"`
	Agents int                    `json:"agents"`
}

func carrierKeys() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "keys --dir D",
		Short: "List every key that the carrier has had, and how many agents hold each",
		Long: `List every key that the carrier has had, and how many agents hold each in their MoltSIMs.

The newest key is "in use". An earlier key is "in force" while it still signs deliveries,
and "withdrawn" after "withdraw-key".`,
		Example: `  molt carrier keys --dir carrier`,
		Args:    cobra.NoArgs,
	}
	home, asJSON := carrierFlags(cmd), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		var keys []listedKey
		err := home.with(cmd, func(cfg *carrier.Config, _ *database) error {
			keys = listKeys(cfg)
			return nil
		}, func(c *carrier.Carrier) error {
			for a, err := range c.Agents(cmd.Context()) {
				if err != nil {
					return err
				}
				i := slices.IndexFunc(keys, func(k listedKey) bool { return k.Key == a.CarrierKey })
				if i < 0 {
					i = len(keys)
					keys = append(keys, listedKey{Key: a.CarrierKey, State: "not in this folder"})
				}
				keys[i].Agents++
			}
			return nil
		})
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, keys)
		}
		table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
		for _, k := range keys {
			fmt.Fprintf(table, "%s\t%s\tagents: %d\n", k.Key, k.State, k.Agents)
		}
		return table.Flush()
	}
	return cmd
}

func listKeys(cfg *carrier.Config) (keys []listedKey) {
	for _, s := range cfg.Successions {
		state := "withdrawn"
		if slices.ContainsFunc(cfg.FormerKeys, func(k crypto.Signer) bool { return s.From.Ed25519().Equal(k.Public()) }) {
			state = "in force"
		}
		keys = append(keys, listedKey{Key: s.From, State: state})
	}
	return append(keys, listedKey{Key: cfg.Certificate.CarrierKey, State: "in use"})
}
