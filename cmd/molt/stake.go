package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/stake"
)

func init() {
	verbs = append(verbs, func() *cobra.Command {
		return group("stake", "Deploy and use the contract for deposits that a violation forfeits (unaudited)", stakeDeploy(), stakeDeposit(), stakeExit(), stakeShow())
	})
}

// chainWait ends the wait for a transaction, and so has the reason printed.
const chainWait = 10 * time.Minute

func stakeDeploy() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "deploy",
		Short: "Deploy a stake contract and print its address",
		Long: `Deploy a stake contract and print its address, for "molt registry serve --stake-contract".

The contract has not been audited, and its terms can never change. Make --treasury a
separate wallet, because whoever has the key of the registry's wallet can forfeit
every stake to it.
Do not use a token that charges a fee on transfers, or whose balances change by themselves.`,
		Example: `  export MOLT_EVM_URL=https://node.example/TOKEN
  molt stake deploy --evm-chain-id 8453 --evm-key-file chain.key --treasury "$treasury"`,
		Args: cobra.NoArgs,
	}
	node := addEVMFlags(cmd).withWallet(cmd)
	var terms stake.Terms
	flags := cmd.Flags()
	flags.StringVar(&terms.Token, "token", "", "the ERC-20 token's `ADDRESS` (default: USDC, on Base, Base Sepolia and Ethereum)")
	flags.StringVar(&terms.Operator, "operator", "", "the `ADDRESS` of the registry's wallet (default: the one that deploys)")
	flags.StringVar(&terms.Treasury, "treasury", "", "the `ADDRESS` that gets forfeited stakes (default: the operator)")
	flags.StringVar(&terms.Minimum, "minimum", "10", "the least deposit, in whole `TOKENS`")
	days := flags.Uint16("exit-days", 90, "the `DAYS` that a staker waits after giving notice; allow time to judge a violation")
	required(cmd, "evm-key-file")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if err := refuseEmptyFlags(cmd, "token", "operator", "treasury", "minimum"); err != nil {
			return err
		}
		if *days < 1 || *days > 3650 {
			return usagef("--exit-days takes 1 to 3650")
		}
		terms.ExitDelay = time.Duration(*days) * 24 * time.Hour
		evm, err := node.open()
		if err != nil {
			return err
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), chainWait)
		defer cancel()
		contract, err := stake.Deploy(ctx, evm, terms)
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), contract.Address())
		return err
	}
	return cmd
}

// onContract makes cmd run use on the contract that its flags name.
func onContract(cmd *cobra.Command, node *evmFlags, use func(context.Context, *stake.Contract, []string) error) *cobra.Command {
	address := requiredFlag(cmd, "contract", "the stake contract's `ADDRESS`")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		evm, err := node.open()
		if err != nil {
			return err
		}
		contract, err := stake.Open(evm, *address)
		if err != nil {
			return usagef("--contract: %w", err)
		}
		ctx, cancel := context.WithTimeout(cmd.Context(), chainWait)
		defer cancel()
		return use(ctx, contract, args)
	}
	return cmd
}

func stakeDeposit() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "deposit DID AMOUNT",
		Short: "Stake tokens for an agent, and print the deposit's reference",
		Long: `Stake AMOUNT tokens for an agent, and print the deposit's reference.

The stake counts once the agent has posted that reference to the registry's /identity/stake.
A wallet can stake for an agent only once, so running this again pays nothing more.

The contract takes a deposit for any DID, even one that the registry would refuse, and
only "molt stake exit" gets that back, after a long delay. With --registry-url, nothing
is paid unless the agent is registered there, is active and has had no stake.`,
		Example: `  molt stake deposit "$did" 10 --registry-url https://registry.example \
    --contract "$contract" --evm-chain-id 8453 --evm-key-file wallet.key`,
		Args: cobra.ExactArgs(2),
	}
	node := addEVMFlags(cmd).withWallet(cmd)
	sources := addRegistryFlags(cmd)
	cmd.Flag("registry-url").Usage = "first ask the registry at this `URL` whether the agent can have a stake"
	required(cmd, "evm-key-file")
	return onContract(cmd, node, func(ctx context.Context, contract *stake.Contract, args []string) error {
		agent, err := didArgument(cmd, "DID", args[0])
		if err != nil {
			return err
		}
		if cmd.Flag("registry-url").Changed {
			client, err := sources.client(cmd)
			if err != nil {
				return err
			}
			if err := checkCanStake(ctx, client, agent); err != nil {
				return fmt.Errorf("nothing was paid: %w", err)
			}
		}
		reference, err := contract.Deposit(ctx, agent, args[1])
		if err != nil {
			return err
		}
		_, err = fmt.Fprintln(cmd.OutOrStdout(), reference)
		return err
	})
}

// checkCanStake returns the reason for which the registry would refuse an agent's new stake.
func checkCanStake(ctx context.Context, client *registry.Client, id string) error {
	agent, err := client.Agent(ctx, id)
	switch {
	case err != nil:
		return withRegistryHint(err)
	case !agent.DeactivatedAt.IsZero():
		return fmt.Errorf("%s is deactivated", id)
	case agent.Stake != nil:
		return fmt.Errorf("an agent can have only one stake, and %s has the one with the reference %q", id, agent.Stake.Reference)
	}
	return nil
}

func stakeExit() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "exit DID",
		Short: "Take a stake back without the registry's help",
		Long: `Take a stake back without the registry's help, from the wallet that deposited it.

Run this once to give notice, and again after the contract's delay to withdraw. Until
then the registry's operator can still forfeit the stake.`,
		Example: `  molt stake exit "$did" --contract "$contract" --evm-chain-id 8453 --evm-key-file wallet.key`,
		Args:    cobra.ExactArgs(1),
	}
	node := addEVMFlags(cmd).withWallet(cmd)
	asJSON := jsonFlag(cmd)
	required(cmd, "evm-key-file")
	return onContract(cmd, node, func(ctx context.Context, contract *stake.Contract, args []string) error {
		agent, err := didArgument(cmd, "DID", args[0])
		if err != nil {
			return err
		}
		found, err := contract.Exit(ctx, agent)
		if err != nil {
			return err
		}
		return printStake(cmd, found, *asJSON)
	})
}

func stakeShow() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "show REFERENCE",
		Short:   "Print a deposit's amount and state",
		Example: `  molt stake show "$reference" --contract "$contract"`,
		Args:    cobra.ExactArgs(1),
	}
	asJSON := jsonFlag(cmd)
	return onContract(cmd, addEVMFlags(cmd), func(ctx context.Context, contract *stake.Contract, args []string) error {
		found, err := contract.Inspect(ctx, args[0])
		if err != nil {
			return err
		}
		return printStake(cmd, found, *asJSON)
	})
}

func printStake(cmd *cobra.Command, s registry.Stake, asJSON bool) error {
	if asJSON {
		return printJSON(cmd, s)
	}
	line := printable(s.Amount) + " " + s.State
	switch {
	case s.Violation != "":
		line += ", for the violation record with the hash " + s.Violation
	case s.State == "held" && !s.ExitAt.IsZero():
		line += ", and can be withdrawn from " + s.ExitAt.Format(time.RFC3339)
	}
	_, err := fmt.Fprintln(cmd.OutOrStdout(), line)
	return err
}
