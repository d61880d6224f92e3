package stake_test

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testchain"
	"github.com/molt-go/molt/registry"
	"github.com/molt-go/molt/registry/ledger"
	"github.com/molt-go/molt/registry/stake"
)

const (
	agent    = "did:moltrust:0123456789abcdef"
	usdc     = uint64(1_000_000)
	treasury = "0x000000000000000000000000000000000000cafe"
)

var violation = strings.Repeat("ab", 32)

// A party is a wallet with 100 USDC, and its view of the contract.
type party struct {
	*stake.Contract
	evm *ledger.EVM
}

type scene struct {
	*testchain.Chain
	operator, staker party
}

func newScene(t *testing.T) scene {
	s := scene{Chain: testchain.Start(t)}
	for _, p := range []*party{&s.operator, &s.staker} {
		key, err := ledger.GenerateKey()
		require.NoError(t, err)
		s.Fund(key.Address(), 100*usdc)
		p.evm, err = ledger.NewEVM(ledger.EVMConfig{URL: s.URL, Signer: key, ChainID: testchain.ID, Finality: "3", PollInterval: time.Millisecond})
		require.NoError(t, err)
	}
	var err error
	s.operator.Contract, err = stake.Deploy(t.Context(), s.operator.evm, stake.Terms{Token: s.Token, Treasury: treasury})
	require.NoError(t, err)
	s.staker.Contract, err = stake.Open(s.staker.evm, s.operator.Address())
	require.NoError(t, err)
	return s
}

func (s scene) deposit(t *testing.T) registry.Stake {
	reference, err := s.staker.Deposit(t.Context(), agent, "12.5")
	require.NoError(t, err)
	s.Mine(2)
	return registry.Stake{DID: agent, Reference: reference, Violation: violation}
}

// refuses expects the contract itself to refuse a call, with one of its errors.
func (s scene) refuses(t *testing.T, want string, from party, function string, arguments ...any) {
	t.Helper()
	assert.ErrorContains(t, s.Try(from.evm.Sender(), s.operator.Address(), function, arguments...), s.Selector(want+"()"), function)
}

func TestDeposit(t *testing.T) {
	s, ctx := newScene(t), t.Context()
	for amount, cause := range map[string]string{"9.999999": "the minimum is 10 USDC", "101": "has only 100 USDC", "ten": "an amount is", "10.0000001": "6 decimals"} {
		_, err := s.staker.Deposit(ctx, agent, amount)
		assert.ErrorContains(t, err, cause)
	}
	assert.Zero(t, s.Sent(s.staker.evm.Sender()))

	reference, err := s.staker.Deposit(ctx, agent, "12.5")
	require.NoError(t, err)
	_, err = s.operator.Held(ctx, agent, reference)
	assert.ErrorIs(t, err, ledger.ErrNotFinal)
	assert.Equal(t, reference, s.deposit(t).Reference)
	assert.Equal(t, 100*usdc-12_500_000, s.Balance(s.staker.evm.Sender()), "a repeat pays nothing")
	_, err = s.staker.Deposit(ctx, agent, "20")
	assert.ErrorContains(t, err, "already staked 12.5 USDC")

	amount, err := s.operator.Held(ctx, agent, reference)
	require.NoError(t, err)
	assert.Equal(t, "12.5 USDC", amount)
	for _, wrong := range [][2]string{{"did:moltrust:another", reference}, {agent, "0x" + violation}, {agent, "0x" + strings.ToUpper(reference[2:])}, {agent, "x"}} {
		_, err = s.operator.Held(ctx, wrong[0], wrong[1])
		assert.ErrorIs(t, err, registry.ErrNotFound)
	}
	_, err = s.staker.Held(ctx, agent, reference)
	assert.ErrorContains(t, err, "not the wallet in use", "a stake that could never be forfeited is none")
}

func TestSettlingPaysOnce(t *testing.T) {
	for _, state := range []string{"returned", "forfeited"} {
		s, ctx := newScene(t), t.Context()
		held := s.deposit(t)
		settle, other, payee := s.operator.Return, s.operator.Forfeit, s.staker.evm.Sender()
		want := registry.Stake{Reference: held.Reference, Amount: "12.5 USDC", State: state, Settled: true}
		if state == "forfeited" {
			settle, other, payee, want.Violation = other, settle, treasury, violation
		}
		before := s.Balance(payee)

		reorganise := s.Fork()
		require.ErrorIs(t, settle(ctx, held), ledger.ErrNotFinal)
		reorganise()
		require.Equal(t, before, s.Balance(payee))
		for range 2 {
			require.ErrorIs(t, settle(ctx, held), ledger.ErrNotFinal)
		}
		s.Mine(2)
		for range 2 {
			require.NoError(t, settle(ctx, held))
		}
		assert.ErrorContains(t, other(ctx, held), "since it is "+state)
		assert.Equal(t, before+12_500_000, s.Balance(payee))
		assert.EqualValues(t, 2, s.Sent(s.operator.evm.Sender()), "the contract, and one payment")
		got, err := s.staker.Inspect(ctx, held.Reference)
		require.NoError(t, err)
		assert.Equal(t, want, got)

		s.refuses(t, "NotHeld", s.operator, "release(bytes32)", held.Reference)
		s.refuses(t, "NotHeld", s.operator, "forfeit(bytes32,bytes32)", held.Reference, 1)
		s.refuses(t, "NotHeld", s.staker, "requestExit(bytes32)", held.Reference)
		s.refuses(t, "AlreadyDeposited", s.staker, "deposit(bytes32,uint256)", fmt.Sprintf("0x%x", sha256.Sum256([]byte(agent))), 10*usdc)
	}
}

