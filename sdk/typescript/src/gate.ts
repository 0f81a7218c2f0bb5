import { setTimeout as sleep } from "node:timers/promises";
import { types } from "node:util";
import {
  ApprovalTimeout,
  ConfigurationError,
  GateUnavailable,
  InvalidArguments,
  Refused,
  RequestRejected,
  ResultNotReported,
  ResultWithheld,
  StartConflict,
} from "./errors.js";
import { type Answer, type Request, Transport } from "./http.js";
import { dump } from "./json.js";
import { currentScope, either } from "./scope.js";
import type { Action, Call, Ruling, Tool } from "./types.js";

const MAX_HOLD_SECONDS = 20;
const MAX_STARTS = 3;
const MAX_ERROR_CHARS = 4096;
const RETRY_DELAYS_MS = [250, 1000];
const POLL_PAUSE_MS = 50;

export interface GateOptions {
  /** By default FERRULE_URL, or else CONTROL_PLANE_URL. */
  url?: string | undefined;
  /**
   * By default FERRULE_CLIENT_TOKEN or FERRULE_API_KEY, whichever goes with the variable that gave the URL.
   * A URL passed here gets no token from the environment.
   */
  token?: string | undefined;
  /** By default FERRULE_AGENT. A proxy or a sidecar key needs none. */
  agent?: string | undefined;
  /** One of the policy's profiles; by default FERRULE_PROFILE. */
  profile?: string | undefined;
  /** The run at control that calls count towards, unless a `scope` names another. A proxy takes none. */
  runId?: string | undefined;
  /** Facts for the policy's rules. */
  context?: Record<string, unknown> | undefined;
  /** How long a call waits for a person; five minutes by default. With 0 it does not wait. */
  approvalTimeoutMs?: number | undefined;
  /** The limit for each request; ten seconds by default. */
  timeoutMs?: number | undefined;
  /** Told of each request for approval that a call waits on. A promise is awaited. */
  onPending?: ((action: Action) => unknown) | undefined;
  /** Turns a value that has no JSON form, such as a Map or a bigint, into one that has. */
  encoder?: ((value: unknown) => unknown) | undefined;
}

/** A Ferrule proxy or control service. It holds no connection, so there is nothing to close. */
export class Gate {
  readonly #transport: Transport;
  readonly #options: GateOptions;
  readonly #approvalTimeoutMs: number;

