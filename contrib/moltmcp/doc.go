// Package moltmcp joins both protocols to the Model Context Protocol, on its
// official Go SDK.
//
// To let a language model call other agents, give [AddTools] an MCP server and
// the client of a MoltSIM. What other agents write is marked as untrusted.
//
// To protect your own MCP server, add the middleware of [NewGuard] to it. Each
// tool call is then checked against the caller's envelope, and a tool reads the
// grant with [FromContext]. The caller passes each call through a [Presenter],
// and reads a refusal with [DenialOf].
//
// # On the wire
//
// No specification says how an envelope travels over MCP, so this form is ours.
// A call's _meta holds this under "io.github.molt-go/aae":
//
//	{"credentials": [...], "proof": STAMP "." SIGNATURE}
//
// The credentials are in unpadded base64url, beginning with the one that the principal
// issued. STAMP is the time in Unix seconds, a dot, and 32 random lowercase hex digits.
// SIGNATURE is the holder's Ed25519 signature, in unpadded base64url, as [aae.SignProof]
// makes it. It is over these lines, joined by line feeds:
//
//	molt-go:aae-call-proof:v1
//	tools/call
//	the server's name
//	STAMP
//	hex SHA-256 of the encoded credentials, joined by commas
//	hex SHA-256 of {"arguments": ..., "name": ...} in the form of RFC 8785
//
// A denial is a result with isError, whose _meta holds the [aae.Decision] under
// the same key.
package moltmcp
