ALTER TABLE runs ADD COLUMN output_json TEXT;
ALTER TABLE runs ADD COLUMN workflow_id TEXT;
ALTER TABLE runs ADD COLUMN replay_of TEXT;
-- Time spent waiting for a person or a worker, which its budget of time does not count.
ALTER TABLE runs ADD COLUMN waited_ms BIGINT NOT NULL DEFAULT 0;
ALTER TABLE runs ADD COLUMN waited_until_at BIGINT NOT NULL DEFAULT 0;
CREATE INDEX runs_by_workflow ON runs (workflow_id, id) WHERE workflow_id IS NOT NULL;

-- Whether it is a worker's gate for one run.
ALTER TABLE sidecars ADD COLUMN driven_flag BIGINT NOT NULL DEFAULT 0;

-- How much of `spent` was set aside for calls to models that were under way.
ALTER TABLE escrow ADD COLUMN reserved BIGINT NOT NULL DEFAULT 0;

-- The key of what is `sealed`, encrypted under each secret that may open it.
CREATE TABLE vault_keys (
    id TEXT PRIMARY KEY,
    sealed TEXT NOT NULL
);

-- `due_at` is when a ready job may be taken, and when a held one's lease runs out.
CREATE TABLE jobs (
    run_id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    root_id TEXT NOT NULL,
    parent_place TEXT,
    workflow_version_id TEXT,
    replay_json TEXT,
    sealed_order TEXT NOT NULL,
    sealed_output TEXT,
    memory_json TEXT NOT NULL DEFAULT '{}',
    checkpoints BIGINT NOT NULL DEFAULT 0,
    checkpoint_bytes BIGINT NOT NULL DEFAULT 0,
    state TEXT NOT NULL,
    due_at BIGINT NOT NULL,
    idle_since_at BIGINT,
    lease_id TEXT,
    worker TEXT,
    sidecar_id TEXT,
    stream_entry TEXT,
    deliveries BIGINT NOT NULL DEFAULT 0,
    resumes BIGINT NOT NULL DEFAULT 0,
    last_error TEXT
);
CREATE INDEX jobs_by_due ON jobs (tenant_id, state, due_at);
CREATE INDEX jobs_by_tenant ON jobs (tenant_id, run_id);
CREATE INDEX jobs_by_lease ON jobs (lease_id);
CREATE INDEX jobs_by_place ON jobs (parent_place) WHERE parent_place IS NOT NULL;

-- The requests for approval and the child runs that a job waits for.
CREATE TABLE job_waits (
    run_id TEXT NOT NULL,
    place TEXT NOT NULL,
    on_id TEXT NOT NULL,
    PRIMARY KEY (run_id, place)
);
CREATE INDEX job_waits_by_cause ON job_waits (on_id);

-- The agents whose policies bind a delegate's run beside its own.
CREATE TABLE run_bounds (
    run_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    PRIMARY KEY (run_id, agent_id)
);
CREATE INDEX run_bounds_by_agent ON run_bounds (agent_id);

-- A mark between steps has no `step_number`, and nothing that people see.
CREATE TABLE checkpoints (
    run_id TEXT NOT NULL,
    place TEXT NOT NULL,
    number BIGINT NOT NULL,
    step_id TEXT NOT NULL,
    step_number BIGINT,
    name TEXT,
    outcome_json TEXT,
    request_hash TEXT,
    result_hash TEXT,
    sealed TEXT NOT NULL,
    PRIMARY KEY (run_id, place)
);

CREATE TABLE executions (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    workflow_run_id TEXT NOT NULL,
    number BIGINT NOT NULL,
    step_id TEXT NOT NULL,
    step_type TEXT NOT NULL,
    attempt BIGINT NOT NULL,
    status TEXT NOT NULL,
    output_json TEXT,
    error TEXT,
    started_at BIGINT NOT NULL,
    completed_at BIGINT,
    UNIQUE (workflow_run_id, step_id, attempt)
);
