// Package moltrust holds what the packages of this module share: the kinds of error,
// the canonical JSON of RFC 8785, and the names of verticals. MolTrust says what an
// agent may do and how it has behaved, and everything here can be verified offline.
//
// Begin with package [github.com/molt-go/molt/moltrust/artifact], which issues
// and verifies credentials, interaction proofs, endorsements and violation
// records. It takes keys from [github.com/molt-go/molt/moltrust/did], and asks
// [github.com/molt-go/molt/moltrust/revocation] what has been withdrawn.
//
// Package score computes trust scores, and package proof signs any JSON object.
// Package hosted verifies the older forms that the hosted MolTrust service signs.
// "§" refers to the MolTrust specification v0.9.
//
// "Anchor" has two unrelated meanings. A trust anchor is an agent that you trust
// when you compute scores: see [github.com/molt-go/molt/moltrust/score.WithAnchors].
// A chain anchor is a hash that is recorded on a blockchain: see
// [github.com/molt-go/molt/moltrust/anchor].
package moltrust
