// Package moltua is an agent's side of MoltProtocol. It receives the tasks that a
// carrier delivers, and sends tasks to other agents. Everything here needs the agent's
// MoltSIM, which [moltsim.Load] reads. The manual is docs/messaging.md.
//
// To receive, wrap your webhook in [Middleware]. Only deliveries that your carrier
// signed then reach it. Read the caller with [FromContext] and answer with
// [WriteAnswer]. Outside net/http, call [VerifyInboundDelivery] on the raw body.
// Package moltuatest makes deliveries for your tests.
//
// To send, make a [Client]. A task that is queued or has failed is a [Result] and not
// an error, so check its State, also after [Client.Wait].
//
// An [Agent] does both with one handler, and takes tasks from the inbox as well, so it
// needs no open port. A slow handler streams its answer with [WritePiece], and
// [Client.Stream] shows the pieces to its caller.
//
// Only attestation A proves a caller. Use [Delivery.Caller], which is zero
// otherwise, and never a name that the body gives.
//
// # The reference carrier
//
// The reference carrier is the one that MoltProtocol's authors run. It serves fewer
// routes than package carrier, and a method whose route is missing returns
// [ErrNotSupported]. This package makes up for the other differences as follows.
//
//   - Its inbox cannot lease a task to one replica, so an Agent polls. It also polls
//     after a push or an unsigned retry, at most once a second. A task can start up to
//     a second after it was canceled. A cancel ends a handler's context at the next
//     poll, and only for a task that came from the inbox.
//   - It keeps no schedule for a task that failed in the inbox. The Agent waits 1 s, 5 s,
//     30 s and 5 min before the next tries, and then 15 min each time.
//   - Its inbox gives no delivery id. An Agent recognises a turn that it has answered
//     only if the task and session ids have at least 26 characters, as UUIDs do.
//   - It relays only sends. A cancel, card, task read or stream for a number that it does
//     not know goes straight to the carrier that [Client.Lookup] names. A private address
//     there needs [WithAllowedNetworks].
//   - It answers 404 when it stops waiting for another carrier. That is [ErrUncertain].
//   - It takes few kinds of part in a reply: see [Client.Reply].
package moltua
