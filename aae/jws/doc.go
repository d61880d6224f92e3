// Package jws implements the envelope of §17.1 and of the IETF draft
// draft-kroehl-agentic-trust-aae: a credential in a compact JWS. It shares only
// the names of its three blocks with the envelope of package aae.
//
// A principal begins with [Issue], and an agent passes part of its mandate on
// with [Delegate]. A service begins with [NewVerifier]. It hands the agent a
// [Challenge], which the agent answers with [Respond], and then calls
// [Verifier.Authorize], which stops at the first of these steps to fail:
//
//  1. The signature is EdDSA, by an assertion key of the issuer.
//  2. The content type and the schema are right.
//  3. The envelope is valid now.
//  4. The presenter is the subject.
//  5. A single-use envelope has not been used.
//  6. The action is in the mandate.
//  7. Every constraint holds.
//  8. The envelope is not revoked, nor its subject deactivated.
//  9. The chain only narrows, and leads to a trusted principal.
//
// Beyond the draft, an action must also pass the constraints of each ancestor,
// and counts against their budgets, rates and single use. Otherwise an agent could
// escape those by delegating to itself.
//
// [Verifier.IssueVerdict] signs the outcome, and [VerifyVerdict] lets anyone
// check it.
//
// A JWS has at most 16 KiB, and a chain at most 8 delegations.
package jws
