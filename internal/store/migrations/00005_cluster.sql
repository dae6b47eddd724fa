-- With SQLite, each node_id is empty and the new tables stay so, but for displaced claims in owners.

-- +goose Up
CREATE TABLE nodes (
    id         TEXT PRIMARY KEY,
    -- Counts the node's starts.
    run        BIGINT NOT NULL,
    stopped    BOOLEAN NOT NULL,
    host       TEXT NOT NULL,
    address    TEXT NOT NULL,
    draining   BOOLEAN NOT NULL,
    -- By the database's clock. It is the expiry of each of the node's rows in owners.
    expires_at BIGINT NOT NULL,
    -- The hosts that it has routes for, a line each, and a count of their changes.
    hosts      TEXT NOT NULL DEFAULT '',
    revision   BIGINT NOT NULL DEFAULT 0
);

-- In a cluster a row is never deleted, so that its epoch only rises.
CREATE TABLE owners (
    -- Empty for an engine.
    pool_id    TEXT NOT NULL,
    name       TEXT NOT NULL,
    node_id    TEXT NOT NULL DEFAULT '',
    epoch      BIGINT NOT NULL DEFAULT 0,
    -- The times of a claim that is between two containers, or two nodes.
    claimed_at BIGINT NOT NULL DEFAULT 0,
    active_at  BIGINT NOT NULL DEFAULT 0,
    used_at    BIGINT NOT NULL DEFAULT 0,
    PRIMARY KEY (name, pool_id)
);
CREATE INDEX owners_by_node ON owners (node_id);
CREATE INDEX owners_with_claims ON owners (node_id) WHERE claimed_at > 0;

-- Tenants that were deleted while another node had a copy.
CREATE TABLE purges (
    node_id   TEXT NOT NULL,
    pool_id   TEXT NOT NULL,
    tenant_id TEXT NOT NULL,
    PRIMARY KEY (node_id, tenant_id, pool_id)
);

CREATE TABLE secrets (
    name  TEXT PRIMARY KEY,
    value TEXT NOT NULL
);

ALTER TABLE containers ADD COLUMN node_id TEXT NOT NULL DEFAULT '';
CREATE INDEX containers_by_node ON containers (node_id, pool_id, status);

CREATE TABLE cache_entries_of_nodes (
    node_id       TEXT NOT NULL DEFAULT '',
    pool_id       TEXT NOT NULL,
    tenant_id     TEXT NOT NULL,
    has_copy      BOOLEAN NOT NULL,
    size_bytes    BIGINT NOT NULL,
    overlap_bytes BIGINT NOT NULL,
    used_at       BIGINT NOT NULL,
    uses          BIGINT NOT NULL,
    pinned        BOOLEAN NOT NULL,
    retain_until  BIGINT NOT NULL,
    evicted_at    BIGINT NOT NULL,
    evicted_why   TEXT NOT NULL,
    PRIMARY KEY (node_id, tenant_id, pool_id)
);
INSERT INTO cache_entries_of_nodes SELECT '', cache_entries.* FROM cache_entries;
DROP TABLE cache_entries;
ALTER TABLE cache_entries_of_nodes RENAME TO cache_entries;
