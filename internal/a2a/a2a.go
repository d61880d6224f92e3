// Package a2a reads and writes the JSON-RPC binding of A2A 0.3 and 1.0.
//
// There is one model for both versions. Reading takes either version's spelling,
// and writing is told which [Version] to use. Parts are always held in
// MoltProtocol's form, so they pass between the two protocols as they are.
package a2a

// A Version is a version of A2A, as major and minor number.
type Version string

// The versions that this package speaks.
const (
	V03 Version = "0.3"
	V1  Version = "1.0"
)
