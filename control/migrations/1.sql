-- Times are milliseconds since 1970 and costs are millionths of a cent.

CREATE TABLE tenants (
    id TEXT PRIMARY KEY,
    name TEXT NOT NULL,
    slug TEXT NOT NULL UNIQUE,
    root_flag BIGINT NOT NULL,
    quotas_json TEXT NOT NULL,
    quotas_version BIGINT NOT NULL DEFAULT 1,
    airlock_json TEXT NOT NULL DEFAULT '{}',
    airlock_version BIGINT NOT NULL DEFAULT 1,
    signing_seed TEXT NOT NULL,
    successions_json TEXT NOT NULL DEFAULT '[]',
    audit_seq BIGINT NOT NULL DEFAULT 0,
    audit_hash TEXT NOT NULL,
    created_at BIGINT NOT NULL
);

CREATE TABLE workspaces (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    name TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    UNIQUE (tenant_id, name)
);

CREATE TABLE projects (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    workspace_id TEXT NOT NULL,
    name TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    UNIQUE (tenant_id, workspace_id, name)
);

CREATE TABLE api_keys (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    hash TEXT NOT NULL UNIQUE,
    name TEXT,
    role TEXT NOT NULL,
    agent_id TEXT,
    may_start_runs_flag BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT,
    revoked_at BIGINT
);
CREATE INDEX api_keys_by_tenant ON api_keys (tenant_id, id);

CREATE TABLE idempotent_requests (
    id TEXT PRIMARY KEY,
    request_hash TEXT NOT NULL,
    status BIGINT,
    sealed_body TEXT,
    created_at BIGINT NOT NULL
);

CREATE TABLE entries (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    description TEXT,
    project_id TEXT NOT NULL,
    version BIGINT NOT NULL,
    version_id TEXT NOT NULL,
    calls BIGINT NOT NULL DEFAULT 0,
    refused BIGINT NOT NULL DEFAULT 0,
    threats BIGINT NOT NULL DEFAULT 0,
    cost BIGINT NOT NULL DEFAULT 0,
    last_used_at BIGINT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    UNIQUE (tenant_id, kind, name)
);

CREATE TABLE versions (
    id TEXT PRIMARY KEY,
    entry_id TEXT NOT NULL,
    version BIGINT NOT NULL,
    spec_json TEXT NOT NULL,
    source TEXT,
    changelog TEXT,
    created_by TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    UNIQUE (entry_id, version)
);

-- What an agent's proxies are told. `revision` rises whenever they should look again.
CREATE TABLE agents (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    paused_flag BIGINT NOT NULL DEFAULT 0,
    policy_id TEXT,
    generation BIGINT NOT NULL DEFAULT 0,
    revision BIGINT NOT NULL DEFAULT 0,
    bundle_json TEXT NOT NULL DEFAULT 'null',
    limits_json TEXT NOT NULL DEFAULT '[]',
    timezone TEXT NOT NULL DEFAULT 'UTC',
    standing_run_id TEXT
);
CREATE INDEX agents_by_tenant ON agents (tenant_id);

CREATE TABLE runs (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    project_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    agent TEXT NOT NULL,
    agent_version_id TEXT NOT NULL,
    parent_run_id TEXT,
    depth BIGINT NOT NULL,
    standing_flag BIGINT NOT NULL,
    status TEXT NOT NULL,
    status_reason TEXT,
    input_json TEXT,
    config_json TEXT NOT NULL,
    limits_json TEXT NOT NULL,
    labels_json TEXT NOT NULL,
    step_count BIGINT NOT NULL DEFAULT 0,
    tool_calls BIGINT NOT NULL DEFAULT 0,
    input_tokens BIGINT NOT NULL DEFAULT 0,
    output_tokens BIGINT NOT NULL DEFAULT 0,
    cost BIGINT NOT NULL DEFAULT 0,
    recent_cost BIGINT NOT NULL DEFAULT 0,
    threat_count BIGINT NOT NULL DEFAULT 0,
    forecast_json TEXT,
    budget_breach_projected_flag BIGINT NOT NULL DEFAULT 0,
    created_at BIGINT NOT NULL,
    started_at BIGINT,
    completed_at BIGINT
);
CREATE INDEX runs_by_tenant ON runs (tenant_id, id);
CREATE INDEX runs_by_agent ON runs (agent_id, id);
CREATE INDEX runs_by_status ON runs (tenant_id, status, id);
CREATE INDEX runs_by_parent ON runs (parent_run_id, id);
CREATE INDEX runs_by_day ON runs (tenant_id, created_at);

