// Lets the Go test drive a stock client: it posts an order, and reads one line of JSON for each event.
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

/**
 * @typedef {import("./part.mjs").Part} Part
 * @typedef {{method: "card" | "send" | "stream" | "cancel", url: string, parts: Part[], taskId?: string, contextId?: string}} Order
 * @typedef {object} Seen
 * @property {string} [taskId]
 * @property {string} [contextId]
 * @property {string} [state]
 * @property {Part[]} [message]
 * @property {{name?: string, parts: Part[], append?: boolean}[]} [artifacts]
 * @property {string[]} [skills]
 */

/** @param {(order: Order) => AsyncIterable<Seen>} obey */
export function serve(obey) {
  const server = createServer(async (request, response) => {
    try {
      for await (const seen of obey(/** @type {Order} */ (await json(request)))) {
        response.write(`${JSON.stringify(seen)}\n`);
      }
    } catch (error) {
      response.write(JSON.stringify({ error: String(error) }));
    }
    response.end();
  });
  server.listen(0, "127.0.0.1", () => {
    const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
    console.log(`http://127.0.0.1:${port}`);
  });
}
