// Lets a test drive the default client of one version of @a2a-js/sdk.
//
//   node caller.mjs 1.0|0.3 BASE_URL
//
// Each line of input is a call: {"method", "params", "extensions"}. The output is a line
// {"value"} for each result or event, and then {"done": true}, with "error" if the call threw.
import { createInterface } from "node:readline";
import * as client03 from "a2a-sdk-0.3/client";
import * as types from "a2a-sdk-1";
import * as client1 from "a2a-sdk-1/client";

/** @typedef {Record<string, (params: any, options: any) => AsyncIterable<unknown>>} Methods */

/** @param {string} url @returns {Promise<Methods>} */
async function version03(url) {
  const client = await new client03.ClientFactory().createFromUrl(url);
  return {
    async *send(params, options) {
      yield await client.sendMessage(params, options);
    },
    async *get(params) {
      yield await client.getTask(params);
    },
    async *cancel(params) {
      yield await client.cancelTask(params);
    },
    stream: (params) => client.sendMessageStream(params),
    subscribe: (params) => client.resubscribeTask(params),
  };
}

/** This version has types of its own, so the output shows what it understood.
 * @param {string} url @returns {Promise<Methods>} */
async function version1(url) {
  const client = await new client1.ClientFactory().createFromUrl(url);
  /** @param {AsyncIterable<types.StreamResponse>} events */
  async function* asJSON(events) {
    for await (const event of events) yield types.StreamResponse.toJSON(event);
  }
  return {
    async *send(params, options) {
      const result = await client.sendMessage(types.SendMessageRequest.fromJSON(params), options);
      yield "messageId" in result ? types.Message.toJSON(result) : types.Task.toJSON(result);
    },
    async *get(params) {
      yield types.Task.toJSON(await client.getTask(types.GetTaskRequest.fromJSON(params)));
    },
    async *cancel(params) {
      yield types.Task.toJSON(await client.cancelTask(types.CancelTaskRequest.fromJSON(params)));
    },
    async *list(params) {
      yield types.ListTasksResponse.toJSON(await client.listTasks(types.ListTasksRequest.fromJSON(params)));
    },
    stream: (params) => asJSON(client.sendMessageStream(types.SendMessageRequest.fromJSON(params))),
    subscribe: (params) => asJSON(client.resubscribeTask(types.SubscribeToTaskRequest.fromJSON(params))),
  };
}

const [version, url] = process.argv.slice(2);
const sdk = version === "1.0" ? client1 : client03;
const methods = await (version === "1.0" ? version1 : version03)(url);

for await (const line of createInterface({ input: process.stdin })) {
  const { method, params, extensions } = JSON.parse(line);
  const options = extensions && {
    serviceParameters: sdk.ServiceParameters.create(sdk.withA2AExtensions(...extensions)),
  };
  let error;
  try {
    for await (const value of methods[method](params, options)) console.log(JSON.stringify({ value }));
  } catch (thrown) {
    error = String(thrown);
  }
  console.log(JSON.stringify({ done: true, error }));
}
