// Verifies the credential on standard input with Digital Bazaar's libraries, and reads its bit in
// the status list that it names. It prints {"verified", "revoked", "error"}.
//
//   node verify.mjs REGISTRY_URL
//
// The document loader is local: contexts come from a package, and all else from that registry.
import { json } from "node:stream/consumers";
// @ts-expect-error: it ships no types
import { contexts } from "@digitalbazaar/credentials-context";
// @ts-expect-error: it ships no types
import { DataIntegrityProof } from "@digitalbazaar/data-integrity";
// @ts-expect-error: it ships no types
import { createVerifyCryptosuite } from "@digitalbazaar/eddsa-jcs-2022-cryptosuite";
// @ts-expect-error: it ships no types
import { verifyCredential } from "@digitalbazaar/vc";
// @ts-expect-error: it ships no types
import { checkStatus } from "@digitalbazaar/vc-bitstring-status-list";

const registry = process.argv[2];

/** @param {string} url @returns {Promise<any>} */
async function get(url) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(`${url} answered ${response.status}`);
  return response.json();
}

/** @param {string} url @returns {Promise<unknown>} */
async function load(url) {
  if (contexts.has(url)) return contexts.get(url);
  if (url.startsWith(`${registry}/revocation/status-list/`)) return get(url);
  if (!url.startsWith("did:")) throw new Error(`${url} is not local`);
  const [did, fragment] = url.split("#");
  const document = await get(`${registry}/identity/did/${did}`);
  if (!fragment) return document;
  const key = document.verificationMethod.find((/** @type {{id: string}} */ method) => method.id === url);
  // The libraries do not look at these marks themselves.
  if (key.revoked || document.deactivated) throw new Error(`${url} is revoked`);
  return { "@context": "https://w3id.org/security/suites/ed25519-2020/v1", ...key };
}

const result = await verifyCredential({
  credential: await json(process.stdin),
  suite: new DataIntegrityProof({ cryptosuite: createVerifyCryptosuite() }),
  documentLoader: async (/** @type {string} */ url) => ({
    contextUrl: null,
    documentUrl: url,
    document: await load(url),
  }),
  // The registry signs the list, whoever issued the credential.
  checkStatus: (/** @type {object} */ options) => checkStatus({ ...options, verifyMatchingIssuers: false }),
});
const error = result.error ?? result.statusResult?.error;
console.log(
  JSON.stringify({
    verified: result.verified,
    revoked: result.statusResult?.results?.[0].status,
    error: (error?.errors?.[0] ?? error)?.message,
  }),
);
