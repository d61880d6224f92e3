package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/moltrust/anchor"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
)

func init() {
	verbs = append(verbs, func() *cobra.Command {
		return group("anchor", "Check chain anchors, the hashes that a registry records on a blockchain", anchorVerify())
	})
}

type anchorFlags struct {
	evm               *evmFlags
	registryURL, log  string
	networks          []string
	tx, sender, event string
	block             uint64
}

// An anchored is what "anchor verify" prints.
type anchored struct {
	Event string      `json:"event"`
	Hash  anchor.Hash `json:"hash"`
	ledger.Receipt
}

func anchorVerify() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "verify {ID --registry-url URL | FILE --tx HASH --sender ADDRESS}",
		Short: "Check that a record's hash is on a blockchain",
		Long: `Check that a record's hash is on a blockchain, by asking a node of your choice.
Such a chain anchor has nothing to do with the trust anchors of "molt score".

With --registry-url, ID is a DID, the id of a violation or reversal, or sha256: and a
hash. The registry supplies the record, the transaction and its wallet's address.

With --tx, FILE is a violation or reversal record, and no registry is asked.`,
		Example: `  export MOLT_EVM_URL=https://node.example/TOKEN
  molt anchor verify "$did" --registry-url https://registry.example --evm-chain-id 8453
  molt anchor verify violation.json --tx "$hash" --sender "$wallet" --evm-chain-id 8453`,
		Args: cobra.ExactArgs(1),
	}
	f := anchorFlags{evm: addEVMFlags(cmd)}
	flags := cmd.Flags()
	flags.StringVar(&f.evm.config.Finality, "evm-finality", "", "demand that the transaction is safe, finalized, or this many `BLOCKS` deep (default 1)")
	flags.StringVar(&f.registryURL, "registry-url", "", "the `URL` of the registry that published the chain anchor")
	flags.StringArrayVar(&f.networks, "allow-network", nil, "a private `CIDR` in which the registry may use plain HTTP")
	flags.StringVar(&f.log, "log", "", "check against a registry's anchors.log `FILE`, which its operator can rewrite, in place of a node")
	flags.StringVar(&f.tx, "tx", "", "the `HASH` of the transaction")
	flags.StringVar(&f.sender, "sender", "", "the `ADDRESS` of the operator's wallet")
	flags.StringVar(&f.event, "event", anchor.EventViolation, "the kind of `EVENT` that FILE records")
	flags.Uint64Var(&f.block, "block", 0, "the transaction's block `N`, for a node that has pruned its index")
	asJSON := jsonFlag(cmd)
	cmd.MarkFlagsOneRequired("registry-url", "tx")
	cmd.MarkFlagsRequiredTogether("tx", "sender")
	for _, flag := range []string{"tx", "event", "block"} {
		cmd.MarkFlagsMutuallyExclusive("registry-url", flag)
	}
	for _, flag := range []string{"tx", "evm-url", "evm-chain-id", "evm-finality"} {
		cmd.MarkFlagsMutuallyExclusive("log", flag)
	}

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if err := refuseEmptyFlags(cmd, "registry-url", "log", "tx", "evm-finality"); err != nil {
			return err
		}
		verify := f.askRegistry
		if f.tx != "" {
			verify = f.checkFile
		}
		found, err := verify(cmd, args[0])
		if err != nil {
			return err
		}
		if *asJSON {
			return printJSON(cmd, found)
		}
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s %s\nis anchored in block %d of %s, by transaction %s\n",
			found.Event, found.Hash, found.Block, found.Chain, found.TxHash)
		return err
	}
	return cmd
}

func (f *anchorFlags) reader() (ledger.Reader, error) {
	if f.log != "" {
		return ledger.NewLog(f.log)
	}
	return f.evm.open()
}

func (f *anchorFlags) askRegistry(cmd *cobra.Command, id string) (anchored, error) {
	networks, err := parseNetworks("allow-network", f.networks)
	if err != nil {
		return anchored{}, err
	}
	client, err := registry.NewClient(registry.ClientConfig{URL: f.registryURL, AllowedNetworks: networks})
	if err != nil {
		return anchored{}, usagef("--registry-url: %w", err)
	}
	reader, err := f.reader()
	if err != nil {
		return anchored{}, err
	}
	found, err := client.VerifyAnchor(cmd.Context(), id, reader)
	return anchored{found.Event, found.Hash, found.Receipt}, err
}

func (f *anchorFlags) checkFile(cmd *cobra.Command, path string) (anchored, error) {
	if f.evm.config.ChainID == 0 {
		return anchored{}, usagef("--tx needs --evm-chain-id")
	}
	evm, err := f.evm.open()
	if err != nil {
		return anchored{}, err
	}
	record, err := readFile(cmd, path, 1<<20)
	if err != nil {
		return anchored{}, err
	}
	hash, err := anchor.HashJSON(record)
	if err != nil {
		return anchored{}, fmt.Errorf("%s: %w", path, err)
	}
	receipt, err := locate(cmd.Context(), evm, ledger.Receipt{Chain: fmt.Sprint("eip155:", f.evm.config.ChainID), Block: f.block, TxHash: f.tx})
	if err != nil {
		return anchored{}, err
	}
	tx, err := evm.Transaction(cmd.Context(), receipt)
	if err != nil {
		return anchored{}, err
	}
	return anchored{f.event, hash, receipt}, anchor.Verify(tx, f.sender, anchor.Anchor{Event: f.event, Hash: hash})
}

func locate(ctx context.Context, evm *ledger.EVM, receipt ledger.Receipt) (ledger.Receipt, error) {
	standings, err := evm.Track(ctx, receipt)
	switch {
	case err != nil:
		return ledger.Receipt{}, err
	case standings[0].Stage == ledger.Dropped:
		return ledger.Receipt{}, errors.New("the node knows no such transaction; if it has pruned its index, give --block")
	case standings[0].Stage == ledger.Included:
		return ledger.Receipt{}, ledger.ErrNotFinal
	}
	return standings[0].Receipt, nil
}
