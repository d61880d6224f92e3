// The stock server of @a2a-js/sdk 0.3.
import { randomUUID } from "node:crypto";
import { DefaultRequestHandler, InMemoryTaskStore } from "a2a-sdk-0.3/server";
import { agentCardHandler, jsonRpcHandler, UserBuilder } from "a2a-sdk-0.3/server/express";
import { act, canceled, card, listen } from "./agent.mjs";
import { from03, to03 } from "./part.mjs";

/** @type {(text: string, contextId: string) => import("a2a-sdk-0.3").Message} */
const message = (text, contextId) => ({
  kind: "message",
  messageId: randomUUID(),
  role: "agent",
  contextId,
  parts: [{ kind: "text", text }],
});

/** @type {import("a2a-sdk-0.3/server").AgentExecutor} */
const executor = {
  async execute({ userMessage, task, taskId, contextId }, bus) {
    await act({
      parts: userMessage.parts.map(from03),
      metadata: userMessage.metadata ?? {},
      continues: task !== undefined,
      reply: (text) => bus.publish(message(text, contextId)),
      begin: () => bus.publish(task ?? { kind: "task", id: taskId, contextId, status: { state: "submitted" } }),
      status(name, text) {
        const state = /** @type {import("a2a-sdk-0.3").TaskState} */ (name);
        const status = { state, message: text ? message(text, contextId) : undefined };
        bus.publish({ kind: "status-update", taskId, contextId, status, final: state !== "working" });
      },
      chunk(name, parts, append) {
        const artifact = { artifactId: name, name, parts: parts.map(to03) };
        bus.publish({ kind: "artifact-update", taskId, contextId, artifact, append });
      },
    });
    bus.finished();
  },
  async cancelTask(taskId, bus) {
    bus.publish({ kind: "status-update", taskId, contextId: "", status: { state: "canceled" }, final: true });
    canceled();
  },
};

listen((app, url) => {
  const agentCard = { ...card, protocolVersion: "0.3.0", url: `${url}/rpc` };
  const requestHandler = new DefaultRequestHandler(agentCard, new InMemoryTaskStore(), executor);
  app.use("/.well-known/agent-card.json", agentCardHandler({ agentCardProvider: requestHandler }));
  app.use("/rpc", jsonRpcHandler({ requestHandler, userBuilder: UserBuilder.noAuthentication }));
});
