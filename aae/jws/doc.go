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
// A failure is a [*Rejection] that names its step. [Verifier.Accept] takes only the
// steps that need no action. [Verifier.IssueVerdict] signs the outcome with its whole
// record, so that anyone with the key can check it with [VerifyVerdict].
//
// A JWS has at most 16 KiB, and a chain at most 8 delegations. A challenge is good
// once, for 300 s. The member constraints may be an object or an array. In the
// window of a rate, a month is 31 days and a year is 366.
//
// # Where the verifier is stricter than the draft
//
//   - The first envelope's issuer must be one of [Config.Principals], unless you set
//     AnyPrincipal. For a chain that leads to no principal, the verifier stores no
//     nonce and asks no revocation_check.
//   - A required max_transaction_value denies a value that the service has not
//     marked as [Action.RailVerified] (§17.1.2).
//   - An action must also pass the constraints of each ancestor, and counts against
//     their budgets, rates and single use. Otherwise an agent could escape those by
//     delegating to itself.
//   - A deactivated subject fails step 8, even where the service vouches for it as
//     the Presenter.
//   - The constraint total_budget, with a value and a currency, is this package's
//     own. It cannot be made optional, and needs a value that is RailVerified.
//   - An envelope is refused for an unknown member of its mandate or of a known
//     constraint, and for a restriction that is misspelt or in the wrong place.
//   - The latest of not_before, validFrom, issuanceDate and nbf begins the envelope.
//     The earliest of not_after, validUntil, expirationDate and exp ends it.
//   - A credentialStatus is refused, since only revocation_check is asked.
package jws
