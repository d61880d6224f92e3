// Package ledger publishes a registry's chain anchors and reads them back. A
// chain anchor is a hash recorded on a blockchain, which proves that a record
// existed. It has nothing to do with the trust anchors of scores.
//
// Call [LoadKey] to read a wallet's key, pass it to [NewEVM], and set the result
// as registry.Config.Publisher. The packages stake, fee and wallet use the same
// [EVM]. To check chain anchors, make an EVM without a wallet and pass it to
// registry.Client.VerifyAnchor. [NewLog] gives a local file that stands in for a
// blockchain, and proves nothing against whoever can write it.
//
// # How transactions are sent
//
// Each job begins by checking the node's chain id. A transaction (EIP-1559)
// offers twice the base fee plus the node's suggested tip, up to
// [EVMConfig.MaxFeePerGas]. The wallet has one transaction under way at a time,
// with its lowest unused nonce, and replicas that share the key take turns.
//
// When a transaction has waited for ten blocks, or the base fee has overtaken it,
// the EVM replaces it with one that offers a quarter more. That happens to your
// own transactions too, so send nothing else from the wallet. An offer that fails,
// as while the wallet is empty, does not raise the next one. The EVM sends a
// transaction again if the node has lost it.
//
// # Crashes and reorganisations
//
// The registry queues a chain anchor in the database transaction that stores its
// record. Its status is then "queued". It is "batched" once its calldata is fixed,
// "sent" once it is in a block, and "published" once that block is final.
//
// The registry stores each transaction before it is sent, so a restart or another
// replica goes on with the same one. With [EVMConfig.Sender], or with a [Publisher]
// of your own, a crash can publish a chain anchor twice, which does no harm.
//
// The registry watches a chain anchor until the chain has finalized its block, or
// for 2,048 blocks on a node that knows no finalized block. If a reorganisation
// moves it, its receipt gets the new block. If one drops it, it loses its receipt
// and is sent again.
//
// A receipt names its chain in CAIP-2 form, such as "eip155:84532". So does the
// keyAnchor in a DID document, except that it says "base-mainnet" for Base and
// "ethereum-mainnet" for Ethereum.
package ledger
