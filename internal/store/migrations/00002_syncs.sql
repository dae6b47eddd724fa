-- +goose Up
CREATE TABLE syncs (
    pool_id     TEXT NOT NULL,
    tenant_id   TEXT NOT NULL,
    state       TEXT NOT NULL,
    snapshot_id TEXT NOT NULL,
    -- When the sink was last known to have all of the tenant's state.
    synced_at   BIGINT NOT NULL,
    -- Paths that have changed since, as of the last attempt.
    pending     BIGINT NOT NULL,
    failures    BIGINT NOT NULL,
    retry_at    BIGINT NOT NULL,
    -- The latest errors, as JSON.
    errors      TEXT NOT NULL,
    PRIMARY KEY (tenant_id, pool_id),
    FOREIGN KEY (tenant_id, pool_id) REFERENCES tenants (id, pool_id) ON DELETE CASCADE
);