  constructor(options: GateOptions = {}) {
    if (typeof options !== "object") throw new ConfigurationError("Gate takes options, such as { url }.");
    const { timeoutMs = 10_000, approvalTimeoutMs = 300_000 } = options;
    if (!(Number.isFinite(timeoutMs) && timeoutMs > 0 && timeoutMs <= 3_600_000)) {
      throw new ConfigurationError("timeoutMs must be more than 0 and at most an hour.");
    }
    if (!(Number.isFinite(approvalTimeoutMs) && approvalTimeoutMs >= 0)) {
      throw new ConfigurationError("approvalTimeoutMs must be a finite number, 0 or more.");
    }
    this.#transport = new Transport(options.url, options.token, timeoutMs);
    this.#approvalTimeoutMs = approvalTimeoutMs;
    this.#options = {
      ...options,
      agent: options.agent || process.env.FERRULE_AGENT || undefined,
      profile: options.profile || process.env.FERRULE_PROFILE || undefined,
    };
  }

  /**
   * Wraps a function, plain or async, so that each call goes through {@link run}.
   * The policy sees the first argument, an object. Further arguments and `this` are passed on unseen.
   */
  govern<Args extends [params?: object | undefined, ...rest: unknown[]], Result, This = unknown>(
    tool: string | Tool,
    fn: (this: This, ...args: Args) => Result,
  ): (this: This, ...args: Args) => Promise<Awaited<Result>> {
    checkFunction(fn);
    const described = typeof tool === "string" ? { tool } : tool;
    const run = this.run.bind(this);
    return function (...args) {
      return run({ ...described, params: args[0] }, () => fn.apply(this, args));
    };
  }

  /**
   * Submits the call, waits for any approval, runs the function once, and reports how it went.
   * Resolves to its result or, if the gate masked credentials in that, to the masked JSON.
   * An error of the function is reported and thrown again.
   *
   * @throws {NotRun} The function did not run.
   * @throws {ResultError} It ran, but its result is withheld or was not inspected.
   */
  async run<Result>(call: Call, fn: () => Result): Promise<Awaited<Result>> {
    checkFunction(fn);
    const signal = either(currentScope().signal, call.signal);
    const { action, params } = await this.#admit(call, signal);
    let result: Awaited<Result>;
    try {
      // Nothing is awaited between these checks and the function.
      signal?.throwIfAborted();
      if (this.#withParams(call, {}) !== params) {
        throw new StartConflict(action, "its arguments changed while it was starting.");
      }
      result = await fn();
    } catch (error) {
      await this.#tryToClose(action, { success: false, error: describe(error) });
      throw error;
    }
    return this.#succeed(action, result);
  }

  /** Asks what the policy would say. This changes nothing and permits nothing. */
  async decide(call: Call): Promise<Ruling> {
    const signal = either(currentScope().signal, call.signal);
    const answer = await this.#transport.send({ path: "/gate/decide", body: this.#request(call), signal });
    if (!["allow", "require_approval", "deny"].includes(answer.decision as string)) {
      throw new GateUnavailable("The gate's answer is not a ruling.");
    }
    return answer as unknown as Ruling;
  }

  /** Resolves only once the gate has confirmed the start. */
  async #admit(call: Call, signal?: AbortSignal): Promise<{ action: Action; params: string }> {
    const submit = { path: "/actions", body: this.#request(call), expect: 201, signal };
    let action = asAction(await this.#transport.send(submit));
    const deadline = performance.now() + this.#approvalTimeoutMs;
    for (let starts = 0; starts < MAX_STARTS; starts++) {
      action = await this.#verdict(action, deadline, signal);
      signal?.throwIfAborted();
      const params = this.#withParams(call, {});
      const body = this.#withParams(call, { version: action.version });
      try {
        // Never repeated or aborted: if the answer is lost, the gate may have let it start.
        action = asAction(await this.#transport.send({ path: pathOf(action, "/start"), body }), action);
      } catch (error) {
        if (!(error instanceof RequestRejected && error.status === 409)) throw error;
        action = asAction(await this.#patiently({ path: pathOf(action), signal }), action);
        if (action.status === "denied") throw new Refused(action);
        if (action.status !== "pending_approval") throw new StartConflict(action, error.message);
        continue;
      }
      if (action.status !== "executing") throw new GateUnavailable("The gate did not confirm the start.");
      return { action, params };
    }
    throw new StartConflict(action, `it needed a new approval ${MAX_STARTS} times.`);
  }

  async #verdict(action: Action, deadline: number, signal?: AbortSignal): Promise<Action> {
    let announced;
    while (action.status === "pending_approval") {
      if (action.approval_token !== announced) {
        announced = action.approval_token;
        await this.#options.onPending?.(action);
      }
      const leftMs = deadline - performance.now();
      if (leftMs <= 0) throw new ApprovalTimeout(action);
      const held = Math.min(Math.ceil(leftMs / 1000), MAX_HOLD_SECONDS);
      await sleep(POLL_PAUSE_MS);
      const poll = { path: pathOf(action, `?wait_seconds=${held}`), heldMs: held * 1000, signal };
      action = asAction(await this.#patiently(poll), action);
    }
    if (action.status === "denied") throw new Refused(action);
    if (action.status !== "allowed" && action.status !== "approved") {
      throw new StartConflict(action, `its status is ${action.status}.`);
    }
    return action;
  }

  async #succeed<Result>(action: Action, result: Result): Promise<Result> {
    let body, answer;
    try {
      body = dump({ success: true, result }, this.#options.encoder);
      answer = await this.#patiently({ path: pathOf(action, "/result"), body });
      action = asAction(answer, action);
      if (!answer.withheld && action.status !== "succeeded") {
        throw new GateUnavailable("The gate did not confirm the result.");
      }
    } catch (error) {
      if (body === undefined) await this.#tryToClose(action, { success: true });
      throw new ResultNotReported(action, error as Error, result);
    }
    if (answer.withheld) throw new ResultWithheld(action);
    return "result" in answer ? (answer.result as Result) : result;
  }

  async #tryToClose(action: Action, report: Record<string, unknown>): Promise<void> {
    try {
      await this.#transport.send({ path: pathOf(action, "/result"), body: dump(report) });
    } catch (error) {
      // The caller is about to get an error that matters more.
      process.emitWarning(`The end of ${action.tool} was not reported. ${describe(error)}`, "FerruleWarning");
    }
  }

  /** For requests that do no harm when they arrive twice. */
  async #patiently(request: Request): Promise<Answer> {
    for (const delay of RETRY_DELAYS_MS) {
      try {
        return await this.#transport.send(request);
      } catch (error) {
        if (!(error instanceof GateUnavailable)) throw error;
        await sleep(delay);
      }
    }
    return this.#transport.send(request);
  }

  #request(call: Call): string {
    const scope = currentScope();
    const context = { ...this.#options.context, ...scope.context, ...call.context };
    return this.#withParams(call, {
      agent_id: this.#options.agent,
      run_id: scope.runId ?? this.#options.runId,
      server: call.server,
      tool: call.tool,
      operation: call.operation,
      context: Object.keys(context).length > 0 ? context : undefined,
      profile: this.#options.profile,
    });
  }

  #withParams({ tool, params = {} }: Call, body: Record<string, unknown>): string {
    if (typeof params !== "object" || params === null || Array.isArray(params)) {
      throw new InvalidArguments(`${tool} was not run: its arguments must be one object, so that rules can name them`);
    }
    try {
      return dump({ ...body, params }, this.#options.encoder);
    } catch (cause) {
      throw new InvalidArguments(`${tool} was not run: ${(cause as Error).message}`, { cause });
    }
  }
}

function checkFunction(fn: unknown): void {
  if (typeof fn !== "function") throw new TypeError("The second argument must be the function to govern.");
  if (types.isGeneratorFunction(fn)) {
    throw new TypeError("A generator cannot be governed: its body would run after the report.");
  }
}

function describe(error: unknown): string {
  try {
    return String(error).slice(0, MAX_ERROR_CHARS).toWellFormed();
  } catch {
    return "an error with no text";
  }
}

function pathOf(action: Action, rest = ""): string {
  return `/actions/${encodeURIComponent(action.id)}${rest}`;
}

function asAction(answer: Answer, sameAs?: Action): Action {
  if (typeof answer.id !== "string" || typeof answer.status !== "string") {
    throw new GateUnavailable("The gate's answer is not an action.");
  }
  if (sameAs && answer.id !== sameAs.id) throw new GateUnavailable("The gate answered about another action.");
  const action = { ...answer };
  delete action.result;
  return action as unknown as Action;
}
