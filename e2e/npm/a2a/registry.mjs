// Sends a text with metadata to a registry, by the default client of each version of @a2a-js/sdk,
// and prints what each understood as a line of JSON.
//
//   node registry.mjs BASE_URL TEXT METADATA
import * as client03 from "a2a-sdk-0.3/client";
import { AgentCard, Message, SendMessageRequest, Task } from "a2a-sdk-1";
import * as client1 from "a2a-sdk-1/client";

const [url, text, metadataText] = process.argv.slice(2);
const metadata = JSON.parse(metadataText);

const old = await new client03.ClientFactory().createFromUrl(url);
const answer03 = await old.sendMessage({
  message: { kind: "message", messageId: "m", role: "user", parts: [{ kind: "text", text }] },
  metadata,
});
console.log(JSON.stringify({ card: await old.getAgentCard(), result: answer03 }));

const current = await new client1.ClientFactory().createFromUrl(url);
const answer1 = await current.sendMessage(
  SendMessageRequest.fromJSON({ message: { messageId: "m", role: "ROLE_USER", parts: [{ text }] }, metadata }),
);
const result = "messageId" in answer1 ? Message.toJSON(answer1) : Task.toJSON(answer1);
// The client keeps a card that has members of 0.3 as it came. This shows what 1.0 defines of it.
const card = AgentCard.toJSON(AgentCard.fromJSON(await current.getAgentCard()));
console.log(JSON.stringify({ card, result }));
