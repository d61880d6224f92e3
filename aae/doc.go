// Package aae decides what an agent may do, and enforces the decision. The rules
// come from an Agent Authorization Envelope, which a principal signs for its agent.
// Whatever the package cannot evaluate, it denies. "§" refers to the MolTrust
// specification v0.9, which defines the envelope in §2.8.
//
// A principal makes an envelope with [New] or [Load], and signs it with
// [IssueCredential]. The agent presents it in a [Call] or through
// [NewTransport], and may pass part of it on with [Envelope.Delegate].
//
// A service begins with [NewVerifier]. [Verifier.Authorize] checks a [Call] from
// its signatures to its budget, and [NewGate] puts that in front of an HTTP handler.
// [ReasonOf] gives the outcome's code. Where a call can fail or its price can
// change, set [Call.Reserve] and end with [Verifier.Settle] or [Verifier.Release].
//
// [Envelope.Evaluate], [CheckAttenuation] and [Envelope.Lint] do no I/O, and work
// on envelopes that nobody has signed.
//
// Read [Limits] before you rely on a threshold, since only a budget caps what an
// agent spends. Read [Hours] before you write a window that passes midnight.
//
// # Patterns
//
// "*" matches within one path segment and "**" across them. In deniedActions a
// final "*" also covers everything below it, and a "**/" that is a whole segment
// may also be no segment. All else is literal, case included. Matching makes one
// pass over the name for each pattern, and never backtracks.
//
// An action, resource or tool is never normalised. It matches no pattern if it
// is empty, longer than 2048 bytes or not UTF-8, or if it holds white space, a
// control character, "\", "?", "#", a "." or ".." segment, "//" other than after
// a colon, or one of %2e, %2f, %5c and %25 in any case. Other escapes are plain
// text, so "%61dmin" is not "admin": pass the name that you will act on.
//
// # Reading an envelope
//
// An envelope is refused if its mandate or constraints have an unknown member or a
// null. So is one with a restriction in the wrong block, or under another format's
// name, such as notBefore. Amounts are exact decimals. Signing refuses one that
// RFC 8785 would round, and 15 digits are always safe. The database of time zones
// is compiled in, for hosts that have none.
//
// # Envelopes over HTTP
//
// No specification says how an envelope travels over HTTP, so [Transport] and
// [Gate] use two headers of their own:
//
//   - Aae-Credential holds a credential in unpadded base64url. There is one line
//     for each credential, from the principal's down.
//   - Aae-Proof is "time.nonce.signature". The time is in Unix seconds, the nonce
//     is 32 hex digits, and the signature is in unpadded base64url.
//
// The holder signs these lines, joined by line feeds:
//
//	molt-go:aae-proof:v1
//	the method
//	the URL, with its host in lower case and no default port
//	time.nonce
//	the hex SHA-256 of the Aae-Credential values, joined by commas
//	the hex SHA-256 of the body
//
// No other header is signed. A proof is good once, within 60 s of its time, and only
// at the service that it names. It takes up an entry of the verifier's [State] for
// two minutes. [SignProof] signs the same lines for a [Binding], except that the
// first is "molt-go:aae-call-proof:v1".
//
// # Shares of the state
//
// Each entry of a [State] belongs to the agent that made the call and to every agent
// above it. If the verifier trusts several principals, it belongs to the principal
// too. [MemoryState] and the SQL state of package registry bound what one owner
// holds, so an agent that floods a verifier shuts out only itself and its sub-agents.
// A State of your own finds the owner in [Claim.Owner].
//
// # Other packages
//
// Package jws holds the unrelated JWS form of §17.1 and signed verdicts. Package
// sas finds harmful sequences of actions, falco writes rules for the kernel, interop
// maps to other protocols, and cep computes the conditions of §17.2. In all of them,
// an argument that cannot be used is [github.com/molt-go/molt/moltrust.ErrMalformed].
package aae
