// Package moltua is an agent's side of MoltProtocol.
//
// To receive, load a MoltSIM and wrap your webhook in [Middleware]; from then on
// only deliveries that your carrier signed reach it. Read the caller with
// [FromContext] and answer with [WriteAnswer]. Outside net/http, call
// [VerifyInboundDelivery] on the raw body. Package moltuatest makes deliveries
// for your tests.
//
// To send, make a [Client]. To do both with one handler, and to work off the
// inbox as well, run an [Agent]. A slow handler streams its answer with
// [WritePiece], and [Client.Stream] shows the pieces to its caller.
//
// Only attestation A proves a caller. Use [Delivery.Caller], which is zero
// otherwise, and never a name that the body gives.
package moltua
