package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/internal/textfile"
	"github.com/molt-go/molt/moltprotocol"
	"github.com/molt-go/molt/moltrust/did"
	"github.com/molt-go/molt/registry"
)

const (
	operatorKeyFile = "operator.key"
	// nextOperatorKeyFile is there from the start of a rotation to its end.
	nextOperatorKeyFile = "operator.next.key"
)

func loadOperatorKey(dir string) (moltprotocol.PrivateKey, error) {
	key, err := moltprotocol.LoadPrivateKey(filepath.Join(dir, operatorKeyFile))
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%s holds no registry: it has no %s", dir, operatorKeyFile)
	}
	return key, err
}

func checkRegistryDir(dir string) error {
	_, err := loadOperatorKey(dir)
	return err
}

func useOperatorKey(ctx context.Context, r *registry.Registry, path string) error {
	key, err := moltprotocol.LoadPrivateKey(path)
	if err != nil {
		return err
	}
	return r.UseKey(ctx, key)
}

// An operatorKeyAction returns the operator's document as it leaves it.
type operatorKeyAction func(ctx context.Context, folder *serverFolder, keys registry.OperatorKeys, args []string) (*did.Document, error)

// operatorKeyVerb completes a verb that acts on the operator's keys, and then lists them.
func operatorKeyVerb(cmd *cobra.Command, act operatorKeyAction) *cobra.Command {
	folder, asJSON := folderFlags(cmd, "registry"), jsonFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := checkRegistryDir(folder.dir); err != nil {
			return err
		}
		db, err := folder.open(cmd.Context())
		if err != nil {
			return err
		}
		defer db.Close()
		document, err := act(cmd.Context(), folder, registry.OperatorKeys{DB: db.DB}, args)
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, document)
		}
		return printOperatorKeys(cmd, document, folder.dir)
	}
	return cmd
}

func printOperatorKeys(cmd *cobra.Command, document *did.Document, dir string) error {
	own, err := loadOperatorKey(dir)
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	for _, key := range document.Keys {
		state := "in force"
		if key.Revoked {
			state = "withdrawn " + key.RevokedAt.Format(time.RFC3339)
		} else if key.Public.Equal(own.Public()) {
			state = "in use"
		}
		fmt.Fprintf(table, "%s\t%x\t%s\n", key.ID, []byte(key.Public), state)
	}
	return table.Flush()
}

func registryKeys() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "keys --dir D",
		Short:   "List every key that the registry has signed with",
		Example: `  molt registry keys --dir registry`,
		Args:    cobra.NoArgs,
	}
	return operatorKeyVerb(cmd, func(ctx context.Context, _ *serverFolder, keys registry.OperatorKeys, _ []string) (*did.Document, error) {
		return keys.Document(ctx)
	})
}

func registryRotateKey() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rotate-key --dir D",
		Short: "Give the registry a new signing key, and keep its DID",
		Long: `Give the registry a new signing key, and keep its DID.

A server that runs from this folder uses the new key at once. Copy operator.key to the
other replicas. What the old key has signed still verifies, until you run "withdraw-key".
If this verb is interrupted, run it again.`,
		Example: `  molt registry rotate-key --dir registry`,
		Args:    cobra.NoArgs,
	}
	announce := cmd.Flags().Bool("announce", false, "only publish the new key, so that caches learn it; run rotate-key again to sign with it")
	return operatorKeyVerb(cmd, func(ctx context.Context, folder *serverFolder, keys registry.OperatorKeys, _ []string) (document *did.Document, err error) {
		err = folder.withKeyLock(ctx, func() error {
			document, err = announceOperatorKey(ctx, folder, keys)
			if err != nil || *announce {
				return err
			}
			return switchOperatorKey(folder, document)
		})
		return document, err
	})
}

// announceOperatorKey saves the next key before the database hears of it, so that it cannot be lost.
func announceOperatorKey(ctx context.Context, folder *serverFolder, keys registry.OperatorKeys) (*did.Document, error) {
	current, err := loadOperatorKey(folder.dir)
	if err != nil {
		return nil, err
	}
	path := folder.path(nextOperatorKeyFile)
	next, err := moltprotocol.LoadPrivateKey(path)
	if errors.Is(err, fs.ErrNotExist) {
		next = moltprotocol.GenerateKey()
		err = replaceKeyFile(path, next)
	}
	if err != nil {
		return nil, err
	}
	document, err := keys.Add(ctx, current, next.PublicKey().Ed25519())
	if err != nil {
		return nil, fmt.Errorf("announcing %s: %w", path, err)
	}
	return document, nil
}

// switchOperatorKey keeps the old key, as operator.keys-1.key for example. A database from before the rotation needs it.
func switchOperatorKey(folder *serverFolder, document *did.Document) error {
	old, err := loadOperatorKey(folder.dir)
	if err != nil {
		return err
	}
	for i, key := range document.Keys {
		if !key.Public.Equal(old.Public()) {
			continue
		}
		if err := replaceKeyFile(folder.path(fmt.Sprintf("operator.keys-%d.key", i+1)), old); err != nil {
			return err
		}
	}
	if err := textfile.Rename(folder.path(nextOperatorKeyFile), folder.path(operatorKeyFile)); err != nil {
		return err
	}
	time.Sleep(keyCheckEvery)
	return nil
}

func registryWithdrawKey() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "withdraw-key --dir D KEY",
		Short: "Withdraw a stolen key, so that nothing it has signed verifies",
		Long: `Withdraw a stolen key, so that nothing it has signed verifies.

KEY is an id that "keys" lists, or its last part, such as keys-1. Run "rotate-key" first,
because a replica that still uses the key answers 503.`,
		Example: `  molt registry rotate-key --dir registry
  molt registry withdraw-key --dir registry keys-1`,
		Args: cobra.ExactArgs(1),
	}
	return operatorKeyVerb(cmd, func(ctx context.Context, folder *serverFolder, keys registry.OperatorKeys, args []string) (document *did.Document, err error) {
		id := args[0]
		if !strings.Contains(id, "#") {
			id = "#" + id
		}
		err = folder.withKeyLock(ctx, func() error {
			current, err := loadOperatorKey(folder.dir)
			if err != nil {
				return err
			}
			if document, err = keys.Withdraw(ctx, current, id); err != nil {
				return err
			}
			return dropWithdrawnNextKey(folder, document)
		})
		return document, err
	})
}

// dropWithdrawnNextKey lets the next rotation make a new key, if the announced one has been withdrawn.
func dropWithdrawnNextKey(folder *serverFolder, document *did.Document) error {
	path := folder.path(nextOperatorKeyFile)
	next, _ := moltprotocol.LoadPublicKey(path) // without such a file, no key is equal to it
	for _, key := range document.Keys {
		if key.Revoked && key.Public.Equal(next.Ed25519()) {
			return os.Remove(path)
		}
	}
	return nil
}
