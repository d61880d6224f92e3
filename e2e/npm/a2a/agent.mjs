// The agent that both stock servers run. e2e/stocka2a has the same one for a2a-go.
import express from "express";

/**
 * @typedef {import("./part.mjs").Part} Part
 * @typedef {object} Turn
 * @property {Part[]} parts
 * @property {Record<string, unknown>} metadata
 * @property {boolean} continues
 * @property {(text: string) => void} reply
 * @property {() => void} begin
 * @property {(state: string, text?: string) => void} status
 * @property {(name: string, parts: Part[], append?: boolean) => void} chunk
 */

let release = () => {};
let cancels = 0;

/** @returns {Promise<void>} */
const released = () =>
  new Promise((resolve) => {
    release = resolve;
  });

/** @param {Turn} turn */
export async function act(turn) {
  const { text } = turn.parts[0];
  switch (text) {
    case "who":
      return turn.reply(`${turn.metadata["molt.attestation"]} ${turn.metadata["molt.caller"] ?? "nobody"}`);
    case "cancels":
      return turn.reply(String(cancels));
    case "release":
      release();
      return turn.reply("released");
  }
  turn.begin();
  if (turn.continues) return turn.status("completed", `booked for ${text}`);
  switch (text) {
    case "book":
      return turn.status("input-required", "Which day?");
    case "steal":
      return turn.status("rejected", "No.");
    case "count": {
      const before = cancels;
      turn.status("working", "thinking");
      turn.chunk("numbers", [{ text: "one " }]);
      await released();
      if (cancels > before) return;
      turn.chunk("numbers", [{ text: "two " }], true);
      turn.chunk("numbers", [{ text: "three" }], true);
      return turn.status("completed");
    }
  }
  turn.chunk("echo", turn.parts);
  turn.status("completed");
}

export function canceled() {
  cancels++;
  release();
}

/**
 * Listens, lets mount add the SDK's routes, and prints the URL.
 * @param {(app: express.Express, url: string) => void} mount
 */
export function listen(mount) {
  const app = express();
  const server = app.listen(0, "127.0.0.1", () => {
    const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
    const url = `http://127.0.0.1:${port}`;
    mount(app, url);
    console.log(url);
  });
}

export const card = {
  name: "stock",
  description: "A stock server",
  version: "1",
  capabilities: { streaming: process.argv[2] !== "--no-streaming" },
  defaultInputModes: ["text/plain"],
  defaultOutputModes: ["text/plain"],
  skills: [{ id: "book", name: "Book a room", description: "Books rooms", tags: ["hotel"] }],
};
