SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE TYPE public.holding AS (
	who text,
	given_sender text,
	held_for text,
	needs_utf8 boolean,
	trace_fields text,
	mta_id text,
	decoded_subject text,
	why text,
	most_held bigint,
	unseen boolean,
	resend boolean,
	new_ref text,
	challenged_as text,
	sender_domain text,
	challenge_from text,
	typed_sender text,
	other_identity text,
	by_way_of text,
	its_id text,
	why_held text,
	dsn_parameters text,
	verified boolean,
	kept_seconds double precision,
	template_hash text,
	its_mailboxes text[]
);
CREATE FUNCTION public.charge_quotas(user_ids bigint[], limits bigint[], margins bigint[], instances text[], recipients text[], totals bigint[], window_seconds double precision, min_delta double precision, count_refused boolean) RETURNS TABLE(outcome text, now_used bigint)
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    SET enable_bitmapscan TO 'off'
    SET plan_cache_mode TO 'force_generic_plan'
    AS $$
DECLARE
    span CONSTANT interval := window_seconds * interval '1 s';
    account quota_usage;
    moment timestamptz;
    who bigint;
    this bigint;
    paid bigint;
    due bigint;
    earlier boolean;
    too_soon boolean;
    accept boolean;
BEGIN
    FOR i IN 1 .. cardinality(user_ids) LOOP
        who := user_ids[i];
        this := hashtextextended(nullif(instances[i], ''), 0);
        -- Most requests are the first of their message and clearly fit, and take half the work. If the user is
        -- charged while this waits for the lock, `used` differs from what it saw, and the long way decides.
        moment := clock_timestamp();
        due := greatest(totals[i], 1);
        UPDATE quota_usage SET used = used + due, last_attempt = moment, last_message = this, last_too_soon = false
        WHERE user_id = who AND used + due <= limits[i] AND oldest > moment - span AND min_delta = 0
          AND used = (SELECT used FROM quota_usage WHERE user_id = who)
          AND NOT EXISTS (SELECT FROM quota_charges WHERE message = this)
        RETURNING 'within_quota', used INTO outcome, now_used;
        IF FOUND THEN
            INSERT INTO quota_charges VALUES (moment, this, due, who, true, recipients[i]);
            RETURN NEXT;
            CONTINUE;
        END IF;
        SELECT * INTO account FROM quota_usage WHERE user_id = who FOR NO KEY UPDATE;
        IF NOT FOUND THEN
            INSERT INTO quota_usage (user_id) SELECT id FROM users WHERE id = who FOR KEY SHARE ON CONFLICT DO NOTHING;
            IF FOUND THEN
                DELETE FROM quota_charges WHERE user_id = who;
            END IF;
            SELECT * INTO account FROM quota_usage WHERE user_id = who FOR NO KEY UPDATE;
            IF NOT FOUND THEN
                RAISE 'a user was removed or reset during the request';
            END IF;
        END IF;
        moment := clock_timestamp();
        IF account.oldest <= moment - span THEN
            account := expire_charges(who, moment - span);
        END IF;
        -- OFFSET 0 keeps the planner from reading all of a busy user's charges through the other index.
        SELECT coalesce(sum(units) FILTER (WHERE accepted), 0),
               bool_and(accepted) FILTER (WHERE recipient = recipients[i])
        INTO paid, earlier
        FROM (SELECT * FROM quota_charges WHERE message = this OFFSET 0) AS own WHERE user_id = who;
        due := CASE WHEN totals[i] > 0 THEN totals[i] - paid WHEN earlier THEN 0 ELSE 1 END;
        -- A message that has paid began in time and under the limit.
        too_soon := min_delta > 0 AND paid = 0 AND CASE
            WHEN this = account.last_message THEN account.last_too_soon
            ELSE (moment < account.last_attempt + min_delta * interval '1 s') IS TRUE END;
        accept := earlier IS NOT FALSE AND NOT too_soon AND (
            due <= 0 OR (paid > 0 OR account.used < limits[i]) AND account.used + due <= limits[i] + margins[i]);
        outcome := CASE WHEN too_soon THEN 'too_soon' WHEN NOT accept THEN 'over_quota'
                        WHEN due <= 0 THEN 'already_charged' WHEN account.used + due > limits[i] THEN 'within_margin'
                        ELSE 'within_quota' END;
        -- A whole message that is refused, or has lost recipients since, gets back what they paid.
        IF totals[i] > 0 AND paid > 0 AND (due < 0 OR NOT accept AND NOT count_refused) THEN
            DELETE FROM quota_charges WHERE message = this AND user_id = who AND accepted;
            account.used := account.used - paid;
            due := totals[i];
        END IF;
        IF due > 0 AND (accept OR count_refused AND earlier IS NOT FALSE) THEN
            INSERT INTO quota_charges VALUES (moment, this, due, who, accept, recipients[i]);
            account.used := account.used + due;
            account.oldest := least(account.oldest, moment);
        END IF;
        IF paid = 0 AND (this = account.last_message) IS NOT TRUE THEN
            account.last_attempt := moment;
            account.last_message := this;
            account.last_too_soon := too_soon;
        END IF;
        UPDATE quota_usage SET used = account.used, oldest = account.oldest, last_attempt = account.last_attempt,
                               last_message = account.last_message, last_too_soon = account.last_too_soon
        WHERE user_id = who;
        now_used := account.used;
        RETURN NEXT;
    END LOOP;
END $$;
CREATE FUNCTION public.charge_quotas_unless_burst(user_ids bigint[], limits bigint[], margins bigint[], instances text[], recipients text[], totals bigint[], window_seconds double precision, min_delta double precision, count_refused boolean, burst_seconds double precision, burst_limit bigint) RETURNS TABLE(outcome text, now_used bigint)
    LANGUAGE plpgsql
    SET enable_seqscan TO 'off'
    AS $$
DECLARE
    this bigint;
    by_others bigint;
    by_this bigint;
    is_repeat boolean;
BEGIN
    FOR i IN 1 .. cardinality(user_ids) LOOP
        -- A user who has sent nothing has no row to lock.
        PERFORM pg_advisory_xact_lock(2000, user_ids[i]::integer);
        this := hashtextextended(nullif(instances[i], ''), 0);
        SELECT coalesce(sum(units) FILTER (WHERE (message = this) IS NOT TRUE), 0),
               coalesce(sum(units) FILTER (WHERE message = this), 0),
               bool_or(message = this AND recipient = recipients[i]) IS TRUE
        INTO by_others, by_this, is_repeat
        FROM quota_charges JOIN quota_usage USING (user_id)
        WHERE user_id = user_ids[i] AND accepted AND charged > clock_timestamp() - burst_seconds * interval '1 s';
        IF NOT is_repeat AND (CASE WHEN totals[i] = 0 THEN by_others + by_this >= burst_limit
                                   ELSE by_others > 0 AND totals[i] > by_this AND by_others + totals[i] > burst_limit END)
        THEN
            RETURN QUERY SELECT 'over_burst', coalesce(max(used), 0) FROM quota_usage WHERE user_id = user_ids[i];
        ELSE
            RETURN QUERY SELECT * FROM charge_quotas(user_ids[i:i], limits[i:i], margins[i:i], instances[i:i],
                recipients[i:i], totals[i:i], window_seconds, min_delta, count_refused);
        END IF;
    END LOOP;
END $$;
CREATE FUNCTION public.claim_mail(last_lane text, kinds text[], others_lanes text[], flight bigint) RETURNS TABLE(id bigint, kind text, attempts integer, unknown_outcomes integer, created timestamp with time zone, claimed timestamp with time zone, sender text, recipients text, queue_id text, smtputf8 boolean, stash_id bigint, ref text, lane text, head bytea, small_content bytea, undelivered text, dsn text, replies text)
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    AS $$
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
CREATE FUNCTION public.count_held(who text, why text) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    mailbox CONSTANT text := untagged(who);
BEGIN
    RETURN (SELECT count(*) FROM stash
            WHERE (sender_identity(sender) = mailbox
                   OR strpos(sender, '+') > 0 AND untagged(sender_identity(sender)) = mailbox)
              AND state = 'held' AND (reason IN ('forged', 'new_route')) = (why IN ('forged', 'new_route')));
END $$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.quota_usage (
    user_id integer NOT NULL,
    used bigint DEFAULT 0 NOT NULL,
    oldest timestamp with time zone,
    last_attempt timestamp with time zone,
    last_message bigint,
    last_too_soon boolean DEFAULT false NOT NULL
)
WITH (fillfactor='50');
CREATE FUNCTION public.expire_charges(who bigint, cutoff timestamp with time zone) RETURNS public.quota_usage
    LANGUAGE plpgsql
    AS $$
DECLARE
    account quota_usage;
BEGIN
    WITH gone AS (DELETE FROM quota_charges WHERE user_id = who AND charged <= cutoff RETURNING units)
    UPDATE quota_usage SET used = used - (SELECT coalesce(sum(units), 0) FROM gone),
                           oldest = (SELECT min(charged) FROM quota_charges WHERE user_id = who AND charged > cutoff)
    WHERE user_id = who RETURNING * INTO account;
    RETURN account;
END $$;
CREATE FUNCTION public.hold_message(who text, given_sender text, held_for text, bytes bytea, needs_utf8 boolean, trace_fields text, mta_id text, decoded_subject text, why text, most_held bigint, unseen boolean, resend boolean, new_ref text, challenged_as text, sender_domain text, challenge_from text, challenge bytea, typed_sender text DEFAULT NULL::text, other_identity text DEFAULT NULL::text, by_way_of text DEFAULT NULL::text, its_id text DEFAULT NULL::text, why_held text DEFAULT NULL::text, dsn_parameters text DEFAULT NULL::text, verified boolean DEFAULT false, kept_seconds double precision DEFAULT NULL::double precision, template_hash text DEFAULT NULL::text, its_mailboxes text[] DEFAULT NULL::text[]) RETURNS text
    LANGUAGE plpgsql
    AS $$
DECLARE
    settled boolean;
    barred boolean;
    pending boolean;
    was text := 'unknown';
    is_repeat boolean := false;
BEGIN
    PERFORM pg_advisory_xact_lock(sender_lock(who));
    -- In a flood nearly every sender is new, and finding that out takes a third of the time of reading their rows.
    IF EXISTS (SELECT FROM senders WHERE sender_identity(sender) = who
               UNION ALL SELECT FROM senders_static WHERE sender_identity(sender) = who
               UNION ALL SELECT FROM never_allow WHERE sender_identity(email) = who OFFSET 0)
    THEN
        SELECT bool_or(is_settled(action)), bool_or(origin = 'never_allow'),
               coalesce(min(lower(btrim(action))) FILTER (WHERE lower(btrim(action)) IN ('confirm', 'expired')), 'unknown')
        INTO settled, barred, was FROM sender_rows(who);
    END IF;
    pending := was = 'confirm';
    IF settled AND why NOT IN ('forged', 'new_route', 'rejected', 'mixed') OR unseen AND (settled OR barred)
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
                       other_sender, route, message_id, facts, dsn, mailboxes)
    VALUES (who, coalesce(typed_sender, given_sender), held_for, bytes, needs_utf8, trace_fields, mta_id,
            decoded_subject, why, other_identity, by_way_of, its_id, why_held, dsn_parameters, its_mailboxes);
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
CREATE FUNCTION public.hold_messages(details json, contents bytea[], challenges bytea[]) RETURNS text[]
    LANGUAGE plpgsql
    SET plan_cache_mode TO 'force_generic_plan'
    SET enable_seqscan TO 'off'
    SET jit TO 'off'
    AS $$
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
CREATE FUNCTION public.is_settled(action text) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    AS $$ SELECT lower(btrim(action)) IN ('accept', 'reject', 'discard') $$;
CREATE FUNCTION public.is_still_asked(who text, kept_seconds double precision) RETURNS boolean
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.ledger_add_incoming(seconds bigint, queue_id text, ip inet, envelope_sender text, header_from text, message_id text, subject text, reason text, status text, dmarc_dkim text, dmarc_spf text, dmarc_dispo text, dmarc_reason text, OUT message_ref bigint) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO ledger_messages (received_at, queue_id, ip, envelope_sender, header_from, message_id, subject,
                                 reason, status, dmarc_dkim, dmarc_spf, dmarc_dispo, dmarc_reason)
    VALUES (to_timestamp(seconds), queue_id, ip, envelope_sender, header_from, message_id, subject,
            reason, status, dmarc_dkim, dmarc_spf, dmarc_dispo, dmarc_reason)
    RETURNING id INTO message_ref;
