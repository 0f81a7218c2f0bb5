export * from "./errors.js";
export { Gate, type GateOptions } from "./gate.js";
export { scope, type Scope } from "./scope.js";
export type { Action, Call, Ruling, Tool } from "./types.js";
