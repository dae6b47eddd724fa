-- +goose Up
-- What ACME needs, for nodes that share it. One machine keeps it in files.
CREATE TABLE certificates (
    path        TEXT PRIMARY KEY,
    content     BLOB NOT NULL,
    modified_at BIGINT NOT NULL
);

CREATE TABLE certificate_locks (
    name       TEXT PRIMARY KEY,
    holder     TEXT NOT NULL,
    -- By the database's clock.
    expires_at BIGINT NOT NULL
);
