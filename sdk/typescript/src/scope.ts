import { AsyncLocalStorage } from "node:async_hooks";

export interface Scope {
  /** The run at control that calls count towards. A proxy takes none. */
  runId?: string | undefined;
  /** Facts for the policy's rules. */
  context?: Record<string, unknown> | undefined;
  /** Gives up on the calls that have not started. */
  signal?: AbortSignal | undefined;
}

const storage = new AsyncLocalStorage<Scope>();

export function currentScope(): Scope {
  return storage.getStore() ?? {};
}

/** Applies the settings to every call that `body` makes, also after an `await`. Scopes nest. */
export function scope<T>(settings: Scope, body: () => T): T {
  const outer = currentScope();
  const runId = settings.runId ?? outer.runId;
  const context = { ...outer.context, ...settings.context };
  return storage.run({ runId, context, signal: either(outer.signal, settings.signal) }, body);
}

export function either(first?: AbortSignal, second?: AbortSignal): AbortSignal | undefined {
  return first && second ? AbortSignal.any([first, second]) : (first ?? second);
}
