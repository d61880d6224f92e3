// SPDX-License-Identifier: MIT
pragma solidity 0.8.39;

/// @title The part of ERC-20 that MoltStake uses
/// @author The molt-go authors
/// @notice Transfers are made by low-level calls, since not every token returns a value.
interface IToken {
    /// @notice Returns what a wallet holds.
    /// @param owner The wallet.
    /// @return Its balance.
    function balanceOf(address owner) external view returns (uint256);
}

/// @title Holds agents' stakes for a MolTrust registry
/// @author The molt-go authors
/// @notice Unaudited. The operator decides whether a stake goes back to its staker
/// or to the treasury, and can send it nowhere else. A staker whose operator does
/// neither can leave after a delay. The terms are fixed, and there is no owner.
contract MoltStake {
    /// @dev A deposit leaves Held once, which is why nothing is ever paid twice.
    enum State {
        None,
        Held,
        Returned,
        Forfeited,
        Withdrawn
    }

    struct Deposit {
        State state;
        address staker;
        uint64 exitAt;
        uint256 amount;
        bytes32 agent;
        bytes32 violation;
    }

    /// @notice The token that is staked.
    address public immutable TOKEN;
    /// @notice The registry's wallet.
    address public immutable OPERATOR;
    /// @notice Where forfeited stakes go.
    address public immutable TREASURY;
    /// @notice The least deposit, in the token's smallest units.
    uint256 public immutable MINIMUM;
    /// @notice The seconds from a staker's notice until it can withdraw.
    uint64 public immutable EXIT_DELAY;

    /// @notice Every deposit, by its id.
    mapping(bytes32 id => Deposit) public deposits;

    /// @notice A stake was deposited.
    /// @param id The deposit.
    /// @param agent The SHA-256 of the agent's DID.
    /// @param staker The wallet that paid.
    /// @param amount What it paid.
    event Deposited(bytes32 indexed id, bytes32 indexed agent, address indexed staker, uint256 amount);
    /// @notice The operator gave a stake back.
    /// @param id The deposit.
    event Returned(bytes32 indexed id);
    /// @notice The operator took a stake.
    /// @param id The deposit.
    /// @param violation The SHA-256 of the violation record.
    event Forfeited(bytes32 indexed id, bytes32 indexed violation);
    /// @notice A staker gave notice.
    /// @param id The deposit.
    /// @param exitAt When it can withdraw.
    event ExitRequested(bytes32 indexed id, uint64 exitAt);
    /// @notice A staker left without the operator.
    /// @param id The deposit.
    event Withdrawn(bytes32 indexed id);

    error BadTerms();
    error BelowMinimum();
    error AlreadyDeposited();
    error NotHeld();
    error NotOperator();
    error NotStaker();
    error NoViolation();
    error AlreadyLeaving();
    error TooEarly();
    error TransferFailed();

    modifier onlyOperator() {
        if (msg.sender != OPERATOR) revert NotOperator();
        _;
    }

    modifier onlyStaker(bytes32 id) {
        if (msg.sender != deposits[id].staker) revert NotStaker();
        _;
    }

    constructor(address token, address operator, address treasury, uint256 minimum, uint64 exitDelay) {
        if (token.code.length == 0 || operator == address(0) || treasury == address(0)) revert BadTerms();
        if (minimum == 0 || exitDelay < 1 days || exitDelay > 3650 days) revert BadTerms();
        TOKEN = token;
        OPERATOR = operator;
        TREASURY = treasury;
        MINIMUM = minimum;
        EXIT_DELAY = exitDelay;
    }

    /// @notice Takes a stake from the sender, who has approved it. A wallet stakes once for an agent.
    /// @param agent The SHA-256 of the agent's DID.
    /// @param amount In the token's smallest units.
    function deposit(bytes32 agent, uint256 amount) external {
        if (amount < MINIMUM) revert BelowMinimum();
        bytes32 id = depositId(msg.sender, agent);
        if (deposits[id].state != State.None) revert AlreadyDeposited();
        deposits[id] = Deposit(State.Held, msg.sender, 0, amount, agent, 0);
        emit Deposited(id, agent, msg.sender, amount);

        // A token that keeps a fee would have this stake paid out of the others'.
        uint256 before = IToken(TOKEN).balanceOf(address(this));
        _callToken(abi.encodeWithSignature("transferFrom(address,address,uint256)", msg.sender, address(this), amount));
        if (IToken(TOKEN).balanceOf(address(this)) != before + amount) revert TransferFailed();
    }

    /// @notice Gives a stake back to its staker.
    /// @param id The deposit.
    function release(bytes32 id) external onlyOperator {
        emit Returned(id);
        _close(id, State.Returned, deposits[id].staker);
    }

    /// @notice Sends a stake to the treasury, also after its staker has given notice.
    /// @param id The deposit.
    /// @param violation The SHA-256 of the violation record.
    function forfeit(bytes32 id, bytes32 violation) external onlyOperator {
        if (violation == 0) revert NoViolation();
        deposits[id].violation = violation;
        emit Forfeited(id, violation);
        _close(id, State.Forfeited, TREASURY);
    }

    /// @notice Starts the delay after which the staker can withdraw.
    /// @param id The deposit.
    function requestExit(bytes32 id) external onlyStaker(id) {
        Deposit storage held = deposits[id];
        if (held.state != State.Held) revert NotHeld();
        if (held.exitAt != 0) revert AlreadyLeaving();
        held.exitAt = uint64(block.timestamp) + EXIT_DELAY;
        emit ExitRequested(id, held.exitAt);
    }

    /// @notice Takes a stake back once the delay has passed.
    /// @param id The deposit.
    function withdraw(bytes32 id) external onlyStaker(id) {
        uint64 exitAt = deposits[id].exitAt;
        if (exitAt == 0 || block.timestamp < exitAt) revert TooEarly();
        emit Withdrawn(id);
        _close(id, State.Withdrawn, msg.sender);
    }

    /// @notice Names a deposit. The name depends on no order, so a reorganisation cannot change it.
    /// @param staker The wallet that pays.
    /// @param agent The SHA-256 of the agent's DID.
    /// @return The deposit's id.
    function depositId(address staker, bytes32 agent) public view returns (bytes32) {
        return keccak256(abi.encode(block.chainid, address(this), staker, agent));
    }

    /// @notice Ends a deposit, and only then pays it out.
    /// @param id The deposit.
    /// @param end Its last state.
    /// @param to Who gets the stake.
    function _close(bytes32 id, State end, address to) private {
        Deposit storage held = deposits[id];
        if (held.state != State.Held) revert NotHeld();
        held.state = end;
        _callToken(abi.encodeWithSignature("transfer(address,uint256)", to, held.amount));
    }

    /// @notice Calls the token. Some tokens return nothing where ERC-20 returns true.
    /// @param data The call.
    function _callToken(bytes memory data) private {
        // solhint-disable-next-line avoid-low-level-calls
        (bool ok, bytes memory answer) = TOKEN.call(data);
        if (!ok || (answer.length != 0 && !abi.decode(answer, (bool)))) revert TransferFailed();
    }
}
