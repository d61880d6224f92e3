// The default client of @a2a-js/sdk 1.
import { randomUUID } from "node:crypto";
import { CancelTaskRequest, SendMessageRequest, TaskState } from "a2a-sdk-1";
import { ClientFactory } from "a2a-sdk-1/client";
import { from1 } from "./part.mjs";
import { serve } from "./remote.mjs";

/** @import { Artifact, StreamResponse, TaskStatus } from "a2a-sdk-1" */

/** @param {TaskStatus | undefined} status */
const ofStatus = (status) => ({
  state: TaskState[status?.state ?? 0].replace("TASK_STATE_", "").replace("_", "-").toLowerCase(),
  message: status?.message?.parts.map(from1),
});

/** @param {Artifact | undefined} artifact */
const ofArtifact = (artifact) => ({ name: artifact?.name, parts: artifact?.parts.map(from1) ?? [] });

/** @type {(payload: StreamResponse["payload"]) => import("./remote.mjs").Seen} */
function seen(payload) {
  if (!payload) throw new Error("an event of no known kind");
  const { $case, value } = payload;
  const { contextId } = value;
  switch ($case) {
    case "task":
      return { taskId: value.id, contextId, ...ofStatus(value.status), artifacts: value.artifacts.map(ofArtifact) };
    case "statusUpdate":
      return { taskId: value.taskId, contextId, ...ofStatus(value.status) };
    case "artifactUpdate":
      return { taskId: value.taskId, contextId, artifacts: [{ ...ofArtifact(value.artifact), append: value.append }] };
    case "message":
      return { contextId, message: value.parts.map(from1) };
  }
}

serve(async function* ({ method, url, parts, taskId, contextId }) {
  const client = await new ClientFactory().createFromUrl(`${url}/.well-known/agent-card.json`, "");
  if (client.protocolVersion !== "1.0") throw new Error(`the client speaks ${client.protocolVersion}`);
  const message = { messageId: randomUUID(), role: "ROLE_USER", taskId, contextId, parts };
  const request = SendMessageRequest.fromJSON({ message });
  switch (method) {
    case "card":
      return yield { skills: (await client.getAgentCard()).skills.map((skill) => skill.name) };
    case "send": {
      const value = await client.sendMessage(request);
      return yield seen("id" in value ? { $case: "task", value } : { $case: "message", value });
    }
    case "cancel":
      return yield seen({ $case: "task", value: await client.cancelTask(CancelTaskRequest.fromJSON({ id: taskId })) });
    case "stream":
      for await (const event of client.sendMessageStream(request)) yield seen(event.payload);
  }
});
