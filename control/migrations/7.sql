-- The router's circuit breaker for the agent.
ALTER TABLE agents ADD COLUMN breaker_json TEXT;
-- Set for a run whose agent the router chose: whether it is the breaker's trial.
ALTER TABLE jobs ADD COLUMN trial_flag BIGINT;

-- What a run's event stream has beside the audit: a model's text, and the steps that were checkpointed.
CREATE TABLE run_news (
    tenant_id TEXT NOT NULL,
    number BIGINT NOT NULL,
    run_id TEXT NOT NULL,
    after_seq BIGINT NOT NULL,
    delta_json TEXT,
    place TEXT,
    step_type TEXT,
    PRIMARY KEY (tenant_id, number)
);
CREATE INDEX run_news_by_run ON run_news (run_id, number);
