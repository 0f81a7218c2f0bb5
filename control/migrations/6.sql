-- A version that waits for promotion, and what the gates of its evals enforce.
ALTER TABLE agents ADD COLUMN challenger_id TEXT;
ALTER TABLE agents ADD COLUMN challenger_json TEXT;
ALTER TABLE agents ADD COLUMN challenger_limits_json TEXT;
-- The latest decision of its gate.
ALTER TABLE agents ADD COLUMN promotion_json TEXT;

ALTER TABLE runs ADD COLUMN eval_flag BIGINT NOT NULL DEFAULT 0;
ALTER TABLE runs ADD COLUMN counts_json TEXT NOT NULL DEFAULT '{}';
-- Whether only a worker that names its root takes it.
ALTER TABLE jobs ADD COLUMN reserved_flag BIGINT NOT NULL DEFAULT 0;

CREATE TABLE evals (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    agent_version_id TEXT NOT NULL,
    suite TEXT NOT NULL,
    model TEXT NOT NULL,
    harness_hash TEXT NOT NULL,
    mock_flag BIGINT NOT NULL,
    partial_flag BIGINT NOT NULL,
    summary_json TEXT NOT NULL,
    trials_json TEXT NOT NULL
);
CREATE INDEX evals_by_tenant ON evals (tenant_id, id);
CREATE INDEX evals_by_agent ON evals (agent_id, id);
CREATE INDEX evals_by_version ON evals (agent_version_id, suite, id);

CREATE TABLE suggestions (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    eval_id TEXT NOT NULL,
    status TEXT NOT NULL,
    suggestion_json TEXT NOT NULL
);
CREATE INDEX suggestions_by_agent ON suggestions (agent_id, id);
