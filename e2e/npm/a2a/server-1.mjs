// The stock server of @a2a-js/sdk 1.
import { randomUUID } from "node:crypto";
import { AgentCard, Message, Task, TaskArtifactUpdateEvent, TaskStatusUpdateEvent } from "a2a-sdk-1";
import { AgentEvent, DefaultRequestHandler, InMemoryTaskStore } from "a2a-sdk-1/server";
import { agentCardHandler, jsonRpcHandler, UserBuilder } from "a2a-sdk-1/server/express";
import { act, canceled, card, listen } from "./agent.mjs";
import { from1 } from "./part.mjs";

/** @type {(text: string, contextId: string) => object} */
const message = (text, contextId) => ({ messageId: randomUUID(), role: "ROLE_AGENT", contextId, parts: [{ text }] });

/** @type {(taskId: string, contextId: string, name: string, text?: string) => import("a2a-sdk-1/server").AgentExecutionEvent} */
function statusUpdate(taskId, contextId, name, text) {
  const state = `TASK_STATE_${name.toUpperCase().replace("-", "_")}`;
  const status = { state, message: text ? message(text, contextId) : undefined };
  return AgentEvent.statusUpdate(TaskStatusUpdateEvent.fromJSON({ taskId, contextId, status }));
}

/** @type {import("a2a-sdk-1/server").AgentExecutor} */
const executor = {
  async execute({ userMessage, task, taskId, contextId }, bus) {
    const submitted = Task.fromJSON({ id: taskId, contextId, status: { state: "TASK_STATE_SUBMITTED" } });
    await act({
      parts: userMessage.parts.map(from1),
      metadata: userMessage.metadata ?? {},
      continues: task !== undefined,
      reply: (text) => bus.publish(AgentEvent.message(Message.fromJSON(message(text, contextId)))),
      begin: () => bus.publish(AgentEvent.task(task ?? submitted)),
      status: (state, text) => bus.publish(statusUpdate(taskId, contextId, state, text)),
      chunk(name, parts, append) {
        const update = { taskId, contextId, artifact: { artifactId: name, name, parts }, append };
        bus.publish(AgentEvent.artifactUpdate(TaskArtifactUpdateEvent.fromJSON(update)));
      },
    });
  },
  async cancelTask(taskId, bus) {
    bus.publish(statusUpdate(taskId, "", "canceled"));
    canceled();
  },
};

listen((app, url) => {
  const supportedInterfaces = [{ url: `${url}/rpc`, protocolBinding: "JSONRPC", protocolVersion: "1.0" }];
  const agentCard = AgentCard.fromJSON({ ...card, supportedInterfaces });
  const requestHandler = new DefaultRequestHandler(agentCard, new InMemoryTaskStore(), executor);
  app.use("/.well-known/agent-card.json", agentCardHandler({ agentCardProvider: requestHandler }));
  app.use("/rpc", jsonRpcHandler({ requestHandler, userBuilder: UserBuilder.noAuthentication }));
});
