-- Holding the messages that arrive together in one step, and claiming mail from the outbox with plans that are kept.

-- The arguments of hold_message, but for the two that are bytes.
CREATE TYPE holding AS (
    who text, given_sender text, held_for text, needs_utf8 boolean, trace_fields text, mta_id text,
    decoded_subject text, why text, most_held bigint, unseen boolean, resend boolean, new_ref text, challenged_as text,
    sender_domain text, challenge_from text, typed_sender text, other_identity text, by_way_of text, its_id text,
    why_held text, dsn_parameters text, verified boolean, kept_seconds float8, template_hash text, its_mailboxes text[]
);

-- Does what hold_message would for each of a JSON list of holdings. The two arrays and the result are in that order.
-- In a flood nearly every sender is one whom no table knows. Their rows are written by one statement, since starting a
-- statement costs more than a row does.
CREATE FUNCTION hold_messages(details json, contents bytea[], challenges bytea[]) RETURNS text[]
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off SET jit = off AS $$
DECLARE
    batch CONSTANT holding[] := ARRAY(SELECT m FROM json_populate_recordset(NULL::holding, details) AS m);
    newcomers bigint[];
    done bigint[] := '{}';
    outcomes text[];
    one holding;
BEGIN
    -- Every statement takes its senders' locks in the same order.
    PERFORM pg_advisory_xact_lock(sender_lock(who)) FROM (SELECT who FROM unnest(batch) ORDER BY who COLLATE "C") AS sorted;
    newcomers := ARRAY(
        SELECT ordinality FROM unnest(batch) WITH ORDINALITY
        WHERE why = 'unconfirmed' AND by_way_of IS NULL AND strpos(who, '+') = 0 AND (most_held > 0) IS NOT FALSE
          AND contents[ordinality] IS NOT NULL AND challenges[ordinality] IS NOT NULL
          AND NOT EXISTS (
              SELECT FROM senders WHERE sender_identity(sender) = who
              UNION ALL SELECT FROM senders_static WHERE sender_identity(sender) = who
              UNION ALL SELECT FROM never_allow WHERE sender_identity(email) = who
              UNION ALL SELECT FROM stash WHERE sender_identity(sender) = who
              UNION ALL SELECT FROM stash WHERE strpos(sender, '+') > 0 AND untagged(sender_identity(sender)) = who
              OFFSET 0));
    IF cardinality(newcomers) > 0 THEN
        -- A second message from one sender meets the first one's row, and is left to hold_message.
        WITH numbered AS (
            SELECT *, ordinality AS place FROM unnest(batch) WITH ORDINALITY WHERE ordinality = ANY (newcomers)
        ), pending AS (
            INSERT INTO senders (sender, action, ref, source, type)
            SELECT who, 'confirm', json_build_array(new_ref), 'postconfirm', 'E' FROM numbered
            ON CONFLICT DO NOTHING RETURNING ref::text
        ), chosen AS (
            SELECT * FROM numbered WHERE json_build_array(new_ref)::text = ANY (ARRAY(TABLE pending))
        ), held AS (
            INSERT INTO stash (sender, envelope_sender, recipients, content, smtputf8, trace, queue_id, subject, reason,
                               other_sender, message_id, facts, dsn, mailboxes)
            SELECT who, typed_sender, held_for, contents[place], needs_utf8, trace_fields, mta_id, decoded_subject, why,
                   other_identity, its_id, why_held, dsn_parameters, its_mailboxes FROM chosen
        ), asked AS (
            INSERT INTO challenge_refs (ref, identity, sender, recipient, domain, is_repeat, queue_id, template)
            SELECT new_ref, who, given_sender, challenged_as, sender_domain, false, mta_id, template_hash FROM chosen
        ), queued AS (
            INSERT INTO outbox (kind, ref, queue_id, sender, recipients, message, is_verified)
            SELECT 'challenge', new_ref, mta_id, challenge_from, json_build_array(given_sender), challenges[place], verified
            FROM chosen
        )
        SELECT ARRAY(SELECT place FROM chosen) INTO done;
    END IF;

    outcomes := array_fill('challenged unknown'::text, ARRAY[cardinality(batch)]);
    FOR i IN 1 .. cardinality(batch) LOOP
        CONTINUE WHEN i = ANY (done);
        one := batch[i];
        outcomes[i] := hold_message(
            one.who, one.given_sender, one.held_for, contents[i], one.needs_utf8, one.trace_fields, one.mta_id,
            one.decoded_subject, one.why, one.most_held, one.unseen, one.resend, one.new_ref, one.challenged_as,
            one.sender_domain, one.challenge_from, challenges[i], one.typed_sender, one.other_identity,
            one.by_way_of, one.its_id, one.why_held, one.dsn_parameters, one.verified, one.kept_seconds,
            one.template_hash, one.its_mailboxes);
    END LOOP;
    RETURN outcomes;
END $$;

-- Locks the next mail to send, and gives what sending it takes: the first release of `last_lane`, or else the oldest
-- that is due of the first of `kinds` that has any. A release must be the first of its lane, and a challenge must have
-- had its turn. `others_lanes` are passed over. `flight` is locked too, to show that the delivery is under way.
-- A lane is named by a range, since with `=` the planner may look for it in the order of the primary key.
CREATE FUNCTION claim_mail(last_lane text, kinds text[], others_lanes text[], flight bigint) RETURNS TABLE (
    id bigint, kind text, attempts integer, unknown_outcomes integer, created timestamptz, claimed timestamptz,
    sender text, recipients text, queue_id text, smtputf8 boolean, stash_id bigint, ref text, lane text, head bytea,
    small_content bytea, undelivered text, dsn text, replies text
) LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan SET enable_seqscan = off AS $$
#variable_conflict use_column
DECLARE
    mail outbox;
    wanted text;
BEGIN
    IF last_lane IS NOT NULL THEN
        SELECT * INTO mail FROM outbox
        WHERE id = (SELECT id FROM outbox WHERE lane BETWEEN last_lane AND last_lane ORDER BY lane, id LIMIT 1)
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
              AND (lane IS NULL OR lane <> ALL (others_lanes) AND id = (
                       SELECT id FROM outbox e WHERE e.lane BETWEEN o.lane AND o.lane ORDER BY e.lane, e.id LIMIT 1))
            ORDER BY next_attempt, id LIMIT 1 FOR UPDATE SKIP LOCKED;
        END IF;
    END LOOP;
    IF mail.id IS NULL THEN
        RETURN;
    END IF;
    PERFORM pg_advisory_xact_lock(flight);
    RETURN QUERY
    SELECT mail.id, mail.kind, mail.attempts, mail.unknown_outcomes, mail.created, now(),
           coalesce(mail.sender, s.envelope_sender, s.sender, ''), coalesce(mail.recipients, s.recipients, ''),
           coalesce(mail.queue_id, s.queue_id, ''), s.smtputf8 IS NOT FALSE, mail.stash_id, mail.ref, mail.lane,
           coalesce(mail.message, convert_to(s.trace, 'UTF8'), ''),
           CASE WHEN octet_length(s.content) <= 65536 THEN s.content END,
           coalesce(s.recipients, ''), coalesce(s.dsn, ''), coalesce(s.replies, '')
    FROM (SELECT) AS one LEFT JOIN stash s ON s.id = mail.stash_id;
END $$;
