// Each SDK's parts, to and from the plain form that the Go test uses for all of them.
import { Part as Part1 } from "a2a-sdk-1";

/** @typedef {{text?: string, data?: Record<string, unknown>, raw?: string, filename?: string, mediaType?: string}} Part */

/** @type {(part: Part) => import("a2a-sdk-0.3").Part} */
export function to03({ text, data, raw, filename, mediaType }) {
  if (raw) return { kind: "file", file: { bytes: raw, name: filename, mimeType: mediaType } };
  return data ? { kind: "data", data } : { kind: "text", text: text ?? "" };
}

/** @type {(part: import("a2a-sdk-0.3").Part) => Part} */
export function from03(part) {
  if (part.kind === "text") return { text: part.text };
  if (part.kind === "data") return { data: part.data };
  const { file } = part;
  return { raw: "bytes" in file ? file.bytes : undefined, filename: file.name, mediaType: file.mimeType };
}

/** @type {(part: Part) => Part1} */
export const to1 = (part) => Part1.fromJSON(part);

/** @type {(part: Part1) => Part} */
export const from1 = (part) => /** @type {Part} */ (Part1.toJSON(part));
