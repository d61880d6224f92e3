// usage: node pay.mjs URL KEY_FILE TOKEN < BODY
// Posts a body with the x402 project's own client, which pays if it is asked to.
// Prints the status, the answer and the settlement as JSON.
import { readFileSync } from "node:fs";
import { text } from "node:stream/consumers";
import { ExactEvmScheme } from "@x402/evm/exact/client";
import { decodePaymentResponseHeader, wrapFetchWithPaymentFromConfig } from "@x402/fetch";
import { privateKeyToAccount } from "viem/accounts";

const [url, keyFile, asset] = process.argv.slice(2);
const network = "eip155:31337";
const account = privateKeyToAccount(/** @type {`0x${string}`} */ (readFileSync(keyFile, "utf8").trim()));
const paying = wrapFetchWithPaymentFromConfig(fetch, {
  schemes: [{ network, client: new ExactEvmScheme(account) }],
  spendControls: { allowedAssets: [{ network, asset }] },
});

try {
  const response = await paying(url, { method: "POST", body: await text(process.stdin) });
  const header = response.headers.get("Payment-Response");
  const settlement = header && decodePaymentResponseHeader(header);
  console.log(JSON.stringify({ status: response.status, answer: await response.json(), settlement }));
} catch (error) {
  console.log(JSON.stringify({ failure: String(error) }));
}
