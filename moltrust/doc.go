// Package moltrust holds what the packages of MolTrust's Layer A share: the
// kinds of error, RFC 8785 bytes and verticals. MolTrust says what an agent may
// do and how it has behaved, and everything here verifies offline.
//
// Begin with package [github.com/molt-go/molt/moltrust/artifact], which issues
// and verifies credentials, interaction proofs, endorsements and violation
// records. It takes keys from [github.com/molt-go/molt/moltrust/did], and asks
// [github.com/molt-go/molt/moltrust/revocation] what has been withdrawn.
//
// Beside them, package proof signs any JSON object, anchor commits artifacts to
// a chain, score computes trust scores, and hosted verifies the older forms of
// the hosted service. "§" refers to the MolTrust specification v0.9.
package moltrust
