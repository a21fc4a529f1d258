-- A row for each recipient's copy of a held message, and a record of what became of it. sql/schema.sql explains each
-- table and function.

-- A daemon of an older release would send a message to all of its recipients, and then delete it. Without these
-- functions and the column outbox.message, such a daemon can neither hold nor send, and defers instead.
DROP FUNCTION hold_messages, hold_message, claim_mail, queue_releases, queue_challenge, split_held, count_held,
              is_still_asked, unasked_since;
DROP TYPE holding;
ALTER TABLE outbox RENAME message TO content;
ALTER TABLE outbox RENAME lane TO sender_queue;
ALTER INDEX outbox_by_lane RENAME TO outbox_by_sender_queue;
COMMENT ON COLUMN outbox.sender_queue IS NULL;

CREATE TABLE stash_copies (
    stash_id     bigint NOT NULL,
    place        integer NOT NULL,
    recipient    text NOT NULL,
    mailbox      text COLLATE "C",
    names        text[],
    is_protected boolean,
    sender       text COLLATE "C" NOT NULL,
    person       text COLLATE "C" NOT NULL,
    other_people text[] COLLATE "C",
    route        text,
    evidence     text,
    reason       text NOT NULL,
    state        text NOT NULL DEFAULT 'held',
    is_refused   boolean NOT NULL DEFAULT false,
    outbox_id    bigint,
    reply        text
);

CREATE FUNCTION pg_temp.reply_in(replies text, recipient text) RETURNS text LANGUAGE plpgsql STRICT AS $$
BEGIN
    RETURN replies::json ->> recipient;
EXCEPTION WHEN data_exception THEN
    RETURN NULL;
END $$;

-- While a release was being retried, its row in the outbox named only the recipients who had not been refused.
INSERT INTO stash_copies (stash_id, place, recipient, mailbox, is_protected, sender, person, other_people, route,
                          evidence, reason, state, outbox_id, reply)
SELECT m.id, place, coalesce(recipient, ''), m.mailboxes[place], CASE WHEN cardinality(m.mailboxes) = 1 AND place = 1 THEN true END,
       who, untagged(who), CASE WHEN m.other_sender IS NOT NULL THEN ARRAY[untagged(m.other_sender)] END, m.route,
       substring(m.facts FROM '"evidence":"(\w+)"'), m.reason,
       CASE WHEN is_queued THEN 'releasing' WHEN m.state IN ('releasing', 'failed') THEN 'failed' ELSE 'held' END,
       CASE WHEN is_queued THEN o.id END, coalesce(pg_temp.reply_in(m.replies, recipient), m.error)
FROM stash m
LEFT JOIN (SELECT DISTINCT ON (stash_id) * FROM outbox WHERE stash_id IS NOT NULL ORDER BY stash_id, id) AS o ON o.stash_id = m.id,
LATERAL (SELECT sender_identity(coalesce(m.sender, '')) AS who OFFSET 0) AS identity,
unnest(coalesce(nullif(string_list(m.recipients), '{}'), '{""}')) WITH ORDINALITY AS listed (recipient, place),
LATERAL (SELECT o.id IS NOT NULL AND (o.recipients IS NULL OR recipient = ANY (string_list(o.recipients))) AS is_queued) AS queue;
DROP FUNCTION pg_temp.reply_in;

ALTER TABLE stash_copies
    ADD PRIMARY KEY (stash_id, place),
    ADD FOREIGN KEY (outbox_id) REFERENCES outbox DEFERRABLE INITIALLY DEFERRED,
    ADD CONSTRAINT copy_state CHECK (CASE state WHEN 'held' THEN outbox_id IS NULL
                                                WHEN 'releasing' THEN outbox_id IS NOT NULL AND NOT is_refused
                                                WHEN 'failed' THEN outbox_id IS NULL AND NOT is_refused
                                                ELSE false END);
CREATE INDEX stash_copies_by_mailbox ON stash_copies (mailbox);
CREATE INDEX stash_copies_by_person ON stash_copies (person);
CREATE INDEX stash_copies_by_other_people ON stash_copies USING gin (other_people) WITH (fastupdate = off)
    WHERE other_people IS NOT NULL;
