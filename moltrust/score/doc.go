// Package score computes MolTrust trust scores by the reference model of the
// specification's section 4, so that anyone who holds the evidence can check a
// registry's figure.
//
// Begin with a [Graph]: [Read] one from JSON lines, or [Graph.Add] evidence made
// from verified artifacts. [Graph.Compute] scores every agent. The [Scores] that
// it returns also explain a score, list suspicious clusters and rescore one
// agent whose evidence has changed. [ComputeAgent] scores one agent with no
// graph at all.
//
// By the reference formula four new keys that endorse each other score 86.
// Unless every agent in the evidence was vetted, pass [WithAnchors], under which
// such a ring gets no score, and [WithBoundedGain], under which it gains little by
// buying a few endorsements.
//
// A registry publishes a result with [SignResponse], and a relying party checks
// it with [VerifyResponse].
//
// The package opens no file or connection and starts no goroutine. The same
// evidence in any order gives the same result, bit for bit. Between kinds of
// processor the last bits can differ.
package score