CREATE TABLE sidecars (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    run_id TEXT NOT NULL,
    owns_run_flag BIGINT NOT NULL,
    state TEXT NOT NULL,
    host TEXT NOT NULL,
    version TEXT NOT NULL,
    serial BIGINT NOT NULL DEFAULT 0,
    generation BIGINT NOT NULL DEFAULT 0,
    problem TEXT,
    backlog BIGINT NOT NULL DEFAULT 0,
    shipped BIGINT NOT NULL DEFAULT 0,
    shipped_hash TEXT NOT NULL,
    usage_json TEXT NOT NULL DEFAULT '{}',
    reported_usage_json TEXT NOT NULL DEFAULT '{}',
    created_at BIGINT NOT NULL,
    last_contact_at BIGINT NOT NULL
);
CREATE INDEX sidecars_by_tenant ON sidecars (tenant_id, id);
CREATE INDEX sidecars_by_agent ON sidecars (agent_id, state);

-- What each sidecar has spent of a budget, or may yet. A pool's rows never sum past its limit.
-- `spent` is as of the sidecar's last report. Those that have ended share the row of sidecar ''.
CREATE TABLE escrow (
    pool TEXT NOT NULL,
    period_end BIGINT NOT NULL,
    sidecar_id TEXT NOT NULL,
    measure TEXT NOT NULL,
    amount BIGINT NOT NULL,
    spent BIGINT NOT NULL,
    PRIMARY KEY (pool, period_end, sidecar_id)
);
CREATE INDEX escrow_by_sidecar ON escrow (sidecar_id);

CREATE TABLE approvals (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    agent TEXT NOT NULL,
    run_id TEXT NOT NULL,
    server TEXT NOT NULL,
    method TEXT NOT NULL,
    tool TEXT NOT NULL,
    request_hash TEXT NOT NULL,
    reason TEXT NOT NULL,
    arguments_json TEXT,
    status TEXT NOT NULL,
    claim_id TEXT,
    resolved_by TEXT,
    resolved_at BIGINT,
    resolution_note TEXT,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX approvals_by_call ON approvals (agent_id, request_hash);
CREATE INDEX approvals_by_tenant ON approvals (tenant_id, status, id);
CREATE INDEX approvals_by_age ON approvals (tenant_id, id);
CREATE INDEX approvals_by_expiry ON approvals (status, expires_at);

CREATE TABLE threats (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    run_id TEXT NOT NULL,
    agent_id TEXT NOT NULL,
    step_id TEXT,
    tool_name TEXT NOT NULL,
    risk_score BIGINT NOT NULL,
    risk_level TEXT NOT NULL,
    violation_type TEXT NOT NULL,
    violation_details TEXT NOT NULL,
    blocked_payload_json TEXT,
    location TEXT NOT NULL,
    trigger_pattern TEXT NOT NULL,
    action TEXT NOT NULL,
    shadow_mode_flag BIGINT NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE INDEX threats_by_tenant ON threats (tenant_id, id);
CREATE INDEX threats_by_agent ON threats (agent_id, id);
CREATE INDEX threats_by_level ON threats (tenant_id, risk_level, id);
CREATE INDEX threats_by_type ON threats (tenant_id, violation_type, id);
CREATE INDEX threats_by_run ON threats (run_id, id);

-- `line` is the record; the other columns are there to find it by. Those after `seq` in an
-- index let a list be counted without reading its rows.
CREATE TABLE audit (
    tenant_id TEXT NOT NULL,
    seq BIGINT NOT NULL,
    recorded_at BIGINT NOT NULL,
    action TEXT NOT NULL,
    resource_id TEXT NOT NULL,
    agent TEXT,
    run_id TEXT,
    tool TEXT,
    step_number BIGINT,
    line TEXT NOT NULL,
    PRIMARY KEY (tenant_id, seq)
);
CREATE INDEX audit_by_action ON audit (tenant_id, action, seq);
CREATE INDEX audit_by_resource ON audit (resource_id, seq);
CREATE INDEX audit_by_agent ON audit (tenant_id, agent, seq, action) WHERE agent IS NOT NULL;
CREATE INDEX audit_by_run ON audit (run_id, seq, step_number) WHERE run_id IS NOT NULL;
CREATE INDEX audit_by_tool ON audit (tenant_id, tool, seq, action) WHERE tool IS NOT NULL;

CREATE TABLE audit_boundaries (
    tenant_id TEXT NOT NULL,
    seq BIGINT NOT NULL,
    signed_json TEXT NOT NULL,
    PRIMARY KEY (tenant_id, seq)
);

CREATE TABLE webhooks (
    id TEXT PRIMARY KEY,
    tenant_id TEXT NOT NULL,
    url TEXT NOT NULL,
    host TEXT NOT NULL,
    format TEXT NOT NULL,
    signing_secret TEXT NOT NULL,
    delivered_seq BIGINT NOT NULL,
    failures BIGINT NOT NULL DEFAULT 0,
    last_error TEXT,
    due_at BIGINT NOT NULL,
    created_at BIGINT NOT NULL
);