CREATE INDEX stash_copies_by_outbox ON stash_copies (outbox_id) WHERE outbox_id IS NOT NULL;
CREATE INDEX stash_copies_unassigned ON stash_copies (stash_id) WHERE is_protected IS NULL;
ANALYZE stash_copies;

CREATE TABLE stash_history (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    stash_id        bigint NOT NULL,
    arrived         timestamptz,
    sender          text COLLATE "C" NOT NULL,
    other_sender    text COLLATE "C",
    envelope_sender text,
    queue_id        text,
    message_id      text,
    subject         text,
    recipient       text NOT NULL,
    route           text,
    reason          text NOT NULL,
    state           text NOT NULL CHECK (state IN ('releasing', 'delivered', 'failed', 'deleted', 'purged')),
    changed         timestamptz NOT NULL DEFAULT clock_timestamp(),
    cause           text NOT NULL,
    actor           text NOT NULL
);
CREATE INDEX stash_history_by_sender ON stash_history (sender);
CREATE INDEX stash_history_by_other_sender ON stash_history (other_sender) WHERE other_sender IS NOT NULL;

DROP VIEW held_mail;
DROP INDEX stash_by_identity, stash_by_untagged, stash_by_other_sender, stash_on_new_routes;
ALTER TABLE stash
    DROP COLUMN mailboxes,
    DROP COLUMN replies,
    ADD COLUMN stored_facts text,
    ADD CHECK (state IN ('held', 'releasing', 'failed')) NOT VALID;
CREATE INDEX stash_static_by_untagged ON stash_static (untagged(sender_identity(sender))) WHERE strpos(sender, '+') > 0;

ALTER TABLE outbox ADD CONSTRAINT outbox_kind CHECK (
    CASE WHEN stash_id IS NULL THEN kind IN ('challenge', 'digest', 'report') ELSE kind = 'release' END);
ALTER TABLE challenge_refs ADD CHECK (failure IN ('refused', 'given_up', 'withdrawn'));

CREATE VIEW held_mail AS
    SELECT id, false AS imported, created, sender, coalesce(envelope_sender, sender) AS envelope_sender, other_sender,
           recipients, state, queue_id, message_id, subject, content, message, facts
    FROM stash
    UNION ALL
    SELECT id, true, created, sender, sender, NULL, recipients, 'held', NULL, NULL, subject, content, message, NULL
    FROM stash_static;

CREATE FUNCTION listed_recipients(recipients text) RETURNS TABLE (recipient text, place integer)
LANGUAGE sql IMMUTABLE ROWS 1 AS $$
    SELECT coalesce(listed.recipient, ''), listed.place::integer
    FROM unnest(coalesce(nullif(string_list(nullif(recipients, '')), '{}'), '{""}')) WITH ORDINALITY AS listed (recipient, place)
$$;

CREATE OR REPLACE FUNCTION sender_lock(who text) RETURNS bigint LANGUAGE sql IMMUTABLE
AS $$ SELECT hashtextextended(untagged(who), 1999) $$;

-- Copies and their history.

CREATE FUNCTION add_copies(held bigint) RETURNS void LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    last_place CONSTANT integer := (SELECT coalesce(max(place), 0) FROM stash_copies WHERE stash_id = held);
BEGIN
    INSERT INTO stash_copies (stash_id, place, recipient, sender, person, other_people, route, reason, state, reply)
    SELECT held, last_place + listed.place, listed.recipient, who, untagged(who),
           CASE WHEN m.other_sender IS NOT NULL THEN ARRAY[untagged(m.other_sender)] END, m.route, m.reason,
           CASE WHEN m.state = 'failed' THEN 'failed' ELSE 'held' END, m.error
    FROM stash m, sender_identity(coalesce(m.sender, '')) AS who, listed_recipients(m.recipients) AS listed
    WHERE m.id = held AND NOT EXISTS (SELECT FROM stash_copies c WHERE c.stash_id = held AND c.recipient = listed.recipient);
END $$;

