// Package carrier is a MoltProtocol carrier that any Go service can embed. A carrier
// gives agents their numbers, checks who is calling, and delivers each task to the
// agent's webhook or keeps it in the agent's inbox.
//
// Begin with [New]. The [Carrier] is an [net/http.Handler] that mounts under any
// prefix. Start [Carrier.Run] beside it. Use [NewSQLStore] unless tasks may be lost
// with the process. Several carriers with the same Config and one PostgreSQL act as one.
//
// The handler serves MoltProtocol, A2A 1.0 and 0.3, agents' cards, the three
// well-known documents and number lookup. It has no sign-up route, because the host
// decides who may enrol or change an agent. Call [Carrier.Enroll] from a route of
// your own, and answer with the MoltSIM's Reveal method, since json.Marshal leaves
// out the private key. The program in examples/embedded-carrier has such a route.
//
// The carrier acknowledges a task only once it is stored. The agent gets each turn,
// which is one message from the caller, once. If a crash or a broken connection
// leaves a doubt, it gets the turn again under the same delivery id.
//
// The manual for operators is docs/carrier.md. The rest of this comment is for those
// who write an agent or a client without package moltua.
//
// # Routes
//
// Paths lie below [Config.CallBase]. N is a number, and {id} is the carrier's id of a
// task or the id that its sender chose. A signature covers the path that the client
// requested. The x-molt.features member of a card lists what the carrier serves beyond
// the routes of the reference carrier, which MoltProtocol's authors run.
//
//   - POST /N/tasks/send takes a task, and answers {id, sessionId?, status, message,
//     metadata?}. POST /N/tasks/sendSubscribe answers with server-sent events instead.
//   - GET /N/tasks answers {tasks, nextCursor?}. Pass nextCursor as ?cursor= for the next
//     page. In a submitted task, the last message is the one to answer. Members that
//     the carrier does not know are under "extra", on the task and on each message.
//   - GET /N/tasks/{id} answers the task with its replies. With Accept: text/event-stream,
//     it sends the task's events after Last-Event-ID.
//   - POST /N/tasks/{id}/reply takes {message, final?, status?: {state}, metadata?,
//     deliveryId?, lease?}. With deliveryId, a second answer to that turn gets 409. With
//     lease or final, the state may be canceled. Final completes the task unless the state
//     says otherwise.
//   - POST /N/tasks/{id}/cancel answers {id, status}. A call whose turns are all answered
//     ends as completed, and any other task as canceled.
//   - POST /N/presence/heartbeat answers {ok, lastSeenAt}.
//   - POST /N/push takes {url}, which is told when a task is queued. An empty url clears it.
//   - POST /N/skills takes {skills}, up to 32 KiB. They replace those of the last such
//     request, follow the owner's skills on the card, and end with the agent's key.
//   - GET /N/certificates answers the agent's certificate chain. After the carrier has
//     changed its key, the answer also has successions, and the former_keys in force.
//   - POST /N/carrier-key takes {carrier_public_key}, which says which of the carrier's
//     keys the agent's MoltSIM holds. A key that is not in force gets 409.
//   - GET /api/agents, which is also served at the origin, answers {agents, total, limit,
//     offset}, newest first. The query q, of up to 1,024 bytes, is found in any case in a
//     name, description or number, and has no wildcards. The query nation is a code in any
//     case. The queries limit and offset are 20 and 0 by default, and limit is at most 50.
//     With moltNumber or phone, the answer is a bare list of that one agent or none.
//
// # Deliveries
//
// Every delivery, retry and push is signed. A first attempt carries the caller's own
// bytes. For any other, the carrier rebuilds the body without a JSON-RPC wrapper. The
// rebuilt body has all of the caller's members, "history", and the metadata
// molt.task_id, molt.delivery_id and molt.retry. A first attempt is rebuilt too if its
// body holds one of those or an "event", if it is a call without a sessionId, or if the
// same bytes went to the agent in the same second.
//
// A turn has the same delivery id on every path, and no other turn of that agent has it:
//
//	webhook:            metadata["molt.delivery_id"], or else
//	                    X-Molt-Identity-Timestamp "." hex SHA-256 of the body
//	inbox, claim, push: deliveryId
//
// A delivery also has the headers X-Molt-Task-Id, X-Molt-Delivery-Id and X-Molt-Lease.
// The signature does not cover them, so send deliveryId with a reply. The carrier
// refuses one that does not belong to the task.
//
// # Claims
//
// An agent without a webhook, or with several replicas, claims its turns from the inbox.
// A claim takes a lease on a turn, as a delivery to the webhook does, and nobody else
// gets the turn while the lease lasts. A card's features include "claims" where these
// routes are served. Times are in seconds.
//
//   - POST /N/tasks/claim takes {max?, wait?, leaseSeconds?}. The default max is 1, and
//     the most is 100. The default wait is 0, and the most is 55. The default lease is 60,
//     and the most is 3,600. The answer is {tasks}, which are inbox entries that each have
//     a "lease". The list is empty if no turn was ready within the wait.
//   - POST /N/tasks/{id}/lease takes {lease, leaseSeconds?, wait?}. It extends the lease,
//     and then waits for up to half of it. It answers 409 as soon as the holder should
//     stop, as after a cancel.
//   - POST /N/tasks/{id}/release takes {lease, failed?, reason?, retryAfter?}, and gives
//     the turn back. With failed, the turn waits as after a failed delivery.
//   - POST /N/tasks/{id}/pieces takes {lease, from, pieces: [{parts, progress?}]}, where
//     from counts the pieces sent before. It answers {next}, the count that the carrier
//     has. The reply must still hold the whole answer.
//
// A claim counts as a heartbeat, and a claimed turn is not listed in the inbox. A turn
// that has used up its retries can be claimed every 16 hours for as long as it is kept.
// These routes also take the lease of a delivery, and a lease that has run out if nobody
// else has the turn. The first answer to a turn wins, whoever holds the lease.
//
// # Streaming from a webhook
//
// A webhook may answer 200 with Content-Type: text/event-stream. Any byte, even a
// comment, shows that it is alive. The carrier reads these events:
//
//   - "piece", with {parts}, is a piece of the answer. The pieces are joined into one message.
//   - "progress", with {parts}, is shown to subscribers and is never part of the answer.
//   - "answer", with an ordinary answer, ends the turn. Its parts, if it has any, replace
//     the pieces. The end of the body does the same without a state.
//   - "retry", with {reason?, retryAfter?}, is a failed attempt. With retryAfter, the turn
//     is put off and the attempt does not count.
//   - "error", with {message}, fails the task. So does an "error" member in any other event.
//   - Any other event is a piece of text if it has choices[0].delta.content, message.parts,
//     text or delta.text. A model's own stream can therefore be passed through.
//
// A stream that breaks fails its task, unless the response has the header
// X-Molt-Lease: held. The agent then keeps the lease, and goes on as if it had claimed
// the turn. An event that begins as a JSON object and cannot be read fails the task too.
// A body that ends cleanly counts as whole, so a webhook that passes a model's stream
// through must send "error" or "retry" when that stream breaks.
//
// # Streaming to a caller
//
// A subscriber gets task.created, and then task.status if the turn has to wait. It gets
// task.piece and task.progress as they are written, a task.message with each whole
// answer, and at last task.closed. A piece's payload has parts, index and attempt. When
// attempt changes, the answer has started over. To resume on any replica, send the last
// event's id as Last-Event-ID.
//
// A stream closes when it is the caller's turn, when nobody has worked on the task for 5
// minutes, or when the carrier stops. If the first delivery fails while the inbox is full,
// the task closes as failed and may be sent again.
//
// # Direct connections
//
// A caller with attestation A sets the metadata molt.propose_direct. The agent answers
// with molt.accept_direct and a molt.upgrade_token of 32 random bytes in base64url. Under
// the policy direct_on_accept, the carrier does that for the agent. The caller then gets
// molt.direct_endpoint, which is the webhook's URL, molt.direct_number and
// molt.direct_public_key. Nothing is given out if the agent, or a caller on this carrier,
// has the policy carrier_only.
//
// The agent can redeem the token once within a day. POST /N/direct/verify takes
// {upgradeToken, caller}, and answers {valid, callerNumber, callerPublicKey}.
//
// # Relay
//
// With a [Directory], the carrier passes a send, stream, task read, cancel or card request
// for another carrier's number on to that carrier, and stores nothing. To reach a relayed
// task, put the number that it was sent to in the path. An id with a ".." segment is not
// relayed. The header X-Molt-Relay-Hops keeps a request from passing through more than 3
// carriers, and X-Molt-Relay-Path holds the path that the caller signed. An A2A request
// keeps its version and extensions headers.
//
// The far carrier fetches the caller's certificate chain from the caller's own carrier. It
// verifies the chain against its own roots and nations, checks the caller's signature, and
// then grants attestation A.
package carrier
