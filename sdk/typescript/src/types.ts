/** How a function appears to the policy. */
export interface Tool {
  tool: string;
  operation?: string | undefined;
  server?: string | undefined;
  /** Facts for the policy's rules. */
  context?: Record<string, unknown> | undefined;
}

/** What the gate is asked about. */
export interface Call extends Tool {
  /** The arguments by name. They are read again just before the start. */
  params?: object | undefined;
  /** Gives up before the start, with the signal's reason. A function that has started is still reported. */
  signal?: AbortSignal | undefined;
}

/** What the policy says about a call. The fields are named as in the HTTP API. */
export interface Ruling {
  outcome: "EXECUTE" | "ABSTAIN" | "HALT";
  decision: "allow" | "require_approval" | "deny";
  reason_code: string;
  reason: string;
  risk_level: string | null;
  matched: Record<string, unknown>[];
  findings: Record<string, unknown>[];
  request_hash: string;
  policy_hash: string;
  profile_hash: string;
  runtime_version: string;
  provenance_id: string;
}

/** A submitted call, as the gate last described it. */
export interface Action extends Ruling {
  id: string;
  status: "allowed" | "pending_approval" | "approved" | "denied" | "executing" | "succeeded" | "failed";
  agent_id: string;
  run_id: string;
  step_id: string;
  server: string;
  tool: string;
  operation: string;
  /** A copy with credentials masked. */
  params: Record<string, unknown>;
  context: Record<string, unknown>;
  profile: string | null;
  /** The id that `ferrule approval approve` takes. It is not a secret. */
  approval_token: string | null;
  policy_version: string;
  version: number;
  error: string | null;
  created_at: string;
  updated_at: string;
  expires_at: string | null;
}
