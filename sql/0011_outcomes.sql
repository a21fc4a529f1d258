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

DROP FUNCTION hold_message;

-- Holds a message under the identity `who` and, when one is due, queues its challenge to `given_sender`.
-- Returns 'full' (too many held), 'settled' (decide again), or 'challenged' or 'held' and then the state that the
-- sender had. `unseen` says that the caller has not looked the sender up. Arguments with a default are those that an
-- older daemon, still running during an upgrade, does not give.
CREATE FUNCTION hold_message(
    who text, given_sender text, held_for text, bytes bytea, needs_utf8 boolean, trace_fields text, mta_id text,
    decoded_subject text, why text, most_held bigint, unseen boolean, resend boolean,
    new_ref text, challenged_as text, sender_domain text, challenge_from text, challenge bytea,
    typed_sender text DEFAULT NULL, other_identity text DEFAULT NULL, by_way_of text DEFAULT NULL,
    its_id text DEFAULT NULL, why_held text DEFAULT NULL, dsn_parameters text DEFAULT NULL,
    verified boolean DEFAULT false, kept_seconds float8 DEFAULT NULL, template_hash text DEFAULT NULL
) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    settled boolean;
    barred boolean;
    pending boolean;
    was text;
    is_repeat boolean := false;
BEGIN
    PERFORM pg_advisory_xact_lock(sender_lock(who));
    SELECT bool_or(is_settled(action)), bool_or(origin = 'never_allow'),
           coalesce(min(lower(btrim(action))) FILTER (WHERE lower(btrim(action)) IN ('confirm', 'expired')), 'unknown')
    INTO settled, barred, was FROM sender_rows(who);
    pending := was = 'confirm';
    IF settled AND why NOT IN ('forged', 'new_route') OR unseen AND (settled OR barred)
       OR why = 'new_route' AND vouched_at(who, by_way_of) IS NOT NULL
    THEN
        RETURN 'settled';
    END IF;
    IF most_held IS NOT NULL AND most_held <= count_held(who, why) THEN
        RETURN 'full';
    END IF;

    IF bytes IS NULL THEN
        WITH piece AS (DELETE FROM stash_pieces p RETURNING p.position, p.bytes)
        SELECT string_agg(piece.bytes, '' ORDER BY piece.position) INTO STRICT bytes FROM piece;
    END IF;
    INSERT INTO stash (sender, envelope_sender, recipients, content, smtputf8, trace, queue_id, subject, reason,
                       other_sender, route, message_id, facts, dsn)
    VALUES (who, coalesce(typed_sender, given_sender), held_for, bytes, needs_utf8, trace_fields, mta_id,
            decoded_subject, why, other_identity, by_way_of, its_id, why_held, dsn_parameters);

    IF challenge IS NULL THEN
        RETURN 'held ' || was;
    ELSIF why = 'new_route' THEN
        -- Anyone can make up routes and tags, so a mailbox is asked once a day at most, whatever they are.
        PERFORM pg_advisory_xact_lock(sender_lock(untagged(who)));
        IF EXISTS (SELECT FROM challenge_refs r
                   WHERE (r.identity = untagged(who) OR strpos(r.identity, '+') > 0 AND untagged(r.identity) = untagged(who))
                     AND r.route IS NOT NULL AND coalesce(r.sent, r.failed, now()) > now() - interval '1 day')
           OR EXISTS (SELECT FROM muted_senders WHERE identity IN (who, untagged(who)) AND until > now())
        THEN
            RETURN 'held ' || was;
        END IF;
    ELSIF pending AND (kept_seconds IS NULL OR is_still_asked(who, kept_seconds)) THEN
        IF NOT resend THEN
            RETURN 'held ' || was;
        END IF;
        is_repeat := true;
    END IF;
    PERFORM queue_challenge(who, given_sender, challenged_as, sender_domain, by_way_of, new_ref, is_repeat, mta_id,
                            challenge_from, challenge, template_hash, verified, NOT pending AND by_way_of IS NULL);
    RETURN 'challenged ' || was;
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
