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
// A call's _meta holds, under "io.github.molt-go/aae", an object with
// "credentials", each in unpadded base64url, and "proof". The proof is that of
// [aae.SignProof]. Its method is "tools/call", its address is the server's name,
// and its body is the RFC 8785 form of {"arguments": ..., "name": ...}.
//
// A denial is a result with isError, whose _meta holds the [aae.Decision] under
// the same key.
package moltmcp
