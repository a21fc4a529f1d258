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
