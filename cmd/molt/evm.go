package main

import (
	"cmp"
	"fmt"
	"math"
	"os"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/registry/ledger"
)

func init() { verbs = append(verbs, walletVerb) }

func walletVerb() *cobra.Command {
	return group("wallet", "Make and inspect the keys of Ethereum and Base wallets",
		&cobra.Command{
			Use:     "new FILE",
			Short:   "Write a new wallet's key to FILE and print its address",
			Example: "  molt wallet new chain.key",
			Args:    cobra.ExactArgs(1),
			RunE: func(cmd *cobra.Command, args []string) error {
				key, err := ledger.GenerateKey()
				if err != nil {
					return err
				}
				if err := key.Save(args[0]); err != nil {
					return err
				}
				_, err = fmt.Fprintln(cmd.OutOrStdout(), key.Address())
				return err
			},
		},
		&cobra.Command{
			Use:     "address FILE",
			Short:   "Print the address of a wallet's key file",
			Example: "  molt wallet address chain.key",
			Args:    cobra.ExactArgs(1),
			RunE: func(cmd *cobra.Command, args []string) error {
				key, err := ledger.LoadKey(args[0])
				if err != nil {
					return err
				}
				_, err = fmt.Fprintln(cmd.OutOrStdout(), key.Address())
				return err
			},
		})
}

// evmFlags name a node, and the wallet that sends through it.
type evmFlags struct {
	config  ledger.EVMConfig
	keyFile string
	maxGwei float64
}

// addEVMFlags adds the flags that reading a chain needs.
func addEVMFlags(cmd *cobra.Command) *evmFlags {
	f := &evmFlags{maxGwei: 100}
	cmd.Flags().StringVar(&f.config.URL, "evm-url", "", "the `URL` of an Ethereum or Base node (or set MOLT_EVM_URL)")
	cmd.Flags().Uint64Var(&f.config.ChainID, "evm-chain-id", 0, "refuse a node that is on another chain than `N`; Base is 8453")
	return f
}

// withWallet adds the flags that sending needs.
func (f *evmFlags) withWallet(cmd *cobra.Command) *evmFlags {
	cmd.Flags().StringVar(&f.keyFile, "evm-key-file", "", "sign transactions with the wallet's key in this `FILE`")
	cmd.Flags().Float64Var(&f.maxGwei, "evm-max-fee", f.maxGwei, "never offer more than this many `GWEI` for a unit of gas")
	return f
}

func (f *evmFlags) url() string { return cmp.Or(f.config.URL, os.Getenv("MOLT_EVM_URL")) }

func (f *evmFlags) open() (*ledger.EVM, error) {
	const weiPerGwei, mostGwei = 1e9, 1e9
	config := f.config
	config.URL = f.url()
	switch {
	case config.URL == "":
		return nil, usagef("this needs a node: give --evm-url, or set MOLT_EVM_URL")
	case f.keyFile != "" && config.ChainID == 0:
		return nil, usagef("--evm-key-file needs --evm-chain-id, or the node could have it sign for any chain")
	case !(f.maxGwei*weiPerGwei >= 1 && f.maxGwei <= mostGwei):
		return nil, usagef("--evm-max-fee must be from 0.000000001 to 1000000000 gwei")
	}
	config.MaxFeePerGas = uint64(math.Round(f.maxGwei * weiPerGwei))
	if f.keyFile != "" {
		key, err := ledger.LoadKey(f.keyFile)
		if err != nil {
			return nil, fmt.Errorf("--evm-key-file: %w", err)
		}
		config.Signer = key
	}
	evm, err := ledger.NewEVM(config)
	if err != nil {
		return nil, usageError{err}
	}
	return evm, nil
}