END $$;
CREATE FUNCTION public.ledger_add_outgoing(seconds bigint, queue_id text, ip inet, envelope_sender text, header_from text, message_id text, subject text, reason text, local_part text, domain text, login text, rcpt_count integer, OUT user_ref bigint, OUT message_ref bigint) RETURNS record
    LANGUAGE plpgsql
    AS $$
DECLARE
    who CONSTANT text := local_part || '@' || domain;
BEGIN
    SELECT id INTO user_ref FROM ledger_users WHERE name = who AND last_seen >= ledger_day(seconds);
    IF NOT FOUND THEN
        INSERT INTO ledger_users (name, last_seen) VALUES (who, ledger_day(seconds))
        ON CONFLICT (name) DO UPDATE SET last_seen = excluded.last_seen RETURNING id INTO user_ref;
    END IF;
    INSERT INTO ledger_messages (received_at, queue_id, ip, envelope_sender, header_from, message_id, subject,
                                 reason, user_ref, logged_in, rcpt_count)
    VALUES (to_timestamp(seconds), queue_id, ip, envelope_sender, header_from, message_id, subject,
            reason, user_ref, login IS NOT NULL, rcpt_count)
    RETURNING id INTO message_ref;
END $$;
CREATE FUNCTION public.ledger_check_user(who bigint, usual_limit integer) RETURNS text
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    RETURN (SELECT format('%s recipients in 24 hours; the limit is %s', sent.total, most)
            FROM ledger_users u, coalesce(u.recipient_limit, usual_limit) AS most,
                 LATERAL (SELECT sum(rcpt_count) AS total FROM ledger_messages m
                          WHERE most > 0 AND user_ref = u.id AND received_at > now() - interval '24 hours'
                            AND logged_in AND m.id > u.counted_after) AS sent
            WHERE u.id = who AND sent.total > most);
END $$;
CREATE FUNCTION public.ledger_day(seconds bigint) RETURNS date
    LANGUAGE sql IMMUTABLE
    AS $$ SELECT date '1970-01-01' + (seconds / 86400)::integer $$;
CREATE FUNCTION public.ledger_link(seconds bigint, message_ref bigint, domain_ref bigint, roles text, spf text DEFAULT NULL::text, dkim text DEFAULT NULL::text, dkim_selector text DEFAULT NULL::text, dkim_order integer DEFAULT NULL::integer, dkim_trans integer DEFAULT NULL::integer) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    INSERT INTO ledger_links
    VALUES (message_ref, domain_ref, to_timestamp(seconds), coalesce(string_to_array(roles, ','), '{}'),
            spf, dkim, dkim_selector, dkim_order, dkim_trans);
END $$;
CREATE FUNCTION public.ledger_note_domain(seconds bigint, domain text, level integer, rec text, rua text, OUT ref bigint) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    today CONSTANT date := ledger_day(seconds);
BEGIN
    SELECT id INTO ref FROM ledger_domains
    WHERE name = domain AND last_seen >= today AND (whitelisted < 0 OR whitelisted >= level);
    IF NOT FOUND THEN
        INSERT INTO ledger_domains AS d (name, whitelisted, last_seen) VALUES (domain, level, today)
        ON CONFLICT (name) DO UPDATE
        SET whitelisted = CASE WHEN d.whitelisted < 0 THEN d.whitelisted ELSE greatest(d.whitelisted, level) END,
            last_seen = greatest(d.last_seen, today)
        RETURNING id INTO ref;
    END IF;
    IF rua IS NOT NULL THEN
        PERFORM FROM ledger_policies WHERE day = today AND domain_ref = ref AND dmarc_rec = rec AND dmarc_rua = rua;
        IF NOT FOUND THEN
            INSERT INTO ledger_policies VALUES (today, ref, rec, rua)
            ON CONFLICT (day, domain_ref) DO UPDATE SET dmarc_rec = rec, dmarc_rua = rua;
        END IF;
    END IF;
END $$;
CREATE FUNCTION public.ledger_note_target(seconds bigint, domain text, complaint_flag integer) RETURNS bigint
    LANGUAGE sql
    AS $$ SELECT ledger_note_domain(seconds, domain, CASE complaint_flag WHEN 0 THEN 2 ELSE 0 END, NULL, NULL) $$;
CREATE FUNCTION public.ledger_report_rows(ref bigint, period_start bigint, period_end bigint) RETURNS TABLE(ip inet, messages bigint, dispo text, dkim text, spf text, reason text, author text, mail_from text, mail_from_result text, helo text, helo_result text, s text[])
    LANGUAGE sql STABLE
    AS $$
    SELECT m.ip, count(*), m.dmarc_dispo, m.dmarc_dkim, m.dmarc_spf, m.dmarc_reason, parts.*
    FROM (SELECT DISTINCT message_ref FROM ledger_links
          WHERE domain_ref = ref AND 'dmarc' = ANY (roles)
            AND received_at >= to_timestamp(period_start) AND received_at < to_timestamp(period_end)) AS chosen
    -- OFFSET 0 keeps this a lookup: a scan of all messages for each domain would take quadratic time.
    CROSS JOIN LATERAL (SELECT * FROM ledger_messages WHERE id = chosen.message_ref OFFSET 0) AS m
    CROSS JOIN LATERAL (
        SELECT min(name) FILTER (WHERE 'author' = ANY (roles)) AS author,
               min(name) FILTER (WHERE 'spf' = ANY (roles)) AS mail_from,
               min(l.spf) FILTER (WHERE 'spf' = ANY (roles)) AS mail_from_result,
               min(name) FILTER (WHERE 'spf_helo' = ANY (roles)) AS helo,
               min(l.spf) FILTER (WHERE 'spf_helo' = ANY (roles)) AS helo_result,
               string_to_array(string_agg(format('%s %s %s %s', name, dkim_selector, l.dkim, dkim_trans), ' '
                                          ORDER BY dkim_order) FILTER (WHERE dkim_order > 0), ' ') AS s
        FROM ledger_links l, LATERAL (SELECT name FROM ledger_domains WHERE id = l.domain_ref OFFSET 0) AS d
        WHERE l.message_ref = m.id
    ) AS parts
    GROUP BY 1, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12
$$;
CREATE PROCEDURE public.log_changes_of(IN name text, IN topic text, IN key text)
    LANGUAGE plpgsql
    AS $_$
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
END $_$;
CREATE FUNCTION public.log_greylist_deletes() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO '$user', 'public', 'pg_temp'
    AS $$
BEGIN
    INSERT INTO change_log (topic, key)
    SELECT 'greylist', CASE WHEN count(*) <= 1000 THEN string_agg('x' || key, ' ') END
    FROM (SELECT key FROM old_rows LIMIT 1001) AS gone HAVING count(*) > 0;
    NOTIFY postconfirm;
    RETURN NULL;
END $$;
CREATE FUNCTION public.log_keyed_changes() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO '$user', 'public', 'pg_temp'
    AS $$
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
CREATE FUNCTION public.log_sender_changes() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO '$user', 'public', 'pg_temp'
    AS $$
DECLARE
    most CONSTANT integer := 5000;
    changed text[] := '{}';
BEGIN
    -- A pattern shows as NULL.
    IF TG_OP <> 'DELETE' THEN
        changed := ARRAY(SELECT CASE WHEN type = 'P' THEN NULL ELSE sender::text END
                         FROM new_rows WHERE is_settled(action) LIMIT most + 1);
    END IF;
    IF TG_OP <> 'INSERT' THEN
        changed := changed || ARRAY(SELECT CASE WHEN type = 'P' THEN NULL ELSE sender::text END
                                    FROM old_rows WHERE is_settled(action) LIMIT most + 1);
    END IF;
    IF cardinality(changed) = 0 THEN
        RETURN NULL;
    ELSIF cardinality(changed) > most THEN
        INSERT INTO change_log (topic) VALUES ('senders');
    ELSE
        INSERT INTO change_log (topic, key)
        SELECT DISTINCT CASE WHEN sender IS NULL THEN 'sender_patterns' ELSE 'senders' END, sender
        FROM unnest(changed) AS sender;
    END IF;
    NOTIFY postconfirm;
    RETURN NULL;
END $$;
CREATE FUNCTION public.log_table_change() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO '$user', 'public', 'pg_temp'
    AS $$
BEGIN
    INSERT INTO change_log (topic) VALUES (TG_ARGV[0]);
    NOTIFY postconfirm;
    RETURN NULL;