CREATE FUNCTION adopt_imported(imported_ids bigint[]) RETURNS TABLE (imported_id bigint, new_id bigint)
LANGUAGE plpgsql SET enable_seqscan = off AS $$
DECLARE
    mail stash_static;
BEGIN
    FOREACH imported_id IN ARRAY imported_ids LOOP
        DELETE FROM stash_static WHERE id = imported_id RETURNING * INTO mail;
        CONTINUE WHEN NOT FOUND;
        -- What the Python postconfirm imported has no file name, but its sender's refs are the names.
        INSERT INTO imported_files
        SELECT btrim(name, '[]" ') FROM senders_static s, unnest(string_to_array(s.ref, ',')) AS name
        WHERE mail.file_name IS NULL AND s.sender = mail.sender
        ON CONFLICT DO NOTHING;
        INSERT INTO stash (created, sender, recipients, message, content, subject)
        VALUES (mail.created, mail.sender, mail.recipients, mail.message, mail.content, mail.subject) RETURNING id INTO new_id;
        PERFORM add_copies(new_id);
        RETURN NEXT;
    END LOOP;
END $$;

CREATE VIEW copies_for_history AS
    SELECT c.stash_id, c.place, m.created AS arrived, c.sender, m.other_sender, m.envelope_sender, m.queue_id,
           m.message_id, m.subject, c.recipient, c.route, c.reason, c.state
    FROM stash_copies c, LATERAL (
        SELECT created, other_sender, coalesce(envelope_sender, sender) AS envelope_sender, queue_id,
               CASE WHEN facts IS NULL AND message_id IS NULL THEN substring(
                        coalesce(encode(substring(content FOR 16384), 'escape'), left(message, 16384))
                        FROM '(?in)^message-id:\s*(<[^>]*>)')
                    ELSE message_id END AS message_id,
               coalesce(subject, left(substring(left(message, 16384) FROM '(?in)^subject:(.*(?:\n[ \t].*)*)'), 1000)) AS subject
        FROM stash WHERE id = c.stash_id OFFSET 0) AS m;

CREATE FUNCTION change_copies(ids bigint[], chosen jsonb, old_states text[], new_state text, keeps_history boolean)
RETURNS bigint LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    changed_ids bigint[];
    senders text[];
BEGIN
    PERFORM set_config('postconfirm.own_stash_write', 'on', true);
    PERFORM FROM stash WHERE id = ANY (ids) ORDER BY id FOR UPDATE;
    WITH noted AS (
        INSERT INTO stash_history (stash_id, arrived, sender, other_sender, envelope_sender, queue_id, message_id,
                                   subject, recipient, route, reason, state, cause, actor)
        SELECT stash_id, arrived, sender, other_sender, envelope_sender, queue_id, message_id, subject, recipient, route,
               reason, new_state, chosen -> (stash_id || '.' || place) ->> 0, chosen -> (stash_id || '.' || place) ->> 1
        FROM copies_for_history
        WHERE stash_id = ANY (ids) AND state = ANY (old_states) AND chosen ? (stash_id || '.' || place)
        ORDER BY stash_id, place
        RETURNING stash_id, sender)
    SELECT array_agg(DISTINCT stash_id), array_agg(sender) INTO changed_ids, senders FROM noted;

    IF new_state = 'releasing' THEN
        WITH queued AS (
            INSERT INTO outbox (kind, stash_id, sender_queue)
            SELECT 'release', id, sender_identity(coalesce(sender, '')) FROM stash WHERE id = ANY (changed_ids)
            ORDER BY created, id
            RETURNING id, stash_id)
        UPDATE stash_copies
        SET state = new_state, is_refused = false, reply = NULL,
            outbox_id = ((SELECT jsonb_object_agg(stash_id, id) FROM queued) ->> stash_id::text)::bigint
        WHERE stash_id = ANY (changed_ids) AND state = ANY (old_states) AND chosen ? (stash_id || '.' || place);
    ELSIF new_state = 'failed' THEN
        UPDATE stash_copies SET state = new_state, outbox_id = NULL, reply = chosen -> (stash_id || '.' || place) ->> 0
        WHERE stash_id = ANY (changed_ids) AND state = ANY (old_states) AND chosen ? (stash_id || '.' || place);
    ELSE
        DELETE FROM stash_copies
        WHERE stash_id = ANY (changed_ids) AND state = ANY (old_states) AND chosen ? (stash_id || '.' || place);
        DELETE FROM stash m
        WHERE id = ANY (changed_ids) AND NOT EXISTS (SELECT FROM stash_copies WHERE stash_id = m.id OFFSET 0);
        IF NOT keeps_history THEN
            DELETE FROM stash_history h
            WHERE sender = ANY (senders) AND NOT EXISTS (SELECT FROM stash WHERE id = h.stash_id OFFSET 0);
        END IF;
    END IF;
    PERFORM summarise_copies(changed_ids);
    RETURN coalesce(cardinality(changed_ids), 0);
