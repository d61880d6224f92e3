// usage: node facilitator.mjs NODE_URL KEY_FILE
// Serves the x402 project's own facilitator on loopback, and prints its URL.
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { x402Facilitator } from "@x402/core/facilitator";
import { toFacilitatorEvmSigner } from "@x402/evm";
import { ExactEvmScheme } from "@x402/evm/exact/facilitator";
import { createWalletClient, http, publicActions } from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { anvil } from "viem/chains";

const [node, keyFile] = process.argv.slice(2);
const account = privateKeyToAccount(/** @type {`0x${string}`} */ (readFileSync(keyFile, "utf8").trim()));
const client = createWalletClient({ account, chain: anvil, transport: http(node), pollingInterval: 20 }).extend(
  publicActions,
);
// The facilitator's signer type is looser than viem's own, and so does not admit it.
const signer = toFacilitatorEvmSigner(/** @type {never} */ ({ ...client, address: account.address }));
const facilitator = new x402Facilitator().register(`eip155:${anvil.id}`, new ExactEvmScheme(signer));

const server = createServer(async (request, response) => {
  response.setHeader("Content-Type", "application/json");
  try {
    const body = /** @type {import("@x402/core/types").VerifyRequest} */ (await json(request));
    const route = request.url === "/settle" ? "settle" : "verify";
    response.end(JSON.stringify(await facilitator[route](body.paymentPayload, body.paymentRequirements)));
  } catch (error) {
    response.writeHead(500).end(JSON.stringify({ error: String(error) }));
  }
});
server.listen(0, "127.0.0.1", () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  console.log(`http://127.0.0.1:${port}`);
});