END $$;
CREATE FUNCTION public.merge_greylist(keys bigint[], first_seens bigint[], last_passeds bigint[], pass_counts bigint[], clients text[], senders text[], recipients text[], networks text[] DEFAULT '{}'::text[], micros bigint[] DEFAULT '{}'::bigint[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM set_config('postconfirm.own_greylist_write', 'on', true);
    WITH merged AS (
        INSERT INTO greylist AS g
        SELECT k, to_timestamp(nullif(f, 0)), to_timestamp(nullif(l, 0)), p, nullif(c, ''), nullif(s, ''), nullif(r, ''),
               nullif(n, ''), m
        FROM unnest(keys, first_seens, last_passeds, pass_counts, clients, senders, recipients, networks, micros)
            AS news (k, f, l, p, c, s, r, n, m)
        ON CONFLICT (key) DO UPDATE SET
            first_seen = greatest(g.first_seen, excluded.first_seen),
            first_seen_micros = CASE WHEN excluded.first_seen > g.first_seen
                                     THEN excluded.first_seen_micros ELSE g.first_seen_micros END,
            last_passed = greatest(g.last_passed, excluded.last_passed),
            network = coalesce(excluded.network, g.network),
            passes = CASE WHEN (seconds_or_zero(g.last_passed), g.passes)
                             > (seconds_or_zero(excluded.last_passed), excluded.passes)
                          THEN g.passes ELSE excluded.passes END
        RETURNING concat_ws(',', key, seconds_or_zero(first_seen), seconds_or_zero(last_passed), passes) AS entry
    )
    INSERT INTO change_log (topic, key) SELECT 'greylist', string_agg(entry, ' ') FROM merged HAVING count(*) > 0;
END $$;
CREATE FUNCTION public.queue_challenge(who text, given_sender text, challenged_as text, sender_domain text, by_way_of text, new_ref text, repeats boolean, mta_id text, challenge_from text, challenge bytea, template_hash text, verified boolean, makes_pending boolean) RETURNS void
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.queue_releases(ids bigint[], imported_ids bigint[]) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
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
CREATE FUNCTION public.seconds_or_zero(moment timestamp with time zone) RETURNS bigint
    LANGUAGE sql STABLE
    AS $$ SELECT coalesce(date_part('epoch', moment)::bigint, 0) $$;
CREATE FUNCTION public.sender_identity(address text) RETURNS text
    LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE
    AS $_$
DECLARE
    folded text := lower(address COLLATE "C");
BEGIN
    IF octet_length(folded) = length(folded) AND strpos(folded, '=') = 0 THEN
        RETURN folded;
    END IF;
    DECLARE
        tag CONSTANT text := '(?:[0-9]{3}[0-9a-z]*|[0-9a-f]{10})';
        is_unicode CONSTANT boolean := octet_length(folded) > length(folded) AND getdatabaseencoding() = 'UTF8';
        name text;
        domain text;
        shorter text;
        label text;
        labels text[];
    BEGIN
        IF is_unicode THEN
            -- Latin, Greek, Cyrillic and Armenian capitals: first, last, step, and the distance to the small letter.
            SELECT translate(normalize(folded), string_agg(chr(capital), ''), string_agg(chr(capital + shift), ''))
            INTO folded
            FROM (VALUES (192, 214, 1, 32), (216, 222, 1, 32), (256, 302, 2, 1), (313, 327, 2, 1), (330, 374, 2, 1),
                         (377, 381, 2, 1), (416, 416, 1, 1), (431, 431, 1, 1), (536, 538, 2, 1), (902, 902, 1, 38),
                         (904, 906, 1, 37), (908, 908, 1, 64), (910, 911, 1, 63), (913, 929, 1, 32), (931, 939, 1, 32),
                         (1024, 1039, 1, 80), (1040, 1071, 1, 32), (1162, 1214, 2, 1), (1329, 1366, 1, 48),
                         (7680, 7828, 2, 1), (7840, 7934, 2, 1)) AS alphabet (low, high, step, shift),
                 generate_series(low, high, step) AS capital;
        END IF;
        domain := substring(folded FROM '@([^@"]+)$');
        IF domain IS NULL THEN
            RETURN folded;
        END IF;
        name := left(folded, -length(domain) - 1);
        LOOP
            shorter := CASE
                WHEN name ~ '.\+prvs=[^=]*$' THEN regexp_replace(name, '\+prvs=[^=]*$', '')
                WHEN name ~ ('^prvs=.+=' || tag || '$') AND name !~ ('^prvs=' || tag || '=')
                    THEN regexp_replace(name, '^prvs=(.+)=[^=]+$', '\1')
                ELSE regexp_replace(name, '^(?:(?:prvs|msprvs1)=[^=]*=|btv1==[^=]*==)(.+)$', '\1') END;
            EXIT WHEN shorter = name;
            name := shorter;
        END LOOP;
        name := CASE
            WHEN name ~ '^srs0[=+-]([^=]*=){3}' THEN regexp_replace(name, '^srs0.[^=]*=[^=]*=', 'srs0=hhhh=tt=')
            WHEN name ~ '^srs1[=+-]([^=]*=){2}[=+-]([^=]*=){3}'
                THEN regexp_replace(name, '^srs1.[^=]*=([^=]*)=.[^=]*=[^=]*=', 'srs1=hhhh=\1==hhhh=tt=')
            ELSE regexp_replace(name, '\+srs=[^=]*=[^=]*=([^=]*=)', '+srs=hhhh=tt=\1') END;
        IF NOT is_unicode OR octet_length(domain) = length(domain) OR length(domain) > 253 THEN
            RETURN name || '@' || domain;
        END IF;
        FOREACH label IN ARRAY string_to_array(replace(normalize(domain, NFKC), chr(12290), '.'), '.') LOOP
            -- Punycode, as in RFC 3492 section 6.3.
            DECLARE
                points integer[] := ARRAY(SELECT ascii(letter) FROM unnest(string_to_array(label, NULL)) AS letter);
                encoded text := regexp_replace(label, '[^\x01-\x7f]', '', 'g');
                basic CONSTANT integer := length(encoded);
                done integer := basic;
                previous integer := 128;
                bias integer := 72;
                delta bigint := 0;
                current integer;
                point integer;
                rest bigint;
                place integer;
                threshold integer;
            BEGIN
                IF basic < length(label) THEN
                    encoded := 'xn--' || encoded || CASE WHEN basic > 0 THEN '-' ELSE '' END;
                END IF;
                FOREACH current IN ARRAY ARRAY(SELECT DISTINCT p FROM unnest(points) AS p WHERE p > 127 ORDER BY p) LOOP
                    delta := delta + (current - previous)::bigint * (done + 1);
                    FOREACH point IN ARRAY points LOOP
                        delta := delta + (point < current)::integer;
                        CONTINUE WHEN point <> current;
                        rest := delta;
                        place := 36;
                        LOOP
                            threshold := least(greatest(place - bias, 1), 26);
                            encoded := encoded || substr('abcdefghijklmnopqrstuvwxyz0123456789',
                                1 + least(rest, threshold + (greatest(rest - threshold, 0)) % (36 - threshold))::integer, 1);
                            EXIT WHEN rest < threshold;
                            rest := (rest - threshold) / (36 - threshold);
                            place := place + 36;
                        END LOOP;
                        delta := delta / CASE WHEN done = basic THEN 700 ELSE 2 END;
                        done := done + 1;
                        delta := delta + delta / done;
                        place := 0;
                        WHILE delta > 455 LOOP
                            delta := delta / 35;
                            place := place + 36;
                        END LOOP;
                        bias := place + 36 * delta / (delta + 38);
                        delta := 0;
                    END LOOP;
                    delta := delta + 1;
                    previous := current + 1;
                END LOOP;
                labels := labels || encoded;
            END;
        END LOOP;
        RETURN name || '@' || array_to_string(labels, '.');
    END;
END $_$;
CREATE FUNCTION public.sender_lock(who text) RETURNS bigint
    LANGUAGE sql IMMUTABLE
    AS $$ SELECT hashtextextended(who, 1999) $$;
CREATE FUNCTION public.sender_rows(identity text) RETURNS TABLE(origin text, sender text, action text, source text, ref text)
    LANGUAGE plpgsql STABLE ROWS 1
    AS $$
DECLARE
    -- An argument brings its column's collation along, and with another one the indexes are of no use.
    who text COLLATE "default" := identity;
BEGIN
    RETURN QUERY
    SELECT 'senders', s.sender::text, s.action::text, s.source::text, s.ref::text
    FROM senders s WHERE sender_identity(s.sender) = who AND s.type IS DISTINCT FROM 'P'
    UNION ALL
    SELECT 'senders_static', s.sender, s.action, s.source, s.ref
    FROM senders_static s WHERE sender_identity(s.sender) = who AND s.type IS DISTINCT FROM 'P'
    UNION ALL
    SELECT 'never_allow', n.email, NULL, n.reason, NULL FROM never_allow n WHERE sender_identity(n.email) = who;
END $$;
CREATE FUNCTION public.sender_rules(identity text) RETURNS TABLE(origin text, sender text, action text, source text, ref text)
    LANGUAGE sql STABLE ROWS 1
    AS $$
    SELECT * FROM sender_rows(identity)
    UNION ALL
    SELECT * FROM sender_rows(untagged(identity)) WHERE untagged(identity) <> identity
$$;
CREATE FUNCTION public.split_held(held bigint, chosen text[]) RETURNS bigint
    LANGUAGE plpgsql
    AS $$
DECLARE
    copy stash;
    other_recipients text;
    other_mailboxes text[];
BEGIN
    SELECT * INTO copy FROM stash WHERE id = held AND state <> 'releasing' AND mailboxes && chosen FOR UPDATE;
    IF NOT FOUND OR copy.mailboxes <@ chosen THEN
        RETURN copy.id;
    END IF;
    SELECT json_agg(typed) FILTER (WHERE mailbox = ANY (chosen)), array_agg(mailbox) FILTER (WHERE mailbox = ANY (chosen)),
           json_agg(typed) FILTER (WHERE mailbox <> ALL (chosen)), array_agg(mailbox) FILTER (WHERE mailbox <> ALL (chosen))
    INTO copy.recipients, copy.mailboxes, other_recipients, other_mailboxes
    FROM unnest(string_list(copy.recipients), copy.mailboxes) AS pair (typed, mailbox);
    UPDATE stash SET recipients = other_recipients, mailboxes = other_mailboxes WHERE id = held;
    copy.id := nextval(pg_get_serial_sequence('stash', 'id'));
    INSERT INTO stash SELECT copy.*;
    RETURN copy.id;
END $$;
CREATE FUNCTION public.string_list(list text) RETURNS text[]
    LANGUAGE plpgsql IMMUTABLE STRICT
    AS $_$
BEGIN
    IF list ~ '^\["[^"\\]*"\]$' THEN
        RETURN ARRAY[substr(list, 3, length(list) - 4)];
    END IF;
    BEGIN
        RETURN ARRAY(SELECT json_array_elements_text(list::json));
    EXCEPTION WHEN data_exception THEN
        RETURN ARRAY[btrim(list, '"')];
    END;
END $_$;
CREATE FUNCTION public.told_at(held bigint, whose text, arrived timestamp with time zone) RETURNS timestamp with time zone
    LANGUAGE plpgsql STABLE
    AS $$
BEGIN
    -- An id can come again after TRUNCATE, and an older digest is then about another message.
    RETURN (SELECT min((SELECT sent FROM digests WHERE ref = e.digest AND sent >= arrived))
            FROM digest_entries e WHERE stash_id = held AND mailbox = whose COLLATE "C");
END $$;
CREATE FUNCTION public.unasked_since(held_under text, why text, by_way_of text, arrived timestamp with time zone, kept_seconds double precision) RETURNS timestamp with time zone
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    kept CONSTANT interval := kept_seconds * interval '1 s';
    who text COLLATE "C";
BEGIN
    IF why NOT IN ('unconfirmed', 'new_route') THEN
        RETURN arrived;
    END IF;
    who := sender_identity(held_under);
    RETURN (SELECT CASE WHEN bool_or(failure IS NULL AND created <= arrived + kept AND coalesce(sent, now()) >= arrived - kept)
                             OR count(*) = 0 AND why = 'unconfirmed' THEN NULL
                        ELSE greatest(arrived, max(failed)) END
            FROM challenge_refs
            WHERE identity = who AND route IS NOT DISTINCT FROM CASE WHEN why = 'new_route' THEN by_way_of END);
END $$;
CREATE FUNCTION public.untagged(identity text) RETURNS text
    LANGUAGE sql IMMUTABLE PARALLEL SAFE
    AS $_$
    SELECT CASE WHEN strpos(identity, '+') = 0 OR strpos(identity, '=hhhh=tt=') > 0 THEN identity
                ELSE regexp_replace(identity, '^([^+"@]+)\+.*(@[^@"]+)$', '\1\2') END
$_$;
CREATE FUNCTION public.vouched_at(identity text, route text) RETURNS timestamp with time zone
    LANGUAGE plpgsql STABLE
    AS $$
DECLARE
    who text COLLATE "default" := identity;
BEGIN
    RETURN (SELECT min(created) FROM sender_routes
            WHERE sender_identity(sender) IN (who, untagged(who)) AND lower(domain) = route);
END $$;
CREATE TABLE public.challenge_refs (
    ref text NOT NULL COLLATE pg_catalog."C",
    identity text NOT NULL COLLATE pg_catalog."C",
    sender text NOT NULL,
    recipient text NOT NULL,
    domain text NOT NULL COLLATE pg_catalog."C",
    is_repeat boolean NOT NULL,
    created timestamp with time zone DEFAULT now() NOT NULL,
    sent timestamp with time zone,
    route text,
    queue_id text,
    template text,
    failure text,
    failed timestamp with time zone,
    error text
);
COMMENT ON COLUMN public.challenge_refs.sent IS 'When the relay took or refused it; either counts towards the rates';
COMMENT ON COLUMN public.challenge_refs.route IS 'Set when an accepted sender is asked about mail by way of this domain';
COMMENT ON COLUMN public.challenge_refs.failure IS 'refused, given_up or withdrawn';
CREATE TABLE public.challenges (
    challenge character varying(255) NOT NULL,
    action_to_take character varying(16),
    source character varying(64),
    challenge_type character(1)
);
CREATE TABLE public.change_log (
    xid xid8 DEFAULT pg_current_xact_id() NOT NULL,
    topic text NOT NULL,
    key text
);
ALTER TABLE ONLY public.change_log REPLICA IDENTITY FULL;
COMMENT ON COLUMN public.change_log.key IS 'NULL when anything under the topic may have changed';
CREATE TABLE public.config (
    name character varying(255) NOT NULL,
    value character varying(255)
);
CREATE TABLE public.confirmations (
    identity text NOT NULL COLLATE pg_catalog."C",
    sender text NOT NULL,
    way text NOT NULL,
    recipient text,
    route text,
    ref text,
    template text,
    created timestamp with time zone DEFAULT now() NOT NULL,
    is_enrolled boolean DEFAULT false NOT NULL
);
ALTER TABLE ONLY public.confirmations REPLICA IDENTITY FULL;
COMMENT ON COLUMN public.confirmations.is_enrolled IS 'A daemon has added the sender to each confirmed_list';
CREATE TABLE public.digest_entries (
    stash_id bigint NOT NULL,
    mailbox text NOT NULL COLLATE pg_catalog."C",
    digest text NOT NULL COLLATE pg_catalog."C",
    is_listed boolean DEFAULT false NOT NULL,
    action text
);
COMMENT ON COLUMN public.digest_entries.is_listed IS 'False when the digest only counted the message';
CREATE TABLE public.digests (
    ref text NOT NULL COLLATE pg_catalog."C",
    owner text NOT NULL,
    created timestamp with time zone DEFAULT now() NOT NULL,
    sent timestamp with time zone
);
CREATE TABLE public.domain_user (
    user_id integer NOT NULL,
    domain_id integer NOT NULL
);
CREATE TABLE public.domains (
    id integer NOT NULL,
    name character varying(255) NOT NULL,
    greylist boolean DEFAULT false NOT NULL,
    check_spf boolean DEFAULT false NOT NULL
);
ALTER TABLE public.domains ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME public.domains_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.email_user (
    user_id integer NOT NULL,
    email_id integer NOT NULL
);
CREATE TABLE public.emails (
    id integer NOT NULL,
    name character varying(255) NOT NULL
);
ALTER TABLE public.emails ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME public.emails_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.greylist (
    key bigint NOT NULL,
    first_seen timestamp with time zone,
    last_passed timestamp with time zone,
    passes integer DEFAULT 0 NOT NULL,
    client text,
    sender text,
    recipient text,
    network text,
    first_seen_micros integer
)
WITH (fillfactor='90');
COMMENT ON COLUMN public.greylist.key IS 'The first 64 bits of a SHA-256 of the last three columns, which may be withheld';
COMMENT ON COLUMN public.greylist.network IS 'Where the mail came from, when client is a domain that passed SPF';
CREATE TABLE public.stash (
    id bigint NOT NULL,
    created timestamp with time zone DEFAULT now(),
    sender character varying(255),
    recipients text,
    message text,
    content bytea,
    envelope_sender text,
    smtputf8 boolean DEFAULT false NOT NULL,
    trace text,
    queue_id text,
    subject text,
    reason text DEFAULT 'unconfirmed'::text NOT NULL,
    state text DEFAULT 'held'::text NOT NULL,
    error text,
    other_sender text,
    route text,
    message_id text,
    facts text,
    dsn text,
    replies text,
    mailboxes text[] COLLATE pg_catalog."C"
)
WITH (toast_tuple_target='8160');
ALTER TABLE ONLY public.stash ALTER COLUMN content SET STORAGE EXTERNAL;
COMMENT ON COLUMN public.stash.other_sender IS 'The identity of the envelope sender, when sender is the author';
COMMENT ON COLUMN public.stash.facts IS 'JSON: what was known when the message was held';
COMMENT ON COLUMN public.stash.dsn IS 'JSON: the DSN parameters of each recipient, and of the sender under the empty key';
COMMENT ON COLUMN public.stash.replies IS 'JSON: the last reply for each recipient who has not had the message';
COMMENT ON COLUMN public.stash.mailboxes IS 'The address that each of recipients stands for. Where NULL, digest fills it in';
CREATE TABLE public.stash_static (
    id bigint NOT NULL,
    created timestamp with time zone DEFAULT now(),
    sender character varying(255),
    recipients text,
    message text,
    content bytea,
    subject text,
    file_name text
);
CREATE VIEW public.held_mail AS
 SELECT stash.id,
    false AS imported,
    stash.created,
    stash.sender,
    COALESCE(stash.envelope_sender, (stash.sender)::text) AS envelope_sender,
    stash.recipients,
    stash.reason,
    stash.state,
    stash.error,
    stash.queue_id,
    stash.subject,
    stash.content,
    stash.message,
    stash.other_sender,
    stash.route,
    stash.message_id,
    stash.facts,
    stash.replies
   FROM public.stash
UNION ALL
 SELECT stash_static.id,
    true AS imported,
    stash_static.created,
    stash_static.sender,
    stash_static.sender AS envelope_sender,
    stash_static.recipients,
    'unconfirmed'::text AS reason,
    'held'::text AS state,
    NULL::text AS error,
    NULL::text AS queue_id,
    stash_static.subject,
    stash_static.content,
    stash_static.message,
    NULL::text AS other_sender,
    NULL::text AS route,
    NULL::text AS message_id,
    NULL::text AS facts,
    NULL::text AS replies
   FROM public.stash_static;
CREATE TABLE public.imported_files (
    name text NOT NULL
);
CREATE TABLE public.ledger_blocked_users (
    name text NOT NULL,
    reason text,
    created timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.ledger_domains (
    id bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    whitelisted integer DEFAULT 0 NOT NULL,
    add_dmarc integer DEFAULT 0 NOT NULL,
    last_seen date
);
ALTER TABLE public.ledger_domains ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.ledger_domains_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.ledger_links (
    message_ref bigint NOT NULL,
    domain_ref bigint NOT NULL,
    received_at timestamp with time zone NOT NULL,
    roles text[] NOT NULL,
    spf text,
    dkim text,
    dkim_selector text,
    dkim_order integer,
    dkim_trans integer
);
ALTER TABLE ONLY public.ledger_links REPLICA IDENTITY FULL;
CREATE TABLE public.ledger_messages (
    id bigint NOT NULL,
    received_at timestamp with time zone NOT NULL,
    queue_id text,
    ip inet,
    envelope_sender text,
    header_from text,
    message_id text,
    subject text,
    reason text,
    status text,
    dmarc_dkim text,
    dmarc_spf text,
    dmarc_dispo text,
    dmarc_reason text,
    user_ref bigint,
    logged_in boolean,
    rcpt_count integer
);
ALTER TABLE public.ledger_messages ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.ledger_messages_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.ledger_policies (
    day date NOT NULL,
    domain_ref bigint NOT NULL,
    dmarc_rec text,
    dmarc_rua text NOT NULL,
    reported boolean DEFAULT false NOT NULL
);
CREATE TABLE public.ledger_report_exclusions (
    address text NOT NULL
);
CREATE TABLE public.ledger_sent_reports (
    day date NOT NULL,
    domain text NOT NULL COLLATE pg_catalog."C",
    created timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.ledger_users (
    id bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    recipient_limit integer,
    counted_after bigint DEFAULT 0 NOT NULL,
    last_seen date
);
COMMENT ON COLUMN public.ledger_users.recipient_limit IS 'In 24 hours; NULL for ledger.recipient_limit, and 0 for none';
COMMENT ON COLUMN public.ledger_users.counted_after IS 'The last message before the user was unblocked';
ALTER TABLE public.ledger_users ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.ledger_users_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.list_sources (
    source text NOT NULL,
    read timestamp with time zone NOT NULL
);
COMMENT ON COLUMN public.list_sources.read IS 'When the last reading began that was stored';
CREATE TABLE public.muted_senders (
    identity text NOT NULL COLLATE pg_catalog."C",
    until timestamp with time zone NOT NULL
);
CREATE TABLE public.never_allow (
    email character varying(255) NOT NULL,
    reason character varying(255),
    created timestamp with time zone DEFAULT now()
);
CREATE TABLE public.outbox (
    id bigint NOT NULL,
    kind text NOT NULL,
    stash_id bigint,
    ref text,
    queue_id text,
    sender text,
    recipients text,
    message bytea,
    created timestamp with time zone DEFAULT now() NOT NULL,
    next_attempt timestamp with time zone DEFAULT now(),
    attempts integer DEFAULT 0 NOT NULL,
    error text,
    lane text COLLATE pg_catalog."C",
    is_verified boolean DEFAULT false NOT NULL,
    has_turn boolean DEFAULT false NOT NULL,
    is_put_off_by_recipient boolean DEFAULT false NOT NULL,
    unknown_outcomes integer DEFAULT 0 NOT NULL
)
WITH (toast_tuple_target='8160');
COMMENT ON COLUMN public.outbox.next_attempt IS 'NULL once the relay has refused the mail for good';
COMMENT ON COLUMN public.outbox.lane IS 'The sender of a release. Only the first row of a lane may be sent';
COMMENT ON COLUMN public.outbox.has_turn IS 'The rates have let this challenge go, and count it until it is settled';
ALTER TABLE public.outbox ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.outbox_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.quota_charges (
    charged timestamp with time zone NOT NULL,
    message bigint,
    units bigint NOT NULL,
    user_id integer NOT NULL,
    accepted boolean NOT NULL,
    recipient text NOT NULL
);
ALTER TABLE ONLY public.quota_charges REPLICA IDENTITY FULL;
COMMENT ON COLUMN public.quota_charges.message IS 'A hash of the MTA''s instance attribute';
COMMENT ON COLUMN public.quota_charges.recipient IS 'Empty in a charge for a whole message';
CREATE TABLE public.quota_user (
    user_id integer NOT NULL,
    quota_id integer NOT NULL
);
CREATE TABLE public.quotas (
    id integer NOT NULL,
    name character varying(255) NOT NULL,
    quota integer NOT NULL
);
ALTER TABLE public.quotas ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME public.quotas_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.recipient_owners (
    recipient text NOT NULL,
    owner text NOT NULL,
    type text DEFAULT 'E'::text NOT NULL,
    source text DEFAULT ''::text NOT NULL
);
CREATE TABLE public.scoped_rules (
    recipient text NOT NULL,
    sender text NOT NULL,
    action text NOT NULL,
    route text DEFAULT ''::text NOT NULL,
    type text DEFAULT 'E'::text NOT NULL,
    source text,
    updated timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.sender_routes (
    sender text NOT NULL,
    domain text NOT NULL,
    source text,
    created timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.senders (
    sender character varying(255) NOT NULL,
    action character varying(16),
    ref character varying(255),
    source character varying(64),
    type character(1),
    created timestamp with time zone DEFAULT now(),
    updated timestamp with time zone DEFAULT now()
);
CREATE TABLE public.senders_static (
    sender character varying(255) NOT NULL,
    action character varying(16),
    ref character varying(255),
    source character varying(64),
    type character(1),
    created timestamp with time zone DEFAULT now(),
    updated timestamp with time zone DEFAULT now()
);
CREATE TABLE public.sent_ids (
    hash text NOT NULL COLLATE pg_catalog."C",
    created timestamp with time zone DEFAULT now() NOT NULL
);
CREATE TABLE public.shared_members (
    sender text NOT NULL,
    source text NOT NULL
);
CREATE SEQUENCE public.stash_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.stash_id_seq OWNED BY public.stash.id;
CREATE UNLOGGED TABLE public.stash_pieces (
    "position" bigint NOT NULL,
    bytes bytea NOT NULL
);
ALTER TABLE ONLY public.stash_pieces ALTER COLUMN bytes SET STORAGE EXTERNAL;
ALTER TABLE public.stash_pieces ALTER COLUMN "position" ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME public.stash_pieces_position_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE SEQUENCE public.stash_static_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1;
ALTER SEQUENCE public.stash_static_id_seq OWNED BY public.stash_static.id;
CREATE TABLE public.users (
    id integer NOT NULL,
    name character varying(255) NOT NULL
);
ALTER TABLE public.users ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME public.users_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
ALTER TABLE ONLY public.stash ALTER COLUMN id SET DEFAULT nextval('public.stash_id_seq'::regclass);
ALTER TABLE ONLY public.stash_static ALTER COLUMN id SET DEFAULT nextval('public.stash_static_id_seq'::regclass);
INSERT INTO public.challenge_refs VALUES ('9mnmf85wwjnr', 'al@example.net', 'al@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:07.694734+00', '2026-12-20 10:08:07.716695+00', NULL, '4Q1', '2f1ba82ebc13734c2d1fbe1a1b760579d2e64d3effbe25f0d78486e2b1387c9e', NULL, NULL, NULL);
INSERT INTO public.challenge_refs VALUES ('2ghc7yabsiua', 'bea@example.net', 'prvs=0123abcdef=Bea@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:07.720417+00', '2026-12-20 10:08:07.734838+00', NULL, '4Q1', '2f1ba82ebc13734c2d1fbe1a1b760579d2e64d3effbe25f0d78486e2b1387c9e', NULL, NULL, NULL);
INSERT INTO public.challenge_refs VALUES ('wuehm8tm2k7u', 'gil@example.net', 'gil+prvs=0123abcdef@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:07.740609+00', '2026-12-20 10:08:07.753789+00', NULL, '4Q1', '2f1ba82ebc13734c2d1fbe1a1b760579d2e64d3effbe25f0d78486e2b1387c9e', NULL, NULL, NULL);
INSERT INTO public.challenge_refs VALUES ('2kzfaj99emqq', 'cy@xn--bcher-kva.example', 'cy@bücher.example', 'list@example.test', 'bücher.example', false, '2026-12-20 10:08:07.757825+00', '2026-12-20 10:08:07.764915+00', NULL, '4Q1', '2f1ba82ebc13734c2d1fbe1a1b760579d2e64d3effbe25f0d78486e2b1387c9e', NULL, NULL, NULL);
INSERT INTO public.challenge_refs VALUES ('zte48d7qn7nr', 'jörg@example.net', 'jörg@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:07.775346+00', '2026-12-20 10:08:07.782462+00', NULL, '4Q1', '2f1ba82ebc13734c2d1fbe1a1b760579d2e64d3effbe25f0d78486e2b1387c9e', NULL, NULL, NULL);
INSERT INTO public.challenge_refs VALUES ('jjbvb7uae6ck', 'srs0=hhhh=tt=example.com=di@fwd.example', 'SRS0=k3Fa=TQ=example.com=di@fwd.example', 'list@example.test', 'fwd.example', false, '2026-12-20 10:08:07.795236+00', '2026-12-20 10:08:07.805043+00', NULL, '4Q1', '2f1ba82ebc13734c2d1fbe1a1b760579d2e64d3effbe25f0d78486e2b1387c9e', NULL, NULL, NULL);
INSERT INTO public.challenge_refs VALUES ('3h7k7rd6pfjk', 'member@home.example', 'member@home.example', 'other@example.test', 'home.example', false, '2026-12-20 10:08:08.077448+00', '2026-12-20 10:08:08.113591+00', 'isp.example', '4Q1', 'e557ef14a8a29b3afb7c3524fbd95eb9da88469478e491b12f51d3ceab93a868', NULL, NULL, NULL);
INSERT INTO public.challenge_refs VALUES ('uviip49xenu5', 'author@home.example', 'author@home.example', 'list@example.test', 'home.example', false, '2026-12-20 10:08:08.122219+00', '2026-12-20 10:08:08.139098+00', NULL, '4Q1', '2f1ba82ebc13734c2d1fbe1a1b760579d2e64d3effbe25f0d78486e2b1387c9e', NULL, NULL, NULL);
INSERT INTO public.challenge_refs VALUES ('7qp4nfxviycy', 'partly@example.net', 'partly@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:08.872106+00', '2026-12-20 10:08:08.906242+00', NULL, '4Q1', '2f1ba82ebc13734c2d1fbe1a1b760579d2e64d3effbe25f0d78486e2b1387c9e', NULL, NULL, NULL);
INSERT INTO public.challenge_refs VALUES ('jciim3pr84d8', 'unsent@example.net', 'unsent@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:08.968142+00', NULL, NULL, '4Q1', '2f1ba82ebc13734c2d1fbe1a1b760579d2e64d3effbe25f0d78486e2b1387c9e', NULL, NULL, NULL);
INSERT INTO public.challenges VALUES ('list@example.test', 'challenge', 'test', 'E');
INSERT INTO public.challenges VALUES ('.*-request@.*', 'ignore', '(operator)', 'P');
INSERT INTO public.challenges VALUES ('other@example.test', 'challenge', '(operator)', 'E');
INSERT INTO public.change_log VALUES ('727', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('728', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('728', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('728', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('729', 'senders', 'ann@example.net');
INSERT INTO public.change_log VALUES ('729', 'senders', 'eve@xn--bcher-kva.example');
INSERT INTO public.change_log VALUES ('729', 'senders', 'srs0=hhhh=tt=example.com=fay@fwd.example');
INSERT INTO public.change_log VALUES ('730', 'senders', 'bad@example.net');
INSERT INTO public.change_log VALUES ('730', 'senders', 'eve@xn--bcher-kva.example');
INSERT INTO public.change_log VALUES ('731', 'sender_patterns', NULL);
INSERT INTO public.change_log VALUES ('732', 'never_allow', 'troll@xn--bcher-kva.example');
INSERT INTO public.change_log VALUES ('733', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('734', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('734', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('734', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('735', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('735', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('759', 'sender_patterns', NULL);
INSERT INTO public.change_log VALUES ('759', 'sender_patterns', NULL);
INSERT INTO public.change_log VALUES ('760', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('760', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('760', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('761', 'owners', 'list@example.test');
INSERT INTO public.change_log VALUES ('762', 'senders', 'member@home.example');
INSERT INTO public.change_log VALUES ('762', 'routes', 'member@home.example');
INSERT INTO public.change_log VALUES ('763', 'scoped_rules', 'member@home.example');
INSERT INTO public.change_log VALUES ('765', 'scoped_rules', 'member@home.example');
INSERT INTO public.change_log VALUES ('765', 'scoped_rules', 'member@home.example');
INSERT INTO public.change_log VALUES ('774', 'senders', 'confirmed@home.example');
INSERT INTO public.change_log VALUES ('776', 'senders', 'chosen@home.example');
INSERT INTO public.change_log VALUES ('787', 'senders', 'partly@example.net');
INSERT INTO public.config VALUES ('schema', '15');
INSERT INTO public.digest_entries VALUES (8, 'list@example.test', 'xz37vz7dqv46', true, NULL);
INSERT INTO public.digest_entries VALUES (9, 'list@example.test', 'xz37vz7dqv46', true, NULL);
INSERT INTO public.digest_entries VALUES (10, 'list@example.test', 'xz37vz7dqv46', true, NULL);
INSERT INTO public.digest_entries VALUES (11, 'list@example.test', 'xz37vz7dqv46', true, NULL);
INSERT INTO public.digest_entries VALUES (12, 'list@example.test', 'xz37vz7dqv46', true, NULL);
INSERT INTO public.digest_entries VALUES (16, 'list@example.test', 'xz37vz7dqv46', true, NULL);
INSERT INTO public.digest_entries VALUES (17, 'list@example.test', 'xz37vz7dqv46', true, NULL);
INSERT INTO public.digest_entries VALUES (13, 'other@example.test', 'vym4k97eif48', true, NULL);
INSERT INTO public.digests VALUES ('xz37vz7dqv46', 'chair@example.org', '2026-12-20 10:08:08.175331+00', '2026-12-20 10:08:08.277722+00');
INSERT INTO public.digests VALUES ('vym4k97eif48', 'review@example.test', '2026-12-20 10:08:08.190778+00', '2026-12-20 10:08:08.280156+00');
INSERT INTO public.domain_user VALUES (1, 1);
INSERT INTO public.domains VALUES (1, 'example.org', false, false);
INSERT INTO public.never_allow VALUES ('troll@xn--bcher-kva.example', NULL, '2026-12-20 10:08:07.601778+00');
INSERT INTO public.outbox OVERRIDING SYSTEM VALUE VALUES (13, 'release', 19, NULL, NULL, NULL, '["busy@example.test"]', NULL, '2026-12-20 10:08:08.932869+00', '2026-12-20 10:08:09.961377+00', 1, '550 no such list', 'partly@example.net', false, false, true, 0);
INSERT INTO public.outbox OVERRIDING SYSTEM VALUE VALUES (14, 'challenge', NULL, 'jciim3pr84d8', '4Q1', '', '["unsent@example.net"]', '\x46726f6d3a206c697374406578616d706c652e746573740d0a546f3a20756e73656e74406578616d706c652e6e65740d0a5375626a6563743a20436f6e6669726d3a206c697374406578616d706c652e746573743a6a6369696d337072383464383a5435506366466c382d4f304147426753612d456f4447314e6c4c5f43453346444234356734770d0a446174653a2053756e2c2032302044656320323032362031303a30383a3038202b303030300d0a4d6573736167652d49443a203c6a6369696d337072383464382e6368616c6c656e676540636f6e6669726d2e6578616d706c652e746573743e0d0a496e2d5265706c792d546f3a203c706f7374406578616d706c652e6e65743e0d0a5265666572656e6365733a203c706f7374406578616d706c652e6e65743e0d0a4175746f2d5375626d69747465643a206175746f2d7265706c6965640d0a582d4175746f2d526573706f6e73652d53757070726573733a20416c6c0d0a4d494d452d56657273696f6e3a20312e300d0a436f6e74656e742d547970653a20746578742f706c61696e3b20636861727365743d5554462d380d0a436f6e74656e742d5472616e736665722d456e636f64696e673a20376269740d0a0d0a48656c6c6f2c0d0a0d0a596f7572206d65737361676520746f206c697374406578616d706c652e7465737420686173206e6f74206265656e2064656c697665726564207965742e0d0a0d0a202020205375626a6563743a2048656c6c6f0d0a0d0a546f206b656570206f7574207370616d2c2077652061736b2070656f706c652077686f20777269746520666f72207468652066697273742074696d6520746f20636f6e6669726d0d0a746861742074686569722061646472657373206973207265616c2e20546f20636f6e6669726d2c207265706c7920746f2074686973206d65737361676520616e64206c656176650d0a746865207375626a6563742061732069742069732e20546865207265706c79206d617920626520656d7074792e0d0a5765206b65657020796f7572206d65737361676520756e74696c20323032362d31322d32312031303a3038205554432e0d0a0d0a596f7572206d657373616765206973207468656e2064656c6976657265642c20616e64206c61746572206d61696c2066726f6d20756e73656e74406578616d706c652e6e65740d0a676f6573207374726169676874207468726f7567682e0d0a0d0a496620796f7520646964206e6f742073656e642069742c20736f6d656f6e6520656c7365207573656420796f757220616464726573732e20446f206e6f7468696e672c20616e640d0a746865206d6573736167652077696c6c2062652064656c657465642e0d0a', '2026-12-20 10:08:08.968142+00', '2026-12-20 10:08:08.968142+00', 0, NULL, NULL, false, true, false, 0);
INSERT INTO public.quota_user VALUES (1, 1);
INSERT INTO public.quotas VALUES (1, 'small', 10);
INSERT INTO public.recipient_owners VALUES ('list@example.test', 'chair@example.org', 'E', '(operator)');
INSERT INTO public.scoped_rules VALUES ('list@example.test', 'member@home.example', 'discard', '', 'E', '(operator)', '2026-12-20 10:08:07.996368+00');
INSERT INTO public.sender_routes VALUES ('member@home.example', 'work.example', '(operator)', '2026-12-20 10:08:07.900848+00');
INSERT INTO public.senders VALUES ('ann@example.net', 'accept', NULL, '(operator)', 'E', '2026-12-20 10:08:07.530776+00', '2026-12-20 10:08:07.530776+00');
INSERT INTO public.senders VALUES ('srs0=hhhh=tt=example.com=fay@fwd.example', 'accept', NULL, '(operator)', 'E', '2026-12-20 10:08:07.530776+00', '2026-12-20 10:08:07.530776+00');
INSERT INTO public.senders VALUES ('bad@example.net', 'reject', NULL, '(operator)', 'E', '2026-12-20 10:08:07.559235+00', '2026-12-20 10:08:07.559235+00');
INSERT INTO public.senders VALUES ('eve@xn--bcher-kva.example', 'reject', NULL, '(operator)', 'E', '2026-12-20 10:08:07.530776+00', '2026-12-20 10:08:07.559235+00');
INSERT INTO public.senders VALUES ('.*@spam\.example', 'discard', NULL, '(operator)', 'P', '2026-12-20 10:08:07.579495+00', '2026-12-20 10:08:07.579495+00');
INSERT INTO public.senders VALUES ('al@example.net', 'confirm', '["9mnmf85wwjnr"]', 'postconfirm', 'E', '2026-12-20 10:08:07.694734+00', '2026-12-20 10:08:07.694734+00');
INSERT INTO public.senders VALUES ('bea@example.net', 'confirm', '["2ghc7yabsiua"]', 'postconfirm', 'E', '2026-12-20 10:08:07.720417+00', '2026-12-20 10:08:07.720417+00');
INSERT INTO public.senders VALUES ('gil@example.net', 'confirm', '["wuehm8tm2k7u"]', 'postconfirm', 'E', '2026-12-20 10:08:07.740609+00', '2026-12-20 10:08:07.740609+00');
INSERT INTO public.senders VALUES ('cy@xn--bcher-kva.example', 'confirm', '["2kzfaj99emqq"]', 'postconfirm', 'E', '2026-12-20 10:08:07.757825+00', '2026-12-20 10:08:07.757825+00');
INSERT INTO public.senders VALUES ('jörg@example.net', 'confirm', '["zte48d7qn7nr"]', 'postconfirm', 'E', '2026-12-20 10:08:07.775346+00', '2026-12-20 10:08:07.775346+00');
INSERT INTO public.senders VALUES ('srs0=hhhh=tt=example.com=di@fwd.example', 'confirm', '["jjbvb7uae6ck"]', 'postconfirm', 'E', '2026-12-20 10:08:07.795236+00', '2026-12-20 10:08:07.795236+00');
INSERT INTO public.senders VALUES ('.*@robots\.example', 'accept', NULL, '(operator)', 'P', '2026-12-20 10:08:07.844801+00', '2026-12-20 10:08:07.844801+00');
INSERT INTO public.senders VALUES ('forged@home\.example', 'accept', NULL, '(operator)', 'P', '2026-12-20 10:08:07.844801+00', '2026-12-20 10:08:07.844801+00');
INSERT INTO public.senders VALUES ('member@home.example', 'accept', NULL, '(operator)', 'E', '2026-12-20 10:08:07.900848+00', '2026-12-20 10:08:07.900848+00');
INSERT INTO public.senders VALUES ('author@home.example', 'confirm', '["uviip49xenu5"]', 'postconfirm', 'E', '2026-12-20 10:08:08.122219+00', '2026-12-20 10:08:08.122219+00');
INSERT INTO public.senders VALUES ('confirmed@home.example', 'accept', NULL, 'postconfirm', NULL, '2026-12-20 10:08:08.145688+00', '2026-12-20 10:08:08.145688+00');
INSERT INTO public.senders VALUES ('chosen@home.example', 'accept', NULL, 'script', NULL, '2026-12-20 10:08:08.151685+00', '2026-12-20 10:08:08.151685+00');
INSERT INTO public.senders VALUES ('partly@example.net', 'accept', NULL, '(operator)', 'E', '2026-12-20 10:08:08.872106+00', '2026-12-20 10:08:08.932869+00');
INSERT INTO public.senders VALUES ('unsent@example.net', 'confirm', '["jciim3pr84d8"]', 'postconfirm', 'E', '2026-12-20 10:08:08.968142+00', '2026-12-20 10:08:08.968142+00');
INSERT INTO public.stash VALUES (1, '2026-12-20 10:08:07.694734+00', 'al@example.net', '["list@example.test"]', NULL, '\x46726f6d3a20616c406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20616c406578616d706c652e6e65740d0a', 'al@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","sender":"al@example.net"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (2, '2026-12-20 10:08:07.720417+00', 'bea@example.net', '["list@example.test"]', NULL, '\x46726f6d3a20707276733d303132336162636465663d426561406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20707276733d303132336162636465663d426561406578616d706c652e6e65740d0a', 'prvs=0123abcdef=Bea@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","sender":"prvs=0123abcdef=Bea@example.net"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (3, '2026-12-20 10:08:07.740609+00', 'gil@example.net', '["list@example.test"]', NULL, '\x46726f6d3a2067696c2b707276733d30313233616263646566406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d2067696c2b707276733d30313233616263646566406578616d706c652e6e65740d0a', 'gil+prvs=0123abcdef@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","sender":"gil+prvs=0123abcdef@example.net"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (4, '2026-12-20 10:08:07.757825+00', 'cy@xn--bcher-kva.example', '["list@example.test"]', NULL, '\x46726f6d3a2063794062c3bc636865722e6578616d706c650d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d2063794062c3bc636865722e6578616d706c650d0a', 'cy@bücher.example', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","sender":"cy@bücher.example"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (5, '2026-12-20 10:08:07.775346+00', 'jörg@example.net', '["list@example.test"]', NULL, '\x46726f6d3a206a6fcc887267406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d206a6fcc887267406578616d706c652e6e65740d0a', 'jörg@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","sender":"jörg@example.net"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (6, '2026-12-20 10:08:07.795236+00', 'srs0=hhhh=tt=example.com=di@fwd.example', '["list@example.test"]', NULL, '\x46726f6d3a20535253303d6b3346613d54513d6578616d706c652e636f6d3d6469406677642e6578616d706c650d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20535253303d6b3346613d54513d6578616d706c652e636f6d3d6469406677642e6578616d706c650d0a', 'SRS0=k3Fa=TQ=example.com=di@fwd.example', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","sender":"SRS0=k3Fa=TQ=example.com=di@fwd.example"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (7, '2026-12-20 10:08:07.81282+00', 'srs0=hhhh=tt=example.com=di@fwd.example', '["list@example.test"]', NULL, '\x46726f6d3a20535253303d5a7a39623d54523d6578616d706c652e636f6d3d6469406677642e6578616d706c650d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20535253303d5a7a39623d54523d6578616d706c652e636f6d3d6469406677642e6578616d706c650d0a', 'SRS0=Zz9b=TR=example.com=di@fwd.example', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","sender":"SRS0=Zz9b=TR=example.com=di@fwd.example"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (8, '2026-12-20 10:08:07.816326+00', 'news@example.net', '["list@example.test"]', NULL, '\x46726f6d3a206e657773406578616d706c652e6e65740d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a206e657773406578616d706c652e6e65740d0a507265636564656e63653a2062756c6b0d0a0d0a636166e92066726f6d206e657773406578616d706c652e6e65740d0a', 'news@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'news@example.net', 'automatic', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","marked_by":"Precedence","sender":"news@example.net"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (9, '2026-12-20 10:08:07.816958+00', 'accepted@robots.example', '["list@example.test"]', NULL, '\x46726f6d3a20616363657074656440726f626f74732e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a20616363657074656440726f626f74732e6578616d706c650d0a507265636564656e63653a2062756c6b0d0a0d0a636166e92066726f6d20616363657074656440726f626f74732e6578616d706c650d0a', 'accepted@robots.example', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'accepted@robots.example', 'automatic', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","marked_by":"Precedence","sender":"accepted@robots.example"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (10, '2026-12-20 10:08:07.834937+00', 'forged@home.example', '["list@example.test"]', NULL, '\x46726f6d3a20666f7267656440686f6d652e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a20666f726765640d0a0d0a636166e92066726f6d20666f7267656440686f6d652e6578616d706c650d0a', 'forged@home.example', false, 'Authentication-Results: mx.example.test;
	spf=fail smtp.mailfrom=home.example;
	dkim=none;
	dmarc=none header.from=home.example
Received: from client.example.net (client.example.net [203.0.113.9])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'forged', 'forged', 'held', NULL, NULL, NULL, '<post@example.net>', '{"checks":[{"detail":"home.example does not allow 203.0.113.9 to send its mail","domain":"home.example","method":"spf","result":"fail"},{"detail":"client.example.net has no SPF record","domain":"client.example.net","method":"spf_helo","result":"none"},{"detail":"no policy was found","domain":"home.example","method":"dmarc","result":"none"}],"client":"203.0.113.9","client_name":"client.example.net","evidence":"forged","helo":"client.example.net","sender":"forged@home.example"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (11, '2026-12-20 10:08:07.836316+00', 'unverified@nowhere.example', '["list@example.test"]', NULL, '\x46726f6d3a20756e7665726966696564406e6f77686572652e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a20756e76657269666965640d0a0d0a636166e92066726f6d20756e7665726966696564406e6f77686572652e6578616d706c650d0a', 'unverified@nowhere.example', false, 'Authentication-Results: mx.example.test;
	spf=none smtp.mailfrom=nowhere.example;
	dkim=none;
	dmarc=none header.from=nowhere.example
Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'unverified', 'unverified', 'held', NULL, NULL, NULL, '<post@example.net>', '{"checks":[{"detail":"nowhere.example has no SPF record","domain":"nowhere.example","method":"spf","result":"none"},{"detail":"client.example.net has no SPF record","domain":"client.example.net","method":"spf_helo","result":"none"},{"detail":"no policy was found","domain":"nowhere.example","method":"dmarc","result":"none"}],"client":"192.0.2.1","client_name":"client.example.net","evidence":"unverified","helo":"client.example.net","sender":"unverified@nowhere.example"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (12, '2026-12-20 10:08:07.979719+00', 'member@home.example', '["list@example.test"]', NULL, '\x46726f6d3a206d656d62657240686f6d652e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a2072656a65637465640d0a0d0a4120706f73742e0d0a', 'member@home.example', false, 'Authentication-Results: mx.example.test;
	spf=pass smtp.mailfrom=home.example;
	dkim=none;
	dmarc=none header.from=home.example
Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:07 +0000
', '4Q1', 'rejected', 'rejected', 'held', NULL, NULL, NULL, '<post@example.net>', '{"checks":[{"detail":"home.example allows 192.0.2.1 to send its mail","domain":"home.example","method":"spf","result":"pass"},{"detail":"client.example.net has no SPF record","domain":"client.example.net","method":"spf_helo","result":"none"},{"detail":"no policy was found","domain":"home.example","method":"dmarc","result":"none"}],"client":"192.0.2.1","client_name":"client.example.net","evidence":"verified","helo":"client.example.net","sender":"member@home.example"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (13, '2026-12-20 10:08:08.062566+00', 'member@home.example', '["other@example.test"]', NULL, '\x46726f6d3a206d656d62657240686f6d652e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a206d697865640d0a0d0a4120706f73742e0d0a', 'member@home.example', false, 'Authentication-Results: mx.example.test;
	spf=pass smtp.mailfrom=home.example;
	dkim=none;
	dmarc=none header.from=home.example
Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:08 +0000
', '4Q1', 'mixed', 'mixed', 'held', NULL, NULL, NULL, '<post@example.net>', '{"checks":[{"detail":"home.example allows 192.0.2.1 to send its mail","domain":"home.example","method":"spf","result":"pass"},{"detail":"client.example.net has no SPF record","domain":"client.example.net","method":"spf_helo","result":"none"},{"detail":"no policy was found","domain":"home.example","method":"dmarc","result":"none"}],"client":"192.0.2.1","client_name":"client.example.net","evidence":"verified","helo":"client.example.net","sender":"member@home.example"}', NULL, NULL, '{other@example.test}');
INSERT INTO public.stash VALUES (14, '2026-12-20 10:08:08.077448+00', 'member@home.example', '["other@example.test"]', NULL, '\x444b494d2d5369676e61747572653a20763d313b20613d7273612d7368613235363b20643d6973702e6578616d706c653b20733d733b20683d5375626a6563743a4d6573736167652d49443a46726f6d3b2062683d4649795a5341384653497a6a33464e2f4e776f4d2f746c633061664e6d766d6f66624653424241543276303d3b20623d683038513367357679544962772f69334a425057574d6944753874654e7a7676484c5a39376d416551354e39705045347670467571303934324e61357734466c474d4c70674c623968685a45514569717a442b6356654c4c47674e5a6c796163335a6469504c5944504d3379662b6869726b51545267444e4558676c43647559354d48474a346a2b6375455451446f78526d4770536a2f354d51557a6257344b3631694e79684f396f65636e586658766e7a476571706e4c3071456b5058517064367a7245533952687973642b556a5a7a635936576355414533654770547137754e59424b426643304f59522f785449615a5a4a41795a5479344a7735755851796e4a66546449444d67496e78657250776f367a614d42334e326751524461434a6c494e3332514c4f383469584161354c7564696b4f412b467848397a50634e6f4a644d6751347871384c4a5545596c4342543647413d3d0d0a46726f6d3a206d656d62657240686f6d652e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a206e65775f726f7574650d0a0d0a4120706f73742e0d0a', 'member@home.example', false, 'Authentication-Results: mx.example.test;
	spf=fail smtp.mailfrom=home.example;
	dkim=pass header.d=isp.example header.s=s header.b=h08Q3g5v;
	dmarc=none header.from=home.example
Received: from client.example.net (client.example.net [203.0.113.9])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:08 +0000
', '4Q1', 'new_route', 'new_route', 'held', NULL, NULL, 'isp.example', '<post@example.net>', '{"checks":[{"detail":"home.example does not allow 203.0.113.9 to send its mail","domain":"home.example","method":"spf","result":"fail"},{"detail":"client.example.net has no SPF record","domain":"client.example.net","method":"spf_helo","result":"none"},{"detail":"selector s","domain":"isp.example","method":"dkim","result":"pass"},{"detail":"no policy was found","domain":"home.example","method":"dmarc","result":"none"}],"client":"203.0.113.9","client_name":"client.example.net","evidence":"forged","helo":"client.example.net","sender":"member@home.example"}', NULL, NULL, '{other@example.test}');
INSERT INTO public.stash VALUES (15, '2026-12-20 10:08:08.122219+00', 'author@home.example', '["list@example.test","bob@example.test"]', NULL, '\x444b494d2d5369676e61747572653a20763d313b20613d7273612d7368613235363b20643d686f6d652e6578616d706c653b20733d733b20683d5375626a6563743a546f3a46726f6d3a4d6573736167652d49443b2062683d4649795a5341384653497a6a33464e2f4e776f4d2f746c633061664e6d766d6f66624653424241543276303d3b20623d67694865305437614d6f5354634b6353775262716d5455497342486548392b38415a36634b6c7a32584f4b474d4a5333697669786e59577175517479595a715545576348473573326d636a30457777642b5942393655665437694d454f6a50616b34502f374d543665596e6673327a57786b4b5a67666c39715a55666d4241776d5130554d4d2f722b71412f684a334e3078314349453863766f6576643536797a4a6c46466c6e50326a7470615650526d716c4a76523749326751574663573252694e6b306d7678753332523966782b50774f34696545412b736d4c4468763550583745417a68644242424e70754b736c6158526b4e6e71764b326a4e374d45582b592b467962617a6f5337615238364c44777a636d54583577586b4b7877304a496370544142506e5175416857385852396d6e69546750586a7541476469796844544253752b3279446476476b34647a4773346a513d3d0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a46726f6d3a20617574686f7240686f6d652e6578616d706c650d0a546f3a206c697374406578616d706c652e746573740d0a5375626a6563743a20627920612070726f76696465720d0a0d0a4120706f73742e0d0a', 'ticket@esp.example', false, 'Authentication-Results: mx.example.test;
	spf=none smtp.mailfrom=esp.example;
	dkim=pass header.d=home.example header.s=s header.b=giHe0T7a;
	dmarc=none header.from=home.example
Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:08 +0000
', '4Q1', 'by a provider', 'unconfirmed', 'held', NULL, 'ticket@esp.example', NULL, '<post@example.net>', '{"checks":[{"detail":"esp.example has no SPF record","domain":"esp.example","method":"spf","result":"none"},{"detail":"client.example.net has no SPF record","domain":"client.example.net","method":"spf_helo","result":"none"},{"detail":"selector s","domain":"home.example","method":"dkim","result":"pass"},{"detail":"no policy was found","domain":"home.example","method":"dmarc","result":"none"}],"client":"192.0.2.1","client_name":"client.example.net","evidence":"unverified","helo":"client.example.net","sender":"ticket@esp.example"}', NULL, NULL, '{list@example.test,bob@example.test}');
INSERT INTO public.stash VALUES (16, '2026-12-20 10:08:08.144506+00', 'confirmed@home.example', '["list@example.test"]', NULL, '\x46726f6d3a20636f6e6669726d656440686f6d652e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a207370616d206f6620636f6e6669726d656440686f6d652e6578616d706c650d0a582d5370616d2d466c61673a205945530d0a0d0a636166e92066726f6d20636f6e6669726d656440686f6d652e6578616d706c650d0a', 'confirmed@home.example', false, 'Authentication-Results: mx.example.test;
	spf=pass smtp.mailfrom=home.example;
	dkim=none;
	dmarc=none header.from=home.example
Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:08 +0000
', '4Q1', 'spam of confirmed@home.example', 'spam', 'held', NULL, NULL, NULL, '<post@example.net>', '{"checks":[{"detail":"home.example allows 192.0.2.1 to send its mail","domain":"home.example","method":"spf","result":"pass"},{"detail":"client.example.net has no SPF record","domain":"client.example.net","method":"spf_helo","result":"none"},{"detail":"no policy was found","domain":"home.example","method":"dmarc","result":"none"}],"client":"192.0.2.1","client_name":"client.example.net","evidence":"verified","helo":"client.example.net","marked_by":"X-Spam-Flag","sender":"confirmed@home.example"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (17, '2026-12-20 10:08:08.149209+00', 'chosen@home.example', '["list@example.test"]', NULL, '\x46726f6d3a2063686f73656e40686f6d652e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a207370616d206f662063686f73656e40686f6d652e6578616d706c650d0a582d5370616d2d466c61673a205945530d0a0d0a636166e92066726f6d2063686f73656e40686f6d652e6578616d706c650d0a', 'chosen@home.example', false, 'Authentication-Results: mx.example.test;
	spf=pass smtp.mailfrom=home.example;
	dkim=none;
	dmarc=none header.from=home.example
Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:08 +0000
', '4Q1', 'spam of chosen@home.example', 'spam', 'held', NULL, NULL, NULL, '<post@example.net>', '{"checks":[{"detail":"home.example allows 192.0.2.1 to send its mail","domain":"home.example","method":"spf","result":"pass"},{"detail":"client.example.net has no SPF record","domain":"client.example.net","method":"spf_helo","result":"none"},{"detail":"no policy was found","domain":"home.example","method":"dmarc","result":"none"}],"client":"192.0.2.1","client_name":"client.example.net","evidence":"verified","helo":"client.example.net","marked_by":"X-Spam-Flag","sender":"chosen@home.example"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.stash VALUES (18, '2026-12-20 10:08:08.355541+00', 'failed@example.net', '["list@example.test"]', NULL, '\x46726f6d3a206661696c6564406578616d706c652e6e65740d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a206661696c6564406578616d706c652e6e65740d0a507265636564656e63653a2062756c6b0d0a0d0a636166e92066726f6d206661696c6564406578616d706c652e6e65740d0a', 'failed@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:08 +0000
', '4Q1', 'failed@example.net', 'automatic', 'failed', '550 no such list', NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","marked_by":"Precedence","sender":"failed@example.net"}', NULL, '{"list@example.test":"550 no such list"}', '{list@example.test}');
INSERT INTO public.stash VALUES (19, '2026-12-20 10:08:08.872106+00', 'partly@example.net', '["list@example.test","busy@example.test"]', NULL, '\x46726f6d3a20706172746c79406578616d706c652e6e65740d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a20706172746c790d0a0d0a4120706f73742e0d0a', 'partly@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:08 +0000
', '4Q1', 'partly', 'unconfirmed', 'releasing', 'busy@example.test: 450 busy; list@example.test: 550 no such list', NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","sender":"partly@example.net"}', NULL, '{"busy@example.test":"450 busy","list@example.test":"550 no such list"}', '{list@example.test,busy@example.test}');
INSERT INTO public.stash VALUES (20, '2026-12-20 10:08:08.968142+00', 'unsent@example.net', '["list@example.test"]', NULL, '\x46726f6d3a20756e73656e74406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20756e73656e74406578616d706c652e6e65740d0a', 'unsent@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:08 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL, NULL, NULL, '<post@example.net>', '{"client":"192.0.2.1","client_name":"client.example.net","helo":"client.example.net","sender":"unsent@example.net"}', NULL, NULL, '{list@example.test}');
INSERT INTO public.users VALUES (1, 'al');
SELECT pg_catalog.setval('public.domains_id_seq', 1, true);
SELECT pg_catalog.setval('public.emails_id_seq', 1, false);
SELECT pg_catalog.setval('public.ledger_domains_id_seq', 1, false);
SELECT pg_catalog.setval('public.ledger_messages_id_seq', 1, false);
SELECT pg_catalog.setval('public.ledger_users_id_seq', 1, false);
SELECT pg_catalog.setval('public.outbox_id_seq', 14, true);
SELECT pg_catalog.setval('public.quotas_id_seq', 1, true);
SELECT pg_catalog.setval('public.stash_id_seq', 20, true);
SELECT pg_catalog.setval('public.stash_pieces_position_seq', 1, false);
SELECT pg_catalog.setval('public.stash_static_id_seq', 1, false);
SELECT pg_catalog.setval('public.users_id_seq', 1, true);
ALTER TABLE ONLY public.challenge_refs
    ADD CONSTRAINT challenge_refs_pkey PRIMARY KEY (ref);
ALTER TABLE ONLY public.challenges
    ADD CONSTRAINT challenges_pkey PRIMARY KEY (challenge);
ALTER TABLE ONLY public.config
    ADD CONSTRAINT config_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.digest_entries
    ADD CONSTRAINT digest_entries_pkey PRIMARY KEY (stash_id, mailbox, digest);
ALTER TABLE ONLY public.digests
    ADD CONSTRAINT digests_pkey PRIMARY KEY (ref);
ALTER TABLE ONLY public.domain_user
    ADD CONSTRAINT domain_user_pkey PRIMARY KEY (user_id, domain_id);
ALTER TABLE ONLY public.domains
    ADD CONSTRAINT domains_name_key UNIQUE (name);
ALTER TABLE ONLY public.domains
    ADD CONSTRAINT domains_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.email_user
    ADD CONSTRAINT email_user_pkey PRIMARY KEY (user_id, email_id);
ALTER TABLE ONLY public.emails
    ADD CONSTRAINT emails_name_key UNIQUE (name);
ALTER TABLE ONLY public.emails
    ADD CONSTRAINT emails_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.greylist
    ADD CONSTRAINT greylist_pkey PRIMARY KEY (key);
ALTER TABLE ONLY public.imported_files
    ADD CONSTRAINT imported_files_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.ledger_blocked_users
    ADD CONSTRAINT ledger_blocked_users_pkey PRIMARY KEY (name);
ALTER TABLE ONLY public.ledger_domains
    ADD CONSTRAINT ledger_domains_name_key UNIQUE (name);
ALTER TABLE ONLY public.ledger_domains
    ADD CONSTRAINT ledger_domains_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.ledger_messages
    ADD CONSTRAINT ledger_messages_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.ledger_policies
    ADD CONSTRAINT ledger_policies_pkey PRIMARY KEY (day, domain_ref);
ALTER TABLE ONLY public.ledger_report_exclusions
    ADD CONSTRAINT ledger_report_exclusions_pkey PRIMARY KEY (address);
ALTER TABLE ONLY public.ledger_sent_reports
    ADD CONSTRAINT ledger_sent_reports_pkey PRIMARY KEY (day, domain);
ALTER TABLE ONLY public.ledger_users
    ADD CONSTRAINT ledger_users_name_key UNIQUE (name);
ALTER TABLE ONLY public.ledger_users
    ADD CONSTRAINT ledger_users_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.list_sources
    ADD CONSTRAINT list_sources_pkey PRIMARY KEY (source);
ALTER TABLE ONLY public.muted_senders
    ADD CONSTRAINT muted_senders_pkey PRIMARY KEY (identity);
ALTER TABLE ONLY public.never_allow
    ADD CONSTRAINT never_allow_pkey PRIMARY KEY (email);
ALTER TABLE ONLY public.outbox
    ADD CONSTRAINT outbox_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.quota_usage
    ADD CONSTRAINT quota_usage_pkey PRIMARY KEY (user_id);
ALTER TABLE ONLY public.quota_user
    ADD CONSTRAINT quota_user_pkey PRIMARY KEY (user_id);
ALTER TABLE ONLY public.quotas
    ADD CONSTRAINT quotas_name_key UNIQUE (name);
ALTER TABLE ONLY public.quotas
    ADD CONSTRAINT quotas_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.recipient_owners
    ADD CONSTRAINT recipient_owners_pkey PRIMARY KEY (recipient, owner, source);
ALTER TABLE ONLY public.scoped_rules
    ADD CONSTRAINT scoped_rules_pkey PRIMARY KEY (recipient, sender, route);
ALTER TABLE ONLY public.sender_routes
    ADD CONSTRAINT sender_routes_pkey PRIMARY KEY (sender, domain);
ALTER TABLE ONLY public.senders
    ADD CONSTRAINT senders_pkey PRIMARY KEY (sender);
ALTER TABLE ONLY public.senders_static
    ADD CONSTRAINT senders_static_pkey PRIMARY KEY (sender);
ALTER TABLE ONLY public.sent_ids
    ADD CONSTRAINT sent_ids_pkey PRIMARY KEY (hash);
ALTER TABLE ONLY public.shared_members
    ADD CONSTRAINT shared_members_pkey PRIMARY KEY (sender, source);
ALTER TABLE ONLY public.stash
    ADD CONSTRAINT stash_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.stash_static
    ADD CONSTRAINT stash_static_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.users
    ADD CONSTRAINT users_name_key UNIQUE (name);
ALTER TABLE ONLY public.users
    ADD CONSTRAINT users_pkey PRIMARY KEY (id);
CREATE INDEX challenge_refs_by_domain ON public.challenge_refs USING btree (domain, sent) WHERE (sent IS NOT NULL);
CREATE INDEX challenge_refs_by_identity ON public.challenge_refs USING btree (identity);
CREATE INDEX challenge_refs_by_time ON public.challenge_refs USING btree (sent) WHERE (sent IS NOT NULL);
CREATE INDEX challenge_refs_by_untagged ON public.challenge_refs USING btree (public.untagged(identity)) WHERE (strpos(identity, '+'::text) > 0);
CREATE INDEX change_log_by_xid ON public.change_log USING btree (xid);
CREATE INDEX confirmations_by_identity ON public.confirmations USING btree (identity);
CREATE INDEX confirmations_by_time ON public.confirmations USING btree (created, ref);
CREATE INDEX domain_user_by_domain ON public.domain_user USING btree (domain_id);
CREATE UNIQUE INDEX domains_by_name ON public.domains USING btree (lower((name)::text));
CREATE INDEX email_user_by_email ON public.email_user USING btree (email_id);
CREATE UNIQUE INDEX emails_by_name ON public.emails USING btree (lower((name)::text));
CREATE INDEX ledger_links_by_domain ON public.ledger_links USING btree (domain_ref, received_at);
CREATE INDEX ledger_links_by_message ON public.ledger_links USING btree (message_ref);
CREATE INDEX ledger_messages_by_time ON public.ledger_messages USING btree (received_at);
CREATE INDEX ledger_messages_by_user ON public.ledger_messages USING btree (user_ref, received_at) WHERE (user_ref IS NOT NULL);
CREATE INDEX never_allow_by_identity ON public.never_allow USING btree (public.sender_identity((email)::text));
CREATE INDEX outbox_by_lane ON public.outbox USING btree (lane, id) WHERE (lane IS NOT NULL);
CREATE INDEX outbox_due ON public.outbox USING btree (kind, next_attempt, id);
CREATE INDEX outbox_turns ON public.outbox USING btree (id) WHERE has_turn;
CREATE INDEX outbox_verified ON public.outbox USING btree (next_attempt, id) WHERE is_verified;
CREATE INDEX quota_charges_by_age ON public.quota_charges USING btree (user_id, charged);
CREATE INDEX quota_charges_by_message ON public.quota_charges USING btree (message);
CREATE INDEX quota_user_by_quota ON public.quota_user USING btree (quota_id);
CREATE UNIQUE INDEX quotas_by_name ON public.quotas USING btree (lower((name)::text));
CREATE INDEX scoped_rules_by_identity ON public.scoped_rules USING btree (public.sender_identity(sender));
CREATE INDEX scoped_rules_patterns ON public.scoped_rules USING btree (sender) WHERE (type = 'P'::text);
CREATE INDEX sender_routes_by_identity ON public.sender_routes USING btree (public.sender_identity(sender));
CREATE INDEX senders_by_identity ON public.senders USING btree (public.sender_identity((sender)::text));
CREATE INDEX senders_patterns ON public.senders USING btree (sender) WHERE (type = 'P'::bpchar);
CREATE INDEX senders_static_by_identity ON public.senders_static USING btree (public.sender_identity((sender)::text));
CREATE INDEX senders_static_patterns ON public.senders_static USING btree (sender) WHERE (type = 'P'::bpchar);
CREATE INDEX senders_static_with_refs ON public.senders_static USING btree (type) WHERE (ref IS NOT NULL);
CREATE INDEX senders_with_refs ON public.senders USING btree (type) WHERE (ref IS NOT NULL);
CREATE INDEX stash_by_identity ON public.stash USING btree (public.sender_identity((sender)::text));
CREATE INDEX stash_by_mailbox ON public.stash USING btree ((mailboxes[1]));
CREATE INDEX stash_by_mailboxes ON public.stash USING gin (mailboxes) WHERE (cardinality(mailboxes) > 1);
CREATE INDEX stash_by_other_sender ON public.stash USING btree (other_sender) WHERE (other_sender IS NOT NULL);
CREATE INDEX stash_by_untagged ON public.stash USING btree (public.untagged(public.sender_identity((sender)::text))) WHERE (strpos((sender)::text, '+'::text) > 0);
CREATE INDEX stash_on_new_routes ON public.stash USING btree (route) WHERE (reason = 'new_route'::text);
CREATE INDEX stash_senders ON public.stash USING btree (sender);
CREATE INDEX stash_static_by_identity ON public.stash_static USING btree (public.sender_identity((sender)::text));
CREATE INDEX stash_static_senders ON public.stash_static USING btree (sender);
CREATE UNIQUE INDEX users_by_name ON public.users USING btree (lower((name)::text));
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.challenges FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('recipients');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.domain_user FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.domains FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.email_user FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.emails FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR UPDATE OR TRUNCATE ON public.greylist FOR EACH STATEMENT WHEN ((current_setting('postconfirm.own_greylist_write'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.log_table_change('greylist');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.ledger_blocked_users FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('blocked_users');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.quota_user FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.quotas FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.users FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_deletes AFTER DELETE ON public.greylist REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT WHEN ((current_setting('postconfirm.own_greylist_write'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.log_greylist_deletes();
CREATE TRIGGER log_deletes AFTER DELETE ON public.never_allow REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('never_allow', 'email');
CREATE TRIGGER log_deletes AFTER DELETE ON public.recipient_owners REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('owners', 'recipient');
CREATE TRIGGER log_deletes AFTER DELETE ON public.scoped_rules REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('scoped_rules', 'sender');
CREATE TRIGGER log_deletes AFTER DELETE ON public.sender_routes REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('routes', 'sender');
CREATE TRIGGER log_deletes AFTER DELETE ON public.senders REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
CREATE TRIGGER log_deletes AFTER DELETE ON public.senders_static REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
CREATE TRIGGER log_inserts AFTER INSERT ON public.never_allow REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('never_allow', 'email');
CREATE TRIGGER log_inserts AFTER INSERT ON public.recipient_owners REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('owners', 'recipient');
CREATE TRIGGER log_inserts AFTER INSERT ON public.scoped_rules REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('scoped_rules', 'sender');
CREATE TRIGGER log_inserts AFTER INSERT ON public.sender_routes REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('routes', 'sender');
CREATE TRIGGER log_inserts AFTER INSERT ON public.senders REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
CREATE TRIGGER log_inserts AFTER INSERT ON public.senders_static REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
CREATE TRIGGER log_truncation AFTER TRUNCATE ON public.never_allow FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('never_allow');
CREATE TRIGGER log_truncation AFTER TRUNCATE ON public.recipient_owners FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('owners');
CREATE TRIGGER log_truncation AFTER TRUNCATE ON public.scoped_rules FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('scoped_rules');
CREATE TRIGGER log_truncation AFTER TRUNCATE ON public.sender_routes FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('routes');
CREATE TRIGGER log_truncation AFTER TRUNCATE ON public.senders FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('senders');
CREATE TRIGGER log_truncation AFTER TRUNCATE ON public.senders_static FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('senders');
CREATE TRIGGER log_updates AFTER UPDATE ON public.never_allow REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('never_allow', 'email');
CREATE TRIGGER log_updates AFTER UPDATE ON public.recipient_owners REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('owners', 'recipient');
CREATE TRIGGER log_updates AFTER UPDATE ON public.scoped_rules REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('scoped_rules', 'sender');
CREATE TRIGGER log_updates AFTER UPDATE ON public.sender_routes REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_keyed_changes('routes', 'sender');
CREATE TRIGGER log_updates AFTER UPDATE ON public.senders REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
CREATE TRIGGER log_updates AFTER UPDATE ON public.senders_static REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
ALTER TABLE ONLY public.domain_user
    ADD CONSTRAINT domain_user_domain_id_fkey FOREIGN KEY (domain_id) REFERENCES public.domains(id) ON UPDATE CASCADE ON DELETE CASCADE;
ALTER TABLE ONLY public.domain_user
    ADD CONSTRAINT domain_user_user_id_fkey FOREIGN KEY (user_id) REFERENCES public.users(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.email_user
    ADD CONSTRAINT email_user_email_id_fkey FOREIGN KEY (email_id) REFERENCES public.emails(id) ON UPDATE CASCADE ON DELETE CASCADE;
ALTER TABLE ONLY public.email_user
    ADD CONSTRAINT email_user_user_id_fkey FOREIGN KEY (user_id) REFERENCES public.users(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.quota_usage
    ADD CONSTRAINT quota_usage_user_id_fkey FOREIGN KEY (user_id) REFERENCES public.users(id) ON DELETE CASCADE;
ALTER TABLE ONLY public.quota_user
    ADD CONSTRAINT quota_user_quota_id_fkey FOREIGN KEY (quota_id) REFERENCES public.quotas(id) ON UPDATE CASCADE ON DELETE CASCADE;
ALTER TABLE ONLY public.quota_user
    ADD CONSTRAINT quota_user_user_id_fkey FOREIGN KEY (user_id) REFERENCES public.users(id) ON DELETE CASCADE;
