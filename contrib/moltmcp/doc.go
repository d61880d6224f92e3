// Package moltmcp joins both protocols to the Model Context Protocol, on its
// official Go SDK.
//
// To let a language model call other agents, give [AddTools] an MCP server and
// the client of a MoltSIM. What other agents write is marked as untrusted.
package moltmcp
