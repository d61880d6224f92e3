// The default client of @a2a-js/sdk 0.3.
import { randomUUID } from "node:crypto";
import { ClientFactory } from "a2a-sdk-0.3/client";
import { from03, to03 } from "./part.mjs";
import { serve } from "./remote.mjs";

/** @import { Artifact, Message, Task, TaskArtifactUpdateEvent, TaskStatus, TaskStatusUpdateEvent } from "a2a-sdk-0.3" */

/** @param {TaskStatus} status */
const ofStatus = ({ state, message }) => ({ state, message: message?.parts.map(from03) });

/** @param {Artifact} artifact */
const ofArtifact = ({ name, parts }) => ({ name, parts: parts.map(from03) });

/** @type {(event: Message | Task | TaskStatusUpdateEvent | TaskArtifactUpdateEvent) => import("./remote.mjs").Seen} */
function seen(event) {
  const { contextId } = event;
  switch (event.kind) {
    case "task":
      return { taskId: event.id, contextId, ...ofStatus(event.status), artifacts: event.artifacts?.map(ofArtifact) };
    case "status-update":
      return { taskId: event.taskId, contextId, ...ofStatus(event.status) };
    case "artifact-update":
      return { taskId: event.taskId, contextId, artifacts: [{ ...ofArtifact(event.artifact), append: event.append }] };
    case "message":
      return { contextId, message: event.parts.map(from03) };
  }
}

serve(async function* ({ method, url, parts, taskId, contextId }) {
  const client = await new ClientFactory().createFromUrl(`${url}/.well-known/agent-card.json`, "");
  /** @type {Message} */
  const message = { kind: "message", messageId: randomUUID(), role: "user", taskId, contextId, parts: parts.map(to03) };
  switch (method) {
    case "card":
      return yield { skills: (await client.getAgentCard()).skills.map((skill) => skill.name) };
    case "send":
      return yield seen(await client.sendMessage({ message }));
    case "cancel":
      return yield seen(await client.cancelTask({ id: taskId ?? "" }));
    case "stream":
      for await (const event of client.sendMessageStream({ message })) yield seen(event);
  }
});
