// Package moltprotocol holds the wire formats of MoltProtocol, in both
// directions. An agent that only receives deliveries should begin with package
// moltua instead.
//
// A caller signs with [SignRequest] and a carrier checks with [VerifyRequest].
// A carrier signs with [SignDelivery] and the receiver checks with
// [VerifyDelivery]. Verifying keeps no state: refuse repeats with a
// [ReplayGuard]. Bodies are a [Task], an [Answer], a [Card] or an [Error].
//
// # Signed texts
//
// Fields are joined by LF, with none at the end. Times are Unix seconds, and the
// body hash is SHA-256 in lower-case hex. Signatures are Ed25519, in unpadded
// base64url.
//
//	request:  method, path, caller, target, time, nonce, body hash
//	delivery: carrier, attestation, caller or "anonymous", receiver, time, body hash
//
// Nothing else is signed: not the host, the query or other headers, nor the
// method and path of a delivery.
package moltprotocol