END $$;

CREATE FUNCTION summarise_copies(ids bigint[]) RETURNS void
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
    PERFORM set_config('postconfirm.own_stash_write', 'on', true);
    UPDATE stash m SET (recipients, state, reason, error) = (
        SELECT to_json(array_remove(array_agg(c.recipient ORDER BY c.place), ''))::text,
               CASE WHEN bool_or(c.state = 'releasing') THEN 'releasing'
                    WHEN bool_or(c.state = 'failed') THEN 'failed' ELSE 'held' END,
               CASE WHEN bool_or(c.reason = m.reason) THEN m.reason ELSE min(c.reason) END,
               CASE WHEN count(DISTINCT c.reply) = 1 THEN min(c.reply)
                    ELSE string_agg(c.recipient || ': ' || c.reply, '; ' ORDER BY c.recipient COLLATE "C") END
        FROM stash_copies c WHERE c.stash_id = m.id)
    WHERE id = ANY (ids);
END $$;

CREATE FUNCTION follow_stash() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT SET enable_seqscan = off AS $$
DECLARE
    gone bigint[];
BEGIN
    IF TG_OP = 'INSERT' THEN
        PERFORM add_copies(NEW.id);
    ELSIF TG_OP = 'UPDATE' THEN
        UPDATE outbox SET stash_id = NEW.id
        WHERE NEW.id <> OLD.id AND id IN (SELECT outbox_id FROM stash_copies WHERE stash_id = OLD.id);
        UPDATE stash_copies c
        SET stash_id = NEW.id,
            reason = CASE WHEN NEW.reason = OLD.reason THEN c.reason ELSE NEW.reason END,
            route = CASE WHEN NEW.route IS NOT DISTINCT FROM OLD.route THEN c.route ELSE NEW.route END,
            state = CASE WHEN NEW.state = OLD.state OR 'releasing' IN (NEW.state, c.state) THEN c.state ELSE NEW.state END,
            is_refused = c.is_refused AND NEW.state = OLD.state
        WHERE stash_id = OLD.id;
        DELETE FROM stash_copies
        WHERE stash_id = NEW.id AND (recipient NOT IN (SELECT recipient FROM listed_recipients(NEW.recipients))
                                     OR state <> 'releasing' AND (NEW.sender, NEW.other_sender) IS DISTINCT FROM (OLD.sender, OLD.other_sender));
        PERFORM add_copies(NEW.id);
        -- The facts that we stored would overrule the program's change.
        UPDATE stash SET stored_facts = NULL
        WHERE id = NEW.id AND (NEW.sender, NEW.other_sender, NEW.reason, NEW.route) IS DISTINCT FROM
                              (OLD.sender, OLD.other_sender, OLD.reason, OLD.route);
    ELSE
        gone := CASE WHEN TG_OP = 'DELETE' THEN ARRAY[OLD.id] ELSE ARRAY(SELECT id FROM stash) END;
        INSERT INTO stash_history (stash_id, arrived, sender, other_sender, envelope_sender, queue_id, message_id,
                                   subject, recipient, route, reason, state, cause, actor)
        SELECT stash_id, arrived, sender, other_sender, envelope_sender, queue_id, message_id, subject, recipient, route,
               reason, 'deleted', TG_OP || ' as the database user ' || session_user, 'another program'
        FROM copies_for_history WHERE stash_id = ANY (gone);
        DELETE FROM stash_copies WHERE stash_id = ANY (gone);
    END IF;
    RETURN OLD;
