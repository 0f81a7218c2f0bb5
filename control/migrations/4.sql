-- People who are signed in to the dashboard, and links that sign one in. `hash` is the secret's.
CREATE TABLE sessions (
  hash TEXT PRIMARY KEY,
  tenant_id TEXT NOT NULL,
  kind TEXT NOT NULL,
  caller_id TEXT NOT NULL,
  name TEXT,
  role TEXT NOT NULL,
  link_flag BIGINT NOT NULL,
  expires_at BIGINT NOT NULL
);
CREATE INDEX sessions_by_caller ON sessions (tenant_id, caller_id, expires_at);

-- Sums of the audit up to `usage_seq`, by minute, hour and day.
ALTER TABLE tenants ADD COLUMN usage_seq BIGINT NOT NULL DEFAULT 0;
CREATE TABLE usage_counts (
  tenant_id TEXT NOT NULL,
  step_ms BIGINT NOT NULL,
  start_at BIGINT NOT NULL,
  agent TEXT NOT NULL,
  model_flag BIGINT NOT NULL,
  name TEXT NOT NULL,
  allowed BIGINT NOT NULL,
  refused BIGINT NOT NULL,
  held BIGINT NOT NULL,
  ended BIGINT NOT NULL,
  failed BIGINT NOT NULL,
  duration_us BIGINT NOT NULL,
  threats BIGINT NOT NULL,
  input_tokens BIGINT NOT NULL,
  output_tokens BIGINT NOT NULL,
  cost BIGINT NOT NULL,
  PRIMARY KEY (tenant_id, step_ms, start_at, agent, model_flag, name)
);

CREATE TABLE definitions (
  id TEXT PRIMARY KEY,
  tenant_id TEXT NOT NULL,
  agent_id TEXT NOT NULL,
  agent TEXT NOT NULL,
  server TEXT NOT NULL,
  tool TEXT NOT NULL,
  digest TEXT NOT NULL,
  pinned_json TEXT,
  listed_json TEXT NOT NULL,
  reason TEXT NOT NULL,
  is_held_flag BIGINT NOT NULL,
  created_at BIGINT NOT NULL,
  accepted_by TEXT,
  accepted_at BIGINT,
  UNIQUE (agent_id, server, digest)
);
CREATE INDEX definitions_by_tenant ON definitions (tenant_id, id);
