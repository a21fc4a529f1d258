-- What becomes of each challenge, deliveries side by side, and what the help desk asks about held mail.

ALTER TABLE challenge_refs
    ADD COLUMN queue_id text,
    ADD COLUMN template text,
    ADD COLUMN failure text,
    ADD COLUMN failed timestamptz,
    ADD COLUMN error text;
COMMENT ON COLUMN challenge_refs.sent IS 'When the relay took or refused it; either counts towards the rates';
COMMENT ON COLUMN challenge_refs.failure IS 'refused, given_up or withdrawn';
UPDATE challenge_refs r SET failure = 'refused', failed = r.sent, error = o.error, queue_id = o.queue_id
FROM outbox o WHERE o.ref = r.ref COLLATE "default" AND o.next_attempt IS NULL;

CREATE TABLE confirmations (
    identity  text COLLATE "C" NOT NULL,
    sender    text NOT NULL,
    way       text NOT NULL,
    recipient text,
    route     text,
    ref       text,
    template  text,
    created   timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX confirmations_by_identity ON confirmations (identity);

ALTER TABLE outbox
    ADD COLUMN lane text COLLATE "C",
    ADD COLUMN is_verified boolean NOT NULL DEFAULT false,
    ADD COLUMN has_turn boolean NOT NULL DEFAULT false,
    ADD COLUMN is_put_off_by_recipient boolean NOT NULL DEFAULT false,
    ADD COLUMN unknown_outcomes integer NOT NULL DEFAULT 0;
COMMENT ON COLUMN outbox.lane IS 'The sender of a release. Only the first row of a lane may be sent';
COMMENT ON COLUMN outbox.has_turn IS 'The rates have let this challenge go, and count it until it is settled';
UPDATE outbox o SET lane = sender_identity(s.sender) FROM stash s WHERE s.id = o.stash_id;
CREATE INDEX outbox_by_lane ON outbox (lane, id) WHERE lane IS NOT NULL;
CREATE INDEX outbox_verified ON outbox (next_attempt, id) WHERE is_verified;
CREATE INDEX outbox_turns ON outbox (id) WHERE has_turn;

ALTER TABLE stash ADD COLUMN message_id text, ADD COLUMN facts text, ADD COLUMN dsn text, ADD COLUMN replies text;
COMMENT ON COLUMN stash.facts IS 'JSON: what was known when the message was held';
COMMENT ON COLUMN stash.dsn IS 'JSON: the DSN parameters of each recipient, and of the sender under the empty key';
COMMENT ON COLUMN stash.replies IS 'JSON: the last reply for each recipient who has not had the message';

CREATE OR REPLACE VIEW held_mail AS
    SELECT id, false AS imported, created, sender, coalesce(envelope_sender, sender) AS envelope_sender, recipients,
           reason, state, error, queue_id, subject, content, message, other_sender, route, message_id, facts, replies
    FROM stash
    UNION ALL
    SELECT id, true, created, sender, sender, recipients, 'unconfirmed', 'held', NULL, NULL, subject, content, message,
           NULL, NULL, NULL, NULL, NULL
    FROM stash_static;

-- Whether a pending sender's last challenge is on its way, or went out so lately that it can still be answered.
-- Of the Python postconfirm's challenges there is no record but the sender's row.
CREATE FUNCTION is_still_asked(who text, kept_seconds float8) RETURNS boolean LANGUAGE plpgsql AS $$
DECLARE
    since CONSTANT timestamptz := now() - kept_seconds * interval '1 s';
BEGIN
    RETURN coalesce(
        (SELECT failure IS NULL AND coalesce(sent, now()) >= since FROM challenge_refs
         WHERE identity = who AND route IS NULL ORDER BY created DESC LIMIT 1),
        (SELECT max(updated) >= since FROM (SELECT updated FROM senders WHERE sender_identity(sender) = who UNION ALL
                                            SELECT updated FROM senders_static WHERE sender_identity(sender) = who) AS rows),
        false);
END $$;

-- The caller holds the sender's lock. A sender who is pending already keeps their row as it is, since the Python
-- postconfirm's tokens are found by its refs.
CREATE FUNCTION queue_challenge(
    who text, given_sender text, challenged_as text, sender_domain text, by_way_of text, new_ref text, repeats boolean,
    mta_id text, challenge_from text, challenge bytea, template_hash text, verified boolean, makes_pending boolean
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    IF makes_pending THEN
        -- An upsert would fire the update trigger for every new sender too.
        INSERT INTO senders (sender, action, ref, source, type)
        VALUES (who, 'confirm', json_build_array(new_ref), 'postconfirm', 'E') ON CONFLICT DO NOTHING;
        IF NOT FOUND THEN
            UPDATE senders SET action = 'confirm', ref = json_build_array(new_ref), updated = now()
            WHERE sender = who AND is_settled(action) IS NOT TRUE;
        END IF;
    END IF;
    INSERT INTO challenge_refs (ref, identity, sender, recipient, domain, is_repeat, route, queue_id, template)
    VALUES (new_ref, who, given_sender, challenged_as, sender_domain, repeats, by_way_of, mta_id, template_hash);
    INSERT INTO outbox (kind, ref, queue_id, sender, recipients, message, is_verified)
    VALUES ('challenge', new_ref, mta_id, challenge_from, json_build_array(given_sender), challenge, verified);
END $$;

-- Queues held mail for delivery, oldest first, and returns how many. Imported mail moves to `stash` on its way.
CREATE OR REPLACE FUNCTION queue_releases(ids bigint[], imported_ids bigint[]) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    queued bigint;
BEGIN
    -- What the Python postconfirm imported has no file name, but its sender's refs are the names.
    INSERT INTO imported_files
    SELECT btrim(name, '[]" ')
    FROM stash_static m JOIN senders_static s USING (sender), unnest(string_to_array(s.ref, ',')) AS name
    WHERE m.id = ANY (imported_ids) AND m.file_name IS NULL
    ON CONFLICT DO NOTHING;

    WITH taken AS (DELETE FROM stash_static WHERE id = ANY (imported_ids) RETURNING *),
    moved AS (
        INSERT INTO stash (created, sender, recipients, message, content, subject, state)
        SELECT created, sender, recipients, message, content, subject, 'releasing' FROM taken ORDER BY id
        RETURNING id, created, sender
    ),
    marked AS (
        UPDATE stash SET state = 'releasing', error = NULL, replies = NULL WHERE id = ANY (ids) AND state <> 'releasing'
        RETURNING id, created, sender
    )
    INSERT INTO outbox (kind, stash_id, lane)
    SELECT 'release', id, sender_identity(sender) FROM (TABLE moved UNION ALL TABLE marked) AS released ORDER BY created, id;
    GET DIAGNOSTICS queued = ROW_COUNT;
    RETURN queued;
END $$;
