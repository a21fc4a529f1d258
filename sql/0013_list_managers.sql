-- What `sync-lists` keeps besides its rows in the other tables.

CREATE TABLE list_sources (
    source text PRIMARY KEY,
    read   timestamptz NOT NULL
);
COMMENT ON COLUMN list_sources.read IS 'When the last reading began that was stored';

-- A member of several sources has one row in `senders_static`. The others wait here to take it over.
CREATE TABLE shared_members (
    sender text,
    source text,
    PRIMARY KEY (sender, source)
);

ALTER TABLE confirmations ADD COLUMN is_enrolled boolean NOT NULL DEFAULT false;
COMMENT ON COLUMN confirmations.is_enrolled IS 'A daemon has added the sender to each confirmed_list';
CREATE INDEX confirmations_by_time ON confirmations (created, ref);
