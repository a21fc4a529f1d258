-- Mail that is held under its author, and the routes that senders have vouched for.

CREATE TABLE sender_routes (
    sender  text NOT NULL,
    domain  text NOT NULL,
    source  text,
    created timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (sender, domain)
);
CREATE INDEX sender_routes_by_identity ON sender_routes (sender_identity(sender));

-- The trigger's arguments are the topic, and the column that is the key of a change.
CREATE FUNCTION log_keyed_changes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
DECLARE
    most CONSTANT integer := 5000;
    changed text[] := '{}';
BEGIN
    IF TG_OP <> 'DELETE' THEN
        changed := ARRAY(SELECT to_jsonb(r) ->> TG_ARGV[1] FROM new_rows AS r LIMIT most + 1);
    END IF;
    IF TG_OP <> 'INSERT' THEN
        changed := changed || ARRAY(SELECT to_jsonb(r) ->> TG_ARGV[1] FROM old_rows AS r LIMIT most + 1);
    END IF;
    IF cardinality(changed) = 0 THEN
        RETURN NULL;
    END IF;
    INSERT INTO change_log (topic, key)
    SELECT DISTINCT TG_ARGV[0], CASE WHEN cardinality(changed) <= most THEN key END FROM unnest(changed) AS key;
    NOTIFY postconfirm;
    RETURN NULL;
END $$;

CREATE PROCEDURE log_changes_of(name text, topic text, key text) LANGUAGE plpgsql AS $$
BEGIN
    EXECUTE format(
        'CREATE TRIGGER log_inserts AFTER INSERT ON %1$I REFERENCING NEW TABLE AS new_rows
             EXECUTE FUNCTION log_keyed_changes(%2$L, %3$L);
         CREATE TRIGGER log_updates AFTER UPDATE ON %1$I REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows
             EXECUTE FUNCTION log_keyed_changes(%2$L, %3$L);
         CREATE TRIGGER log_deletes AFTER DELETE ON %1$I REFERENCING OLD TABLE AS old_rows
             EXECUTE FUNCTION log_keyed_changes(%2$L, %3$L);
         CREATE TRIGGER log_truncation AFTER TRUNCATE ON %1$I EXECUTE FUNCTION log_table_change(%2$L)',
        name, topic, key);
END $$;

CALL log_changes_of('sender_routes', 'routes', 'sender');
CALL log_changes_of('never_allow', 'never_allow', 'email');

ALTER TABLE stash ADD COLUMN other_sender text, ADD COLUMN route text;
COMMENT ON COLUMN stash.other_sender IS 'The identity of the envelope sender, when sender is the author';
CREATE INDEX stash_by_other_sender ON stash (other_sender) WHERE other_sender IS NOT NULL;
CREATE INDEX stash_on_new_routes ON stash (route) WHERE reason = 'new_route';

ALTER TABLE challenge_refs ADD COLUMN route text;
COMMENT ON COLUMN challenge_refs.route IS 'Set when an accepted sender is asked about mail by way of this domain';

CREATE OR REPLACE VIEW held_mail AS
    SELECT id, false AS imported, created, sender, coalesce(envelope_sender, sender) AS envelope_sender, recipients,
           reason, state, error, queue_id, subject, content, message, other_sender, route
    FROM stash
    UNION ALL
    SELECT id, true, created, sender, sender, recipients, 'unconfirmed', 'held', NULL, NULL, subject, content, message,
           NULL, NULL
    FROM stash_static;

-- Tagged forms count together. Mail that may be forged is counted apart, so it cannot crowd out the real sender's.
CREATE FUNCTION count_held(who text, why text) RETURNS bigint LANGUAGE plpgsql AS $$
DECLARE
    mailbox CONSTANT text := untagged(who);
BEGIN
    RETURN (SELECT count(*) FROM stash
            WHERE (sender_identity(sender) = mailbox
                   OR strpos(sender, '+') > 0 AND untagged(sender_identity(sender)) = mailbox)
              AND state = 'held' AND (reason IN ('forged', 'new_route')) = (why IN ('forged', 'new_route')));
END $$;

-- When the sender first vouched for the route, with or without their tag; NULL if they have not.
CREATE FUNCTION vouched_at(identity text, route text) RETURNS timestamptz LANGUAGE plpgsql STABLE AS $$
DECLARE
    who text COLLATE "default" := identity;
BEGIN
    RETURN (SELECT min(created) FROM sender_routes
            WHERE sender_identity(sender) IN (who, untagged(who)) AND lower(domain) = route);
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
    typed_sender text DEFAULT NULL, other_identity text DEFAULT NULL, by_way_of text DEFAULT NULL
) RETURNS text LANGUAGE plpgsql AS $$
DECLARE
    settled boolean;
    barred boolean;
    pending boolean;
    was text;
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
                       other_sender, route)
    VALUES (who, coalesce(typed_sender, given_sender), held_for, bytes, needs_utf8, trace_fields, mta_id,
            decoded_subject, why, other_identity, by_way_of);

    IF challenge IS NULL THEN
        RETURN 'held ' || was;
    ELSIF why = 'new_route' THEN
        -- Anyone can make up routes and tags, so a mailbox is asked once a day at most, whatever they are.
        PERFORM pg_advisory_xact_lock(sender_lock(untagged(who)));
        IF EXISTS (SELECT FROM challenge_refs r
                   WHERE (r.identity = untagged(who) OR strpos(r.identity, '+') > 0 AND untagged(r.identity) = untagged(who))
                     AND r.route IS NOT NULL AND coalesce(r.sent, now()) > now() - interval '1 day')
           OR EXISTS (SELECT FROM muted_senders WHERE identity IN (who, untagged(who)) AND until > now())
        THEN
            RETURN 'held ' || was;
        END IF;
        pending := false;
    ELSIF pending AND NOT resend THEN
        RETURN 'held ' || was;
    -- A pending row keeps its refs: the Python postconfirm's tokens are found by them.
    ELSIF NOT pending THEN
        -- An upsert would fire the update trigger for every new sender too.
        INSERT INTO senders (sender, action, ref, source, type)
        VALUES (who, 'confirm', json_build_array(new_ref), 'postconfirm', 'E') ON CONFLICT DO NOTHING;
        IF NOT FOUND THEN
            UPDATE senders SET action = 'confirm', ref = json_build_array(new_ref), updated = now()
            WHERE sender = who AND is_settled(action) IS NOT TRUE;
        END IF;
    END IF;
    INSERT INTO challenge_refs (ref, identity, sender, recipient, domain, is_repeat, route)
    VALUES (new_ref, who, given_sender, challenged_as, sender_domain, pending, by_way_of);
    INSERT INTO outbox (kind, ref, queue_id, sender, recipients, message)
    VALUES ('challenge', new_ref, mta_id, challenge_from, json_build_array(given_sender), challenge);
    RETURN 'challenged ' || was;
END $$;
