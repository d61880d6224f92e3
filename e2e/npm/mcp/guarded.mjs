// guarded.mjs URL PRICE... < {"key": PEM, "credential": base64url}
// Books at a guarded server for each price, in one session, and prints each result's text.
import { createHash, randomBytes, sign } from "node:crypto";
import { text } from "node:stream/consumers";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { CallToolResultSchema } from "@modelcontextprotocol/sdk/types.js";

const [server, ...prices] = process.argv.slice(2);
const { key, credential } = JSON.parse(await text(process.stdin));

/** @param {string} data */
const sha256 = (data) => createHash("sha256").update(data).digest("hex");

/**
 * The call's members must be in sorted order, which makes JSON.stringify canonical.
 * @param {{arguments: Record<string, unknown>, name: string}} call
 */
function present(call) {
  const credentials = [credential];
  const stamp = `${Math.floor(Date.now() / 1000)}.${randomBytes(16).toString("hex")}`;
  const digests = [sha256(credentials.join(",")), sha256(JSON.stringify(call))];
  const signed = ["molt-go:aae-call-proof:v1", "tools/call", server, stamp, ...digests].join("\n");
  const proof = `${stamp}.${sign(null, Buffer.from(signed), key).toString("base64url")}`;
  return { ...call, _meta: { "io.github.molt-go/aae": { credentials, proof } } };
}

const client = new Client({ name: "e2e", version: "1.0.0" });
await client.connect(new StreamableHTTPClientTransport(new URL(server)));
await client.listTools();
for (const price of prices) {
  const result = await client.callTool(present({ arguments: { price: Number(price) }, name: "book" }));
  const [first] = CallToolResultSchema.parse(result).content;
  console.log(first.type === "text" ? first.text : first.type);
}
await client.close();
