-- Times are milliseconds since 1970, and 0 is never.

-- +goose Up
CREATE TABLE containers (
    id          TEXT PRIMARY KEY,
    pool_id     TEXT NOT NULL,
    provider    TEXT NOT NULL,
    fingerprint TEXT NOT NULL,
    depth       TEXT NOT NULL,
    status      TEXT NOT NULL,
    created_at  BIGINT NOT NULL
);

CREATE TABLE tenants (
    pool_id           TEXT NOT NULL,
    id                TEXT NOT NULL,
    created_at        BIGINT NOT NULL,
    -- Why its last claim expired, until it is claimed again.
    expiry_code       TEXT NOT NULL DEFAULT '',
    expiry_elapsed_ms BIGINT NOT NULL DEFAULT 0,
    expiry_limit_ms   BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (id, pool_id)
);

CREATE TABLE claims (
    pool_id      TEXT NOT NULL,
    tenant_id    TEXT NOT NULL,
    container_id TEXT NOT NULL UNIQUE REFERENCES containers (id) ON DELETE CASCADE,
    created_at   BIGINT NOT NULL,
    -- 0 until the files are in place and the hooks have run.
    completed_at BIGINT NOT NULL DEFAULT 0,
    active_at    BIGINT NOT NULL DEFAULT 0,
    used_at      BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (tenant_id, pool_id),
    FOREIGN KEY (tenant_id, pool_id) REFERENCES tenants (id, pool_id)
);

CREATE TABLE reservations (
    pool_id      TEXT NOT NULL,
    tenant_id    TEXT NOT NULL,
    container_id TEXT NOT NULL UNIQUE REFERENCES containers (id) ON DELETE CASCADE,
    expires_at   BIGINT NOT NULL,
    PRIMARY KEY (tenant_id, pool_id),
    FOREIGN KEY (tenant_id, pool_id) REFERENCES tenants (id, pool_id)
);

CREATE TABLE activity (
    id      INTEGER PRIMARY KEY,
    at      BIGINT NOT NULL,
    service TEXT NOT NULL,
    type    TEXT NOT NULL,
    message TEXT NOT NULL
);
