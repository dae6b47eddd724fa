-- +goose Up
-- It has no foreign key: files may be on disk for a tenant that the database has lost.
CREATE TABLE cache_entries (
    pool_id       TEXT NOT NULL,
    tenant_id     TEXT NOT NULL,
    has_copy      BOOLEAN NOT NULL,
    size_bytes    BIGINT NOT NULL,
    -- The part of the size that is in extents counted for another entry.
    overlap_bytes BIGINT NOT NULL,
    used_at       BIGINT NOT NULL,
    uses          BIGINT NOT NULL,
    pinned        BOOLEAN NOT NULL,
    retain_until  BIGINT NOT NULL,
    evicted_at    BIGINT NOT NULL,
    evicted_why   TEXT NOT NULL,
    PRIMARY KEY (tenant_id, pool_id)
);