func TestExitWithoutTheOperator(t *testing.T) {
	s, ctx := newScene(t), t.Context()
	_, err := s.staker.Exit(ctx, agent)
	assert.ErrorIs(t, err, registry.ErrNotFound)
	held := s.deposit(t)
	s.refuses(t, "TooEarly", s.staker, "withdraw(bytes32)", held.Reference)

	notice, err := s.staker.Exit(ctx, agent)
	require.NoError(t, err)
	assert.WithinDuration(t, time.Now().Add(90*24*time.Hour), notice.ExitAt, time.Hour)
	_, err = s.operator.Held(ctx, agent, held.Reference)
	assert.ErrorIs(t, err, registry.ErrNotFound, "one that is leaving is no new stake")
	s.refuses(t, "AlreadyLeaving", s.staker, "requestExit(bytes32)", held.Reference)

	s.Ask(nil, "evm_mine", notice.ExitAt.Add(-time.Hour).Unix())
	early, err := s.staker.Exit(ctx, agent)
	require.NoError(t, err)
	assert.Equal(t, notice, early)
	s.refuses(t, "TooEarly", s.staker, "withdraw(bytes32)", held.Reference)

	s.Ask(nil, "evm_mine", notice.ExitAt.Unix())
	undo := s.Fork()
	require.ErrorIs(t, s.operator.Forfeit(ctx, held), ledger.ErrNotFinal, "notice is no escape")
	s.refuses(t, "NotHeld", s.staker, "withdraw(bytes32)", held.Reference)
	_, err = s.staker.Exit(ctx, agent)
	assert.ErrorContains(t, err, "forfeited")
	undo()

	s.Ask(nil, "evm_mine", notice.ExitAt.Add(time.Hour).Unix())
	for range 2 {
		left, err := s.staker.Exit(ctx, agent)
		require.NoError(t, err)
		assert.Equal(t, "withdrawn", left.State)
		assert.Equal(t, 100*usdc, s.Balance(s.staker.evm.Sender()))
	}
	assert.ErrorIs(t, s.operator.Forfeit(ctx, held), registry.ErrNotFound)
}

func TestContractGuards(t *testing.T) {
	s, ctx := newScene(t), t.Context()
	held := s.deposit(t)
	s.refuses(t, "NotOperator", s.staker, "release(bytes32)", held.Reference)
	s.refuses(t, "NotOperator", s.staker, "forfeit(bytes32,bytes32)", held.Reference, 1)
	s.refuses(t, "NotStaker", s.operator, "requestExit(bytes32)", held.Reference)
	s.refuses(t, "NotStaker", s.operator, "withdraw(bytes32)", held.Reference)
	s.refuses(t, "NoViolation", s.operator, "forfeit(bytes32,bytes32)", held.Reference, 0)
	s.refuses(t, "NotHeld", s.operator, "release(bytes32)", 1)
	s.refuses(t, "BelowMinimum", s.staker, "deposit(bytes32,uint256)", 1, 10*usdc-1)
	s.refuses(t, "TransferFailed", s.staker, "deposit(bytes32,uint256)", 1, 10*usdc) // not approved
	s.Must(s.staker.evm.Sender(), s.Token, "approve(address,uint256)", s.operator.Address(), 10*usdc)
	s.Must(treasury, s.Token, "setFee(uint256)", 1)
	s.refuses(t, "TransferFailed", s.staker, "deposit(bytes32,uint256)", 1, 10*usdc)

	held.Violation = ""
	assert.ErrorContains(t, s.operator.Forfeit(ctx, held), "hash of its violation record")
	for cause, terms := range map[string]stake.Terms{
		"is not known":    {},
		"no contract":     {Token: treasury},
		"the treasury":    {Token: s.Token, Treasury: "me"},
		"above zero":      {Token: s.Token, Minimum: "0"},
		"1 to 3,650 days": {Token: s.Token, ExitDelay: time.Hour},
	} {
		_, err := stake.Deploy(ctx, s.operator.evm, terms)
		assert.ErrorContains(t, err, cause)
	}
	elsewhere, err := stake.Open(s.operator.evm, treasury)
	require.NoError(t, err)
	assert.ErrorContains(t, elsewhere.Return(ctx, held), "no contract", "a wrong address is no success")
	assert.ErrorContains(t, new(stake.Contract).Return(ctx, held), "Open or Deploy")
}
