// Strict JSON. JSON.stringify alone turns NaN into null and a Map into {}, and the policy would judge those.

import { isUtf8 } from "node:buffer";

const MAX_BODY_BYTES = 8 * 1024 * 1024;
const MAX_DEPTH = 64;

export type Encoder = (value: unknown) => unknown;

/** The message names the place and type of a value, never the value. */
export class NotJson extends Error {}

export function dump(body: Record<string, unknown>, encoder?: Encoder): string {
  let text: string;
  try {
    text = JSON.stringify(plain(body, "", -1, encoder));
  } catch (cause) {
    throw cause instanceof NotJson ? cause : new NotJson("encoding threw an error", { cause });
  }
  const bytes = Buffer.byteLength(text);
  if (bytes > MAX_BODY_BYTES) throw new NotJson(`${bytes} bytes are more than the limit of ${MAX_BODY_BYTES}`);
  return text;
}

function plain(value: unknown, at: string, depth: number, encoder?: Encoder): unknown {
  const inner = (member: unknown, where = at) => plain(member, where, depth + 1, encoder);
  if (depth > MAX_DEPTH) throw new NotJson(`${at.slice(0, 80)} contains itself or nests more than ${MAX_DEPTH} deep`);
  if (value === null || value === undefined || typeof value === "boolean") return value;
  if (typeof value === "number") {
    if (!Number.isFinite(value)) throw new NotJson(`${at} is not a finite number`);
    return value;
  }
  if (typeof value === "string") {
    if (!value.isWellFormed()) throw new NotJson(`${at} is not valid Unicode`);
    return value;
  }
  if (Array.isArray(value)) return value.map((item, index) => inner(item, `${at}[${index}]`));
  if (value instanceof Uint8Array) {
    if (isUtf8(value)) return Buffer.from(value).toString();
  } else if (typeof value === "object") {
    if ("toJSON" in value && typeof value.toJSON === "function") return inner(value.toJSON());
    const prototype: unknown = Object.getPrototypeOf(value);
    // Not compared with Object.prototype, which differs in each vm context.
    if (prototype === null || Object.getPrototypeOf(prototype) === null) {
      return Object.fromEntries(
        Object.entries(value).map(([key, member]) => [
          inner(key, `a key of ${at}`),
          inner(member, at ? `${at}.${key}` : key),
        ]),
      );
    }
  }
  const encoded = encoder?.(value);
  if (encoded !== undefined && encoded !== value) return inner(encoded);
  const type = typeof value === "object" ? value.constructor.name : typeof value;
  throw new NotJson(`${at} is of type ${type}, which has no JSON form; see the option "encoder"`);
}
