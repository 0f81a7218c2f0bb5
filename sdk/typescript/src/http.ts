// node:http rather than fetch, which cannot be told to leave out the environment's proxy for one request.

import { readFileSync } from "node:fs";
import http from "node:http";
import https from "node:https";
import { rootCertificates } from "node:tls";
import { ConfigurationError, GateUnavailable, RequestRejected } from "./errors.js";

const MAX_ANSWER_BYTES = 32 * 1024 * 1024;
const LOOPBACK = /^(127(\.\d+){3}|0\.0\.0\.0|\[::1?\]|\[::ffff:7f..:[^:]+\]|(.+\.)?localhost\.?)$/;

export type Answer = Record<string, unknown>;

export interface Request {
  path: string;
  body?: string;
  expect?: number;
  /** How long the gate may hold the request on purpose. */
  heldMs?: number;
  signal?: AbortSignal | undefined;
}

export class Transport {
  readonly #url: string;
  readonly #timeoutMs: number;
  readonly #options: https.RequestOptions;

  constructor(url: string | undefined, token: string | undefined, timeoutMs: number) {
    if (url === undefined) [url, token] = fromEnvironment(token);
    const parsed = URL.parse(url);
    if (!parsed || !/^https?:$/.test(parsed.protocol) || parsed.username || parsed.password || /[?#]/.test(url)) {
      throw new ConfigurationError("The gate's URL must be http(s)://HOST[:PORT][/PATH], with no user or query.");
    }
    token = token?.trim();
    if (token && !/^[ -~]+$/.test(token)) {
      throw new ConfigurationError("The token has characters that a header cannot carry.");
    }
    this.#url = parsed.origin + parsed.pathname.replace(/\/+$/, "").replace(/\/v1$/, "");
    this.#timeoutMs = timeoutMs;
    const secure = parsed.protocol === "https:";
    this.#options = {
      headers: {
        "Content-Type": "application/json",
        Accept: "application/json",
        // A kept connection may be found closed by a start, which could not be repeated.
        Connection: "close",
        ...(token && { Authorization: `Bearer ${token}` }),
      },
      // Only the global agents take a proxy from the environment.
      ...(LOOPBACK.test(parsed.hostname) && { agent: secure ? new https.Agent() : new http.Agent() }),
      ...(secure && authorities()),
    };
  }

  async send(request: Request): Promise<Answer> {
    request.signal?.throwIfAborted();
    const limitMs = this.#timeoutMs + (request.heldMs ?? 0);
    const stop = new AbortController();
    const abort = () => stop.abort();
    const timer = setTimeout(abort, limitMs);
    request.signal?.addEventListener("abort", abort);
    let status, text;
    try {
      [status, text] = await this.#exchange(request, stop.signal);
    } catch (cause) {
      request.signal?.throwIfAborted();
      const what = stop.signal.aborted ? `did not answer within ${limitMs} ms.` : `gave no answer: ${String(cause)}`;
      throw new GateUnavailable(`The gate at ${this.#url} ${what}`, { cause });
    } finally {
      clearTimeout(timer);
      request.signal?.removeEventListener("abort", abort);
    }
    return read(request.expect ?? 200, status, text);
  }

  async #exchange({ path, body }: Request, signal: AbortSignal): Promise<[number, string]> {
    const response = await new Promise<http.IncomingMessage>((resolve, reject) => {
      const options = { ...this.#options, method: body === undefined ? "GET" : "POST", signal };
      const client = this.#url.startsWith("https:") ? https : http;
      client.request(`${this.#url}/v1${path}`, options, resolve).on("error", reject).end(body);
    });
    const chunks = [];
    let bytes = 0;
    for await (const chunk of response as AsyncIterable<Buffer>) {
      bytes += chunk.length;
      if (bytes > MAX_ANSWER_BYTES) throw new RangeError(`more than ${MAX_ANSWER_BYTES} bytes came`);
      chunks.push(chunk);
    }
    return [response.statusCode ?? 0, Buffer.concat(chunks).toString()];
  }
}

function read(expected: number, status: number, text: string): Answer {
  let answer: unknown;
  try {
    answer = JSON.parse(text);
  } catch {
    // The status says what went wrong.
  }
  if (status === expected && isObject(answer)) return answer;
  const error = isObject(answer) ? answer.error : undefined;
  const details = isObject(error) ? error : { message: error };
  const field = (name: string) => (typeof details[name] === "string" ? details[name] : undefined);
  const message = field("message")?.slice(0, 1000) ?? "not an answer of Ferrule's API";
  if (status >= 400 && status < 500 && status !== 408 && status !== 429) {
    throw new RequestRejected(status, field("code"), message, field("request_id"));
  }
  throw new GateUnavailable(`The gate answered ${status}: ${message}`);
}

function isObject(value: unknown): value is Answer {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

function fromEnvironment(token: string | undefined): [string, string | undefined] {
  const { env } = process;
  if (env.FERRULE_URL) return [env.FERRULE_URL, token ?? env.FERRULE_CLIENT_TOKEN];
  if (env.CONTROL_PLANE_URL) return [env.CONTROL_PLANE_URL, token ?? env.FERRULE_API_KEY];
  throw new ConfigurationError("No gate is named: pass a URL, or set FERRULE_URL or CONTROL_PLANE_URL.");
}

function authorities(): { ca?: string[] } {
  const file = process.env.FERRULE_CA_FILE;
  try {
    return file ? { ca: [...rootCertificates, readFileSync(file, "utf8")] } : {};
  } catch (cause) {
    throw new ConfigurationError(`FERRULE_CA_FILE cannot be used: ${String(cause)}`, { cause });
  }
}
