// Package aae decides what an agent may do, from its Agent Authorization
// Envelope (MolTrust §2.8), and enforces it.
//
// A service begins with [NewVerifier]. [Verifier.Authorize] runs the whole flow
// of §3.2 on a [Call], and [NewGate] puts that in front of an HTTP handler.
// [ReasonOf] gives the outcome's code. Where a call can fail or its price can
// change, set [Call.Reserve] and end with [Verifier.Settle] or [Verifier.Release].
//
// A principal makes an envelope with [New] or [Load], and signs it with
// [IssueCredential]. The agent presents it in a [Call] or through
// [NewTransport], and may pass part of it on with [Envelope.Delegate].
//
// [Envelope.Evaluate], [CheckAttenuation] and [Envelope.Lint] are pure, and work
// on envelopes that nobody has signed.
//
// # Patterns
//
// "*" matches within one path segment and "**" across them. In deniedActions a
// final "*" also covers everything below it, and a "**/" that is a whole segment
// may also be no segment. All else is literal, case included.
//
// An action, resource or tool is never normalised. It matches no pattern if it
// is empty, longer than 2048 bytes or not UTF-8, or if it holds white space, a
// control character, "\", "?", "#", a "." or ".." segment, "//" other than after
// a colon, or one of %2e, %2f, %5c and %25 in any case. Other escapes are plain
// text, so "%61dmin" is not "admin": pass the name that you will act on.
//
// # Other packages
//
// Package jws holds the unrelated JWS form of §17.1 and signed verdicts, sas
// Sequential Action Safety, falco kernel rules, interop the mappings of §8, and
// cep the conditions of §17.2. In all of them, an argument that cannot be used
// is [github.com/molt-go/molt/moltrust.ErrMalformed].
package aae
