-- The same for the wrappers that one client has started.
ALTER TABLE sidecars ADD COLUMN client_id TEXT;

-- Every policy that has been sent to proxies, so that a past decision can be made again.
CREATE TABLE sent_policies (
    tenant_id TEXT NOT NULL,
    hash TEXT NOT NULL,
    source TEXT NOT NULL,
    PRIMARY KEY (tenant_id, hash)
);
