import type { Action } from "./types.js";

/** Base of this package's errors. */
export class FerruleError extends Error {
  override name = "FerruleError";
}

/** The gate's address or a setting is missing or unusable. */
export class ConfigurationError extends FerruleError {
  override name = "ConfigurationError";
}

/** The function did not run. */
export class NotRun extends FerruleError {
  override name = "NotRun";
}

/** The call cannot be sent as strict JSON within the limits. */
export class InvalidArguments extends NotRun {
  override name = "InvalidArguments";
}

/** The gate gave no answer in time, was overloaded, or gave an answer that makes no sense. */
export class GateUnavailable extends NotRun {
  override name = "GateUnavailable";
}

/** The gate turned the request itself away, for example for a wrong token. */
export class RequestRejected extends NotRun {
  override name = "RequestRejected";

  constructor(
    readonly status: number,
    readonly code: string | undefined,
    message: string,
    readonly requestId: string | undefined,
  ) {
    super(`The gate answered ${status}: ${message}`);
  }
}

/** The policy or an approver said no, or the request for approval expired. */
export class Refused extends NotRun {
  override name = "Refused";
  readonly reasonCode: string;
  readonly reason: string;

  constructor(readonly action: Action) {
    super(`${action.tool} was refused (${action.reason_code}): ${action.reason}`);
    this.reasonCode = action.reason_code;
    this.reason = action.reason;
  }
}

/** Nobody has decided yet. The request stays open, and the same call made again joins it. */
export class ApprovalTimeout extends NotRun {
  override name = "ApprovalTimeout";

  constructor(readonly action: Action) {
    super(
      `${action.tool} has not run: it still waits for approval ${action.approval_token}. ` +
        "Make the same call again later.",
    );
  }
}

/** The call was admitted but could not start: its arguments changed, or another caller started it. */
export class StartConflict extends NotRun {
  override name = "StartConflict";

  constructor(
    readonly action: Action,
    why: string,
  ) {
    super(`${action.tool} was not started: ${why}`);
  }
}

/** The function ran, but its result is not returned. Calling again would run it again. */
export class ResultError extends FerruleError {
  override name = "ResultError";

  constructor(
    readonly action: Action,
    what: string,
    options?: ErrorOptions,
  ) {
    super(`${action.tool} ran, but its result ${what}`, options);
  }
}

/** The gate keeps the result from the agent. */
export class ResultWithheld extends ResultError {
  override name = "ResultWithheld";
  readonly reason: string;

  constructor(action: Action) {
    super(action, `is withheld: ${action.reason}`);
    this.reason = action.reason;
  }
}

/** The gate has not inspected the result. */
export class ResultNotReported extends ResultError {
  override name = "ResultNotReported";
  readonly #result: unknown;

  constructor(action: Action, cause: Error, result: unknown) {
    super(action, `was not inspected: ${cause.message}`, { cause });
    this.#result = result;
  }

  /** What the function returned, which is not for the model. Logging the error does not show it. */
  get uncheckedResult(): unknown {
    return this.#result;
  }
}