END $$;

CREATE TRIGGER follow_writes AFTER INSERT OR UPDATE OF id, sender, other_sender, recipients, reason, route, state ON stash
    FOR EACH ROW WHEN (current_setting('postconfirm.own_stash_write', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION follow_stash();
CREATE TRIGGER follow_deletes BEFORE DELETE ON stash
    FOR EACH ROW WHEN (current_setting('postconfirm.own_stash_write', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION follow_stash();
CREATE TRIGGER follow_truncation BEFORE TRUNCATE ON stash EXECUTE FUNCTION follow_stash();

-- What is known about a sender.

CREATE FUNCTION rules_about(identities text[])
RETURNS TABLE (origin text, sender text, action text, source text, recipient text, route text)
LANGUAGE plpgsql STABLE SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
BEGIN
    RETURN QUERY
    SELECT 'senders', s.sender::text, s.action::text, s.source::text, NULL::text, NULL::text FROM senders s
    WHERE sender_identity(s.sender) = ANY (identities) AND s.type IS DISTINCT FROM 'P' AND is_settled(s.action)
    UNION ALL
    SELECT 'senders_static', s.sender, s.action, s.source, NULL, NULL FROM senders_static s
    WHERE sender_identity(s.sender) = ANY (identities) AND s.type IS DISTINCT FROM 'P' AND is_settled(s.action)
    UNION ALL
    SELECT 'never_allow', n.email, NULL, NULL, NULL, NULL FROM never_allow n WHERE sender_identity(n.email) = ANY (identities)
    UNION ALL
    SELECT 'sender_routes', r.sender, NULL, r.source, NULL, lower(r.domain) FROM sender_routes r
    WHERE sender_identity(r.sender) = ANY (identities)
    UNION ALL
    SELECT 'scoped_rules', r.sender, r.action, r.source, r.recipient, nullif(lower(r.route), '') FROM scoped_rules r
    WHERE sender_identity(r.sender) = ANY (identities) AND r.type <> 'P'
    UNION ALL
    SELECT 'patterns', sum(hashtextextended(pattern, 0)::numeric)::text, NULL, NULL, NULL, NULL FROM (
        SELECT concat_ws(' ', s.sender, s.action, s.source) FROM senders s WHERE s.type = 'P'
        UNION ALL SELECT concat_ws(' ', s.sender, s.action, s.source) FROM senders_static s WHERE s.type = 'P'
        UNION ALL SELECT concat_ws(' ', r.sender, r.action, r.source, r.recipient, r.route) FROM scoped_rules r WHERE r.type = 'P'
    ) AS patterns (pattern);
END $$;

CREATE FUNCTION awaits_answer(identity text, by_way_of text, asked timestamptz) RETURNS boolean LANGUAGE plpgsql STABLE AS $$
DECLARE
    who text COLLATE "default" := identity;
BEGIN
    IF by_way_of IS NOT NULL THEN
        RETURN EXISTS (SELECT FROM stash_copies c JOIN stash m ON m.id = c.stash_id
                       WHERE c.person = untagged(who) COLLATE "C" AND c.route = by_way_of AND c.state = 'held' AND m.created <= asked);
    END IF;
    RETURN EXISTS (SELECT FROM (SELECT sender, action FROM senders UNION ALL SELECT sender, action FROM senders_static) AS s
                   WHERE sender_identity(s.sender) = who AND lower(btrim(action)) IN ('confirm', 'reject', 'discard'));
END $$;

CREATE FUNCTION unasked_since(who text, by_way_of text, arrived timestamptz, kept_seconds float8)
RETURNS timestamptz LANGUAGE plpgsql STABLE AS $$
DECLARE
    kept CONSTANT interval := kept_seconds * interval '1 s';
BEGIN
    RETURN (SELECT CASE WHEN (bool_or(failure IS NULL AND created <= arrived + kept AND coalesce(sent, now()) >= arrived - kept)
                              OR count(*) = 0 AND by_way_of IS NULL)
                             AND awaits_answer(who, by_way_of, max(created) FILTER (WHERE failure IS NULL)) THEN NULL
                        ELSE greatest(arrived, max(failed)) END
            FROM challenge_refs WHERE identity = who COLLATE "C" AND route IS NOT DISTINCT FROM by_way_of);
END $$;

CREATE FUNCTION challenge_outlives_mail(who text, by_way_of text, kept_seconds float8) RETURNS boolean
LANGUAGE sql STABLE AS $$
    SELECT EXISTS (
        SELECT FROM challenge_refs r
        WHERE r.identity = who COLLATE "C" AND r.route IS NOT DISTINCT FROM by_way_of AND r.failure IS NULL
          AND r.sent > now() - kept_seconds * interval '1 s'
          AND NOT EXISTS (SELECT FROM confirmations c WHERE c.identity = r.identity AND c.ref = r.ref COLLATE "default")
          AND (SELECT bool_or(h.state = 'releasing') FROM stash_history h
               WHERE h.sender = r.identity AND h.route IS NOT DISTINCT FROM r.route AND h.changed >= r.created) IS NOT FALSE)
$$;

CREATE FUNCTION sender_findings(who text, by_way_of text, most_held bigint, counted_reasons text[], kept_seconds float8)
RETURNS text LANGUAGE plpgsql STABLE SET enable_seqscan = off AS $$
DECLARE
    mailbox_owner CONSTANT text := untagged(who);
    since CONSTANT timestamptz := now() - kept_seconds * interval '1 s';
    findings text[];
BEGIN
    SELECT ARRAY[CASE WHEN bool_or(is_settled(action) OR origin = 'never_allow') THEN 'has_rule' END,
                 min(lower(btrim(action))) FILTER (WHERE lower(btrim(action)) IN ('confirm', 'expired'))]
    INTO findings FROM sender_rows(who);
    IF most_held IS NOT NULL AND most_held <= (
        SELECT count(DISTINCT stash_id) FROM stash_copies
        WHERE person = mailbox_owner AND state = 'held' AND reason = ANY (counted_reasons))
    THEN
        findings := findings || 'full'::text;
    END IF;
    -- Of the Python postconfirm's challenges there is no record but the sender's row.
    IF findings[2] = 'confirm' AND coalesce(
        (SELECT failure IS NULL AND coalesce(sent, now()) >= since AND EXISTS (
                    SELECT FROM stash_copies c WHERE c.person = mailbox_owner AND c.sender = who AND c.state = 'held'
                    UNION ALL SELECT FROM stash_static m WHERE sender_identity(m.sender) = who) AND NOT EXISTS (
                    SELECT FROM stash_history h WHERE h.sender = who AND h.state = 'releasing' AND h.changed >= r.created)
         FROM challenge_refs r WHERE identity = who AND route IS NULL AND NOT (is_repeat AND failure IS NOT DISTINCT FROM 'withdrawn')
         ORDER BY created DESC LIMIT 1),
        (SELECT max(updated) >= since FROM (SELECT updated FROM senders WHERE sender_identity(sender) = who UNION ALL
                                            SELECT updated FROM senders_static WHERE sender_identity(sender) = who) AS rows))
    THEN
        findings := findings || 'asked'::text;
    END IF;
    IF by_way_of IS NOT NULL THEN
        findings := findings || ARRAY[
            CASE WHEN vouched_at(who, by_way_of) IS NOT NULL THEN 'knows_route' END,
            CASE WHEN EXISTS (SELECT FROM muted_senders WHERE identity IN (who, mailbox_owner) AND until > now()) THEN 'muted' END,
            CASE WHEN EXISTS (
                SELECT FROM challenge_refs r
                WHERE (r.identity = mailbox_owner OR strpos(r.identity, '+') > 0 AND untagged(r.identity) = mailbox_owner)
                  AND r.route IS NOT NULL AND coalesce(r.sent, r.failed, now()) > now() - interval '1 day')
            THEN 'asked_about_a_route_today' END];
    END IF;
    RETURN array_to_string(findings, ' ');
END $$;

-- Holding and sending.

CREATE TYPE new_copy AS (
    place integer, recipient text, mailbox text, names text[], is_protected boolean, sender text, person text,
    other_people text[], route text, reason text, is_refused boolean
);

CREATE TYPE new_message AS (
    sender text, person text, envelope_sender text, other_sender text, recipients text, smtputf8 boolean, dsn text,
    trace text, queue_id text, message_id text, subject text, reason text, route text, evidence text, facts text,
    stored_facts text, copies new_copy[],
    challenge_ref text, challenge_from text, challenge_to text, challenge_domain text, challenge_recipient text,
    challenge_template text, is_repeat boolean, is_verified boolean, makes_pending boolean,
    expected_findings text, most_held bigint, counted_reasons text, kept_seconds float8
);

CREATE FUNCTION hold_mail(details json, people text[], contents bytea[], challenges bytea[]) RETURNS text[]
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    ids CONSTANT regclass := pg_get_serial_sequence('stash', 'id');
    all_findings text[];
    refs_for_old_rows json;
BEGIN
    PERFORM pg_advisory_xact_lock(sender_lock(person)), set_config('postconfirm.own_stash_write', 'on', true)
    FROM unnest(people) AS person;
    WITH batch AS MATERIALIZED (
        SELECT *, CASE WHEN findings = expected_findings THEN nextval(ids) END AS id FROM (
            -- In a flood nearly every sender is new, and finding that out is quicker than reading their rows.
            SELECT m.*, CASE WHEN m.route IS NOT NULL OR EXISTS (
                            SELECT FROM senders s WHERE sender_identity(s.sender) = m.sender
                            UNION ALL SELECT FROM senders_static s WHERE sender_identity(s.sender) = m.sender
                            UNION ALL SELECT FROM never_allow n WHERE sender_identity(n.email) = m.sender
                            UNION ALL SELECT FROM stash_copies c WHERE c.person = m.person OFFSET 0)
                        THEN sender_findings(m.sender, m.route, m.most_held, string_to_array(m.counted_reasons, ' '), m.kept_seconds)
                        ELSE '' END AS findings
            FROM json_populate_recordset(NULL::new_message, details) WITH ORDINALITY AS m OFFSET 0) AS looked_up
    ), held AS (
        INSERT INTO stash (id, sender, envelope_sender, other_sender, recipients, smtputf8, dsn, trace, queue_id,
                           message_id, subject, reason, route, facts, stored_facts, content)
        SELECT id, sender, envelope_sender, other_sender, recipients, smtputf8, dsn, trace, queue_id, message_id,
               subject, reason, route, facts, stored_facts, coalesce(contents[ordinality], joined_pieces())
        FROM batch WHERE id IS NOT NULL
    ), copied AS (
        INSERT INTO stash_copies (stash_id, evidence, place, recipient, mailbox, names, is_protected, sender, person,
                                  other_people, route, reason, is_refused)
        SELECT m.id, m.evidence, c.* FROM batch m, unnest(m.copies) AS c WHERE m.id IS NOT NULL
    ), asked AS (
        INSERT INTO challenge_refs (ref, identity, sender, recipient, domain, is_repeat, route, queue_id, template)
        SELECT challenge_ref, sender, challenge_to, challenge_recipient, challenge_domain, is_repeat, route, queue_id,
               challenge_template
        FROM batch WHERE id IS NOT NULL AND challenge_ref IS NOT NULL
    ), queued AS (
        INSERT INTO outbox (kind, ref, queue_id, sender, recipients, content, is_verified)
        SELECT 'challenge', challenge_ref, queue_id, challenge_from, json_build_array(challenge_to),
               challenges[ordinality], is_verified
        FROM batch WHERE id IS NOT NULL AND challenge_ref IS NOT NULL
    ), pending AS (
        -- An upsert would fire the update trigger for every new sender too.
        INSERT INTO senders (sender, action, ref, source, type)
        SELECT sender, 'confirm', json_build_array(challenge_ref), 'postconfirm', 'E' FROM batch
        WHERE id IS NOT NULL AND makes_pending
        ON CONFLICT DO NOTHING RETURNING sender::text
    )
    SELECT array_agg(findings),
           json_object_agg(sender, challenge_ref) FILTER (WHERE id IS NOT NULL AND makes_pending AND sender <> ALL (ARRAY(TABLE pending)))
    INTO all_findings, refs_for_old_rows FROM batch;
    IF refs_for_old_rows IS NOT NULL THEN
        PERFORM make_pending(key, value) FROM json_each_text(refs_for_old_rows);
    END IF;
    RETURN all_findings;
END $$;

CREATE FUNCTION joined_pieces() RETURNS bytea LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT string_agg(bytes, '' ORDER BY position) FROM stash_pieces);
END $$;

CREATE FUNCTION make_pending(who text, new_ref text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO senders AS s (sender, action, ref, source, type)
    VALUES (who, 'confirm', json_build_array(new_ref), 'postconfirm', 'E')
    ON CONFLICT (sender) DO UPDATE SET action = 'confirm', ref = excluded.ref, updated = now()
    WHERE is_settled(s.action) IS NOT TRUE;
END $$;

CREATE FUNCTION claim_outgoing(last_queue text, kinds text[], taken_queues text[], delivery_id bigint) RETURNS TABLE (
    id bigint, kind text, attempts integer, unknown_outcomes integer, created timestamptz, claimed timestamptz,
    sender text, recipients text, places integer[], queue_id text, smtputf8 boolean, stash_id bigint, ref text,
    sender_queue text, head bytea, small_content bytea, dsn text
) LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_column
DECLARE
    mail outbox;
    wanted text;
BEGIN
    -- A queue is named by a range, since with `=` the planner may look for it in the order of the primary key.
    IF last_queue IS NOT NULL THEN
        SELECT * INTO mail FROM outbox
        WHERE id = (SELECT id FROM outbox WHERE sender_queue BETWEEN last_queue AND last_queue ORDER BY sender_queue, id LIMIT 1)
          AND next_attempt <= now() FOR UPDATE SKIP LOCKED;
    END IF;
    FOREACH wanted IN ARRAY kinds LOOP
        EXIT WHEN mail.id IS NOT NULL;
        IF wanted = 'challenge' THEN
            SELECT * INTO mail FROM outbox WHERE has_turn AND next_attempt <= now()
            ORDER BY next_attempt, id LIMIT 1 FOR UPDATE SKIP LOCKED;
        ELSE
            SELECT * INTO mail FROM outbox o
            WHERE kind = wanted AND next_attempt <= now()
              AND (sender_queue IS NULL OR sender_queue <> ALL (taken_queues) AND id = (
                       SELECT id FROM outbox e WHERE e.sender_queue BETWEEN o.sender_queue AND o.sender_queue
                       ORDER BY e.sender_queue, e.id LIMIT 1))
            ORDER BY next_attempt, id LIMIT 1 FOR UPDATE SKIP LOCKED;
        END IF;
    END LOOP;
    IF mail.id IS NULL THEN
        RETURN;
    END IF;
    PERFORM pg_advisory_xact_lock(delivery_id);
    RETURN QUERY
    SELECT mail.id, mail.kind, mail.attempts, mail.unknown_outcomes, mail.created, now(),
           coalesce(mail.sender, s.envelope_sender, s.sender, ''),
           coalesce(CASE WHEN mail.stash_id IS NULL THEN mail.recipients ELSE copies.recipients END, ''),
           coalesce(copies.places, '{}'), coalesce(mail.queue_id, s.queue_id, ''), s.smtputf8 IS NOT FALSE, mail.stash_id,
           mail.ref, mail.sender_queue, coalesce(mail.content, convert_to(s.trace, 'UTF8'), ''),
           CASE WHEN octet_length(s.content) <= 65536 THEN s.content END, coalesce(s.dsn, '')
    FROM (SELECT json_agg(c.recipient ORDER BY c.place)::text AS recipients, array_agg(c.place ORDER BY c.place) AS places
          FROM stash_copies c WHERE c.outbox_id = mail.id) AS copies
    LEFT JOIN stash s ON s.id = mail.stash_id;
END $$;
