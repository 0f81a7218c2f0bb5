-- What the engine remembers of the calls that control decides itself.
ALTER TABLE agents ADD COLUMN gate_json TEXT;
CREATE TABLE gates (
    run_id TEXT PRIMARY KEY,
    state_json TEXT NOT NULL
);

-- Where each action stands; its decisions and events are in the audit. A proxy's has a `sidecar_id`.
-- `sealed` is its request until it starts, and `open_json` its permit until it ends.
CREATE TABLE actions (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    run_id TEXT NOT NULL,
    sidecar_id TEXT NOT NULL,
    tool TEXT NOT NULL,
    status TEXT NOT NULL,
    approval_id TEXT,
    action_json TEXT NOT NULL,
    sealed TEXT,
    open_json TEXT,
    expires_at BIGINT,
  updated_at BIGINT
);
CREATE INDEX actions_by_tenant ON actions (tenant_id, id);
CREATE INDEX actions_by_status ON actions (tenant_id, status, id);
CREATE INDEX actions_by_agent ON actions (agent_id, id);
CREATE INDEX actions_by_run ON actions (run_id, id);
CREATE INDEX actions_by_approval ON actions (approval_id) WHERE approval_id IS NOT NULL;
CREATE INDEX actions_by_expiry ON actions (expires_at) WHERE expires_at IS NOT NULL;
