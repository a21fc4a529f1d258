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
CREATE FUNCTION public.hold_message(who text, given_sender text, held_for text, bytes bytea, needs_utf8 boolean, trace_fields text, mta_id text, decoded_subject text, why text, most_held bigint, unseen boolean, resend boolean, new_ref text, challenged_as text, sender_domain text, challenge_from text, challenge bytea) RETURNS text
    LANGUAGE plpgsql
    AS $$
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
    IF settled AND why <> 'forged' OR unseen AND (settled OR barred) THEN
        RETURN 'settled';
    END IF;
    -- Forgeries are counted apart, so they cannot crowd out the real sender.
    IF most_held IS NOT NULL AND most_held <= (
        SELECT count(*) FROM stash
        WHERE sender_identity(sender) = who AND state = 'held' AND (reason = 'forged') = (why = 'forged'))
    THEN
        RETURN 'full';
    END IF;
    IF bytes IS NULL THEN
        WITH piece AS (DELETE FROM stash_pieces p RETURNING p.position, p.bytes)
        SELECT string_agg(piece.bytes, '' ORDER BY piece.position) INTO STRICT bytes FROM piece;
    END IF;
    INSERT INTO stash (sender, envelope_sender, recipients, content, smtputf8, trace, queue_id, subject, reason)
    VALUES (who, given_sender, held_for, bytes, needs_utf8, trace_fields, mta_id, decoded_subject, why);
    IF challenge IS NULL OR pending AND NOT resend THEN
        RETURN 'held ' || was;
    END IF;
    -- A pending row keeps its refs: the Python postconfirm's tokens are found by them.
    IF NOT pending THEN
        -- An upsert would fire the update trigger for every new sender too.
        INSERT INTO senders (sender, action, ref, source, type)
        VALUES (who, 'confirm', json_build_array(new_ref), 'postconfirm', 'E') ON CONFLICT DO NOTHING;
        IF NOT FOUND THEN
            UPDATE senders SET action = 'confirm', ref = json_build_array(new_ref), updated = now()
            WHERE sender = who AND is_settled(action) IS NOT TRUE;
        END IF;
    END IF;
    INSERT INTO challenge_refs (ref, identity, sender, recipient, domain, is_repeat)
    VALUES (new_ref, who, given_sender, challenged_as, sender_domain, pending);
    INSERT INTO outbox (kind, ref, queue_id, sender, recipients, message)
    VALUES ('challenge', new_ref, mta_id, challenge_from, json_build_array(given_sender), challenge);
    RETURN 'challenged ' || was;
END $$;
CREATE FUNCTION public.is_settled(action text) RETURNS boolean
    LANGUAGE sql IMMUTABLE
    AS $$ SELECT lower(btrim(action)) IN ('accept', 'reject', 'discard') $$;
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
CREATE FUNCTION public.merge_greylist(keys bigint[], first_seens bigint[], last_passeds bigint[], pass_counts bigint[], clients text[], senders text[], recipients text[]) RETURNS void
    LANGUAGE plpgsql
    AS $$
BEGIN
    PERFORM set_config('postconfirm.own_greylist_write', 'on', true);
    WITH merged AS (
        INSERT INTO greylist AS g
        SELECT k, to_timestamp(nullif(f, 0)), to_timestamp(nullif(l, 0)), p, nullif(c, ''), nullif(s, ''), nullif(r, '')
        FROM unnest(keys, first_seens, last_passeds, pass_counts, clients, senders, recipients)
            AS news (k, f, l, p, c, s, r)
        ON CONFLICT (key) DO UPDATE SET
            first_seen = greatest(g.first_seen, excluded.first_seen),
            last_passed = greatest(g.last_passed, excluded.last_passed),
            passes = CASE WHEN (seconds_or_zero(g.last_passed), g.passes)
                             > (seconds_or_zero(excluded.last_passed), excluded.passes)
                          THEN g.passes ELSE excluded.passes END
        RETURNING concat_ws(',', key, seconds_or_zero(first_seen), seconds_or_zero(last_passed), passes) AS entry
    )
    INSERT INTO change_log (topic, key) SELECT 'greylist', string_agg(entry, ' ') FROM merged HAVING count(*) > 0;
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
        RETURNING id, created
    ),
    marked AS (
        UPDATE stash SET state = 'releasing', error = NULL WHERE id = ANY (ids) AND state <> 'releasing'
        RETURNING id, created
    )
    INSERT INTO outbox (kind, stash_id)
    SELECT 'release', id FROM (TABLE moved UNION ALL TABLE marked) AS released ORDER BY created, id;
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
    tag CONSTANT text := '(?:[0-9]{3}[0-9a-z]*|[0-9a-f]{10})';
BEGIN
    IF octet_length(folded) > length(folded) AND getdatabaseencoding() = 'UTF8' THEN
        -- Latin, Greek and Cyrillic capitals: first, last, step, and the distance to the small letter.
        SELECT translate(folded, string_agg(chr(capital), ''), string_agg(chr(capital + shift), '')) INTO folded
        FROM (VALUES (192, 214, 1, 32), (216, 222, 1, 32), (256, 302, 2, 1), (313, 327, 2, 1), (330, 374, 2, 1),
                     (377, 381, 2, 1), (913, 929, 1, 32), (931, 939, 1, 32), (1024, 1039, 1, 80), (1040, 1071, 1, 32))
                 AS alphabet (low, high, step, shift),
             generate_series(low, high, step) AS capital;
    END IF;
    IF strpos(folded, '=') = 0 THEN
        RETURN folded;
    ELSIF folded ~ ('^prvs=.+=' || tag || '@[^@]+$') AND folded !~ ('^prvs=' || tag || '=') THEN
        RETURN regexp_replace(folded, '^prvs=(.+)=[^=@]+(@[^@]+)$', '\1\2');
    END IF;
    RETURN regexp_replace(folded, '^(?:(?:prvs|msprvs1)=[^=]*=|btv1==[^=]*==)(.+@[^@]+)$', '\1');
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
CREATE TABLE public.challenge_refs (
    ref text NOT NULL COLLATE pg_catalog."C",
    identity text NOT NULL COLLATE pg_catalog."C",
    sender text NOT NULL,
    recipient text NOT NULL,
    domain text NOT NULL COLLATE pg_catalog."C",
    is_repeat boolean NOT NULL,
    created timestamp with time zone DEFAULT now() NOT NULL,
    sent timestamp with time zone
);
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
COMMENT ON COLUMN public.change_log.key IS 'NULL when anything under the topic may have changed';
CREATE TABLE public.config (
    name character varying(255) NOT NULL,
    value character varying(255)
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
    recipient text
)
WITH (fillfactor='90');
COMMENT ON COLUMN public.greylist.key IS 'The first 64 bits of a SHA-256 of the last three columns, which may be withheld';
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
    error text
)
WITH (toast_tuple_target='8160');
ALTER TABLE ONLY public.stash ALTER COLUMN content SET STORAGE EXTERNAL;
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
    stash.message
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
    stash_static.message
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
    error text
)
WITH (toast_tuple_target='8160');
COMMENT ON COLUMN public.outbox.next_attempt IS 'NULL once the relay has refused the mail for good';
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
INSERT INTO public.challenge_refs VALUES ('yfe788he7bqp', 'al@example.net', 'al@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:02.967701+00', '2026-12-20 10:08:02.986881+00');
INSERT INTO public.challenge_refs VALUES ('6zjg3cf53z8k', 'bea@example.net', 'prvs=0123abcdef=Bea@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:02.990906+00', '2026-12-20 10:08:02.999177+00');
INSERT INTO public.challenge_refs VALUES ('zjs7zndzvkc6', 'gil+prvs=0123abcdef@example.net', 'gil+prvs=0123abcdef@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:03.009081+00', '2026-12-20 10:08:03.015245+00');
INSERT INTO public.challenge_refs VALUES ('zyurzmayu6nu', 'cy@bücher.example', 'cy@bücher.example', 'list@example.test', 'bücher.example', false, '2026-12-20 10:08:03.027759+00', '2026-12-20 10:08:03.033707+00');
INSERT INTO public.challenge_refs VALUES ('564x326dzib8', 'jörg@example.net', 'jörg@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:03.048168+00', '2026-12-20 10:08:03.055964+00');
INSERT INTO public.challenge_refs VALUES ('r7d4gwntspfy', 'srs0=k3fa=tq=example.com=di@fwd.example', 'SRS0=k3Fa=TQ=example.com=di@fwd.example', 'list@example.test', 'fwd.example', false, '2026-12-20 10:08:03.066903+00', '2026-12-20 10:08:03.073241+00');
INSERT INTO public.challenge_refs VALUES ('jucvfyrtm8ms', 'srs0=zz9b=tr=example.com=di@fwd.example', 'SRS0=Zz9b=TR=example.com=di@fwd.example', 'list@example.test', 'fwd.example', false, '2026-12-20 10:08:03.085183+00', '2026-12-20 10:08:03.092336+00');
INSERT INTO public.challenge_refs VALUES ('4zkab8wugjd8', 'partly@example.net', 'partly@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:03.774955+00', '2026-12-20 10:08:03.786385+00');
INSERT INTO public.challenge_refs VALUES ('93vdytdebzpp', 'unsent@example.net', 'unsent@example.net', 'list@example.test', 'example.net', false, '2026-12-20 10:08:03.886879+00', NULL);
INSERT INTO public.challenges VALUES ('list@example.test', 'challenge', 'test', 'E');
INSERT INTO public.challenges VALUES ('.*-request@.*', 'ignore', '(operator)', 'P');
INSERT INTO public.change_log VALUES ('727', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('728', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('728', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('728', 'recipients', NULL);
INSERT INTO public.change_log VALUES ('729', 'senders', 'ann@example.net');
INSERT INTO public.change_log VALUES ('729', 'senders', 'eve@bücher.example');
INSERT INTO public.change_log VALUES ('729', 'senders', 'srs0=aaaa=tq=example.com=fay@fwd.example');
INSERT INTO public.change_log VALUES ('730', 'senders', 'bad@example.net');
INSERT INTO public.change_log VALUES ('730', 'senders', 'eve@xn--bcher-kva.example');
INSERT INTO public.change_log VALUES ('731', 'sender_patterns', NULL);
INSERT INTO public.change_log VALUES ('733', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('734', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('734', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('734', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('735', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('735', 'accounts', NULL);
INSERT INTO public.change_log VALUES ('754', 'sender_patterns', NULL);
INSERT INTO public.change_log VALUES ('754', 'sender_patterns', NULL);
INSERT INTO public.change_log VALUES ('760', 'senders', 'partly@example.net');
INSERT INTO public.config VALUES ('schema', '8');
INSERT INTO public.domain_user VALUES (1, 1);
INSERT INTO public.domains VALUES (1, 'example.org', false, false);
INSERT INTO public.never_allow VALUES ('troll@bücher.example', NULL, '2026-12-20 10:08:02.864086+00');
INSERT INTO public.outbox OVERRIDING SYSTEM VALUE VALUES (10, 'release', 13, NULL, NULL, NULL, '["busy@example.test"]', NULL, '2026-12-20 10:08:03.840836+00', '2026-12-20 10:08:04.882748+00', 1, '550 no such list');
INSERT INTO public.outbox OVERRIDING SYSTEM VALUE VALUES (11, 'challenge', NULL, '93vdytdebzpp', '4Q1', '', '["unsent@example.net"]', '\x46726f6d3a206c697374406578616d706c652e746573740d0a546f3a20756e73656e74406578616d706c652e6e65740d0a5375626a6563743a20436f6e6669726d3a206c697374406578616d706c652e746573743a3933766479746465627a70703a39344d4d535152716f357443344c72366c3239516d5134526d337765527077515f49555f61510d0a446174653a2053756e2c2032302044656320323032362031303a30383a3033202b303030300d0a4d6573736167652d49443a203c3933766479746465627a70702e6368616c6c656e676540636f6e6669726d2e6578616d706c652e746573743e0d0a496e2d5265706c792d546f3a203c706f7374406578616d706c652e6e65743e0d0a5265666572656e6365733a203c706f7374406578616d706c652e6e65743e0d0a4175746f2d5375626d69747465643a206175746f2d7265706c6965640d0a582d4175746f2d526573706f6e73652d53757070726573733a20416c6c0d0a4d494d452d56657273696f6e3a20312e300d0a436f6e74656e742d547970653a20746578742f706c61696e3b20636861727365743d5554462d380d0a436f6e74656e742d5472616e736665722d456e636f64696e673a20376269740d0a0d0a48656c6c6f2c0d0a0d0a596f7572206d65737361676520746f206c697374406578616d706c652e7465737420686173206e6f74206265656e2064656c697665726564207965742e0d0a0d0a202020205375626a6563743a2048656c6c6f0d0a0d0a546f206b656570206f7574207370616d2c2077652061736b2070656f706c652077686f20777269746520666f72207468652066697273742074696d6520746f20636f6e6669726d0d0a746861742074686569722061646472657373206973207265616c2e20546f20636f6e6669726d2c207265706c7920746f2074686973206d65737361676520616e64206c656176650d0a746865207375626a6563742061732069742069732e20546865207265706c79206d617920626520656d7074792e0d0a0d0a596f7572206d657373616765206973207468656e2064656c6976657265642c20616e64206c61746572206d61696c2066726f6d20756e73656e74406578616d706c652e6e65740d0a676f6573207374726169676874207468726f7567682e0d0a0d0a496620796f7520646964206e6f742073656e642069742c20736f6d656f6e6520656c7365207573656420796f757220616464726573732e20446f206e6f7468696e672c20616e640d0a746865206d6573736167652077696c6c2062652064656c657465642e0d0a', '2026-12-20 10:08:03.886879+00', '2026-12-20 10:08:04.899331+00', 1, 'response error: incomplete response');
INSERT INTO public.quota_user VALUES (1, 1);
INSERT INTO public.quotas VALUES (1, 'small', 10);
INSERT INTO public.senders VALUES ('ann@example.net', 'accept', NULL, '(operator)', 'E', '2026-12-20 10:08:02.787693+00', '2026-12-20 10:08:02.787693+00');
INSERT INTO public.senders VALUES ('eve@bücher.example', 'accept', NULL, '(operator)', 'E', '2026-12-20 10:08:02.787693+00', '2026-12-20 10:08:02.787693+00');
INSERT INTO public.senders VALUES ('srs0=aaaa=tq=example.com=fay@fwd.example', 'accept', NULL, '(operator)', 'E', '2026-12-20 10:08:02.787693+00', '2026-12-20 10:08:02.787693+00');
INSERT INTO public.senders VALUES ('bad@example.net', 'reject', NULL, '(operator)', 'E', '2026-12-20 10:08:02.812285+00', '2026-12-20 10:08:02.812285+00');
INSERT INTO public.senders VALUES ('eve@xn--bcher-kva.example', 'reject', NULL, '(operator)', 'E', '2026-12-20 10:08:02.812285+00', '2026-12-20 10:08:02.812285+00');
INSERT INTO public.senders VALUES ('.*@spam\.example', 'discard', NULL, '(operator)', 'P', '2026-12-20 10:08:02.83765+00', '2026-12-20 10:08:02.83765+00');
INSERT INTO public.senders VALUES ('al@example.net', 'confirm', '["yfe788he7bqp"]', 'postconfirm', 'E', '2026-12-20 10:08:02.967701+00', '2026-12-20 10:08:02.967701+00');
INSERT INTO public.senders VALUES ('bea@example.net', 'confirm', '["6zjg3cf53z8k"]', 'postconfirm', 'E', '2026-12-20 10:08:02.990906+00', '2026-12-20 10:08:02.990906+00');
INSERT INTO public.senders VALUES ('gil+prvs=0123abcdef@example.net', 'confirm', '["zjs7zndzvkc6"]', 'postconfirm', 'E', '2026-12-20 10:08:03.009081+00', '2026-12-20 10:08:03.009081+00');
INSERT INTO public.senders VALUES ('cy@bücher.example', 'confirm', '["zyurzmayu6nu"]', 'postconfirm', 'E', '2026-12-20 10:08:03.027759+00', '2026-12-20 10:08:03.027759+00');
INSERT INTO public.senders VALUES ('jörg@example.net', 'confirm', '["564x326dzib8"]', 'postconfirm', 'E', '2026-12-20 10:08:03.048168+00', '2026-12-20 10:08:03.048168+00');
INSERT INTO public.senders VALUES ('srs0=k3fa=tq=example.com=di@fwd.example', 'confirm', '["r7d4gwntspfy"]', 'postconfirm', 'E', '2026-12-20 10:08:03.066903+00', '2026-12-20 10:08:03.066903+00');
INSERT INTO public.senders VALUES ('srs0=zz9b=tr=example.com=di@fwd.example', 'confirm', '["jucvfyrtm8ms"]', 'postconfirm', 'E', '2026-12-20 10:08:03.085183+00', '2026-12-20 10:08:03.085183+00');
INSERT INTO public.senders VALUES ('.*@robots\.example', 'accept', NULL, '(operator)', 'P', '2026-12-20 10:08:03.144121+00', '2026-12-20 10:08:03.144121+00');
INSERT INTO public.senders VALUES ('forged@home\.example', 'accept', NULL, '(operator)', 'P', '2026-12-20 10:08:03.144121+00', '2026-12-20 10:08:03.144121+00');
INSERT INTO public.senders VALUES ('partly@example.net', 'accept', NULL, '(operator)', 'E', '2026-12-20 10:08:03.774955+00', '2026-12-20 10:08:03.840836+00');
INSERT INTO public.senders VALUES ('unsent@example.net', 'confirm', '["93vdytdebzpp"]', 'postconfirm', 'E', '2026-12-20 10:08:03.886879+00', '2026-12-20 10:08:03.886879+00');
INSERT INTO public.stash VALUES (1, '2026-12-20 10:08:02.967701+00', 'al@example.net', '["list@example.test"]', NULL, '\x46726f6d3a20616c406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20616c406578616d706c652e6e65740d0a', 'al@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:02 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL);
INSERT INTO public.stash VALUES (2, '2026-12-20 10:08:02.990906+00', 'bea@example.net', '["list@example.test"]', NULL, '\x46726f6d3a20707276733d303132336162636465663d426561406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20707276733d303132336162636465663d426561406578616d706c652e6e65740d0a', 'prvs=0123abcdef=Bea@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:02 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL);
INSERT INTO public.stash VALUES (3, '2026-12-20 10:08:03.009081+00', 'gil+prvs=0123abcdef@example.net', '["list@example.test"]', NULL, '\x46726f6d3a2067696c2b707276733d30313233616263646566406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d2067696c2b707276733d30313233616263646566406578616d706c652e6e65740d0a', 'gil+prvs=0123abcdef@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL);
INSERT INTO public.stash VALUES (4, '2026-12-20 10:08:03.027759+00', 'cy@bücher.example', '["list@example.test"]', NULL, '\x46726f6d3a2063794062c3bc636865722e6578616d706c650d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d2063794062c3bc636865722e6578616d706c650d0a', 'cy@bücher.example', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL);
INSERT INTO public.stash VALUES (5, '2026-12-20 10:08:03.048168+00', 'jörg@example.net', '["list@example.test"]', NULL, '\x46726f6d3a206a6fcc887267406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d206a6fcc887267406578616d706c652e6e65740d0a', 'jörg@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL);
INSERT INTO public.stash VALUES (6, '2026-12-20 10:08:03.066903+00', 'srs0=k3fa=tq=example.com=di@fwd.example', '["list@example.test"]', NULL, '\x46726f6d3a20535253303d6b3346613d54513d6578616d706c652e636f6d3d6469406677642e6578616d706c650d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20535253303d6b3346613d54513d6578616d706c652e636f6d3d6469406677642e6578616d706c650d0a', 'SRS0=k3Fa=TQ=example.com=di@fwd.example', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL);
INSERT INTO public.stash VALUES (7, '2026-12-20 10:08:03.085183+00', 'srs0=zz9b=tr=example.com=di@fwd.example', '["list@example.test"]', NULL, '\x46726f6d3a20535253303d5a7a39623d54523d6578616d706c652e636f6d3d6469406677642e6578616d706c650d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20535253303d5a7a39623d54523d6578616d706c652e636f6d3d6469406677642e6578616d706c650d0a', 'SRS0=Zz9b=TR=example.com=di@fwd.example', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL);
INSERT INTO public.stash VALUES (8, '2026-12-20 10:08:03.108149+00', 'news@example.net', '["list@example.test"]', NULL, '\x46726f6d3a206e657773406578616d706c652e6e65740d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a206e657773406578616d706c652e6e65740d0a507265636564656e63653a2062756c6b0d0a0d0a636166e92066726f6d206e657773406578616d706c652e6e65740d0a', 'news@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'news@example.net', 'automatic', 'held', NULL);
INSERT INTO public.stash VALUES (9, '2026-12-20 10:08:03.109609+00', 'accepted@robots.example', '["list@example.test"]', NULL, '\x46726f6d3a20616363657074656440726f626f74732e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a20616363657074656440726f626f74732e6578616d706c650d0a507265636564656e63653a2062756c6b0d0a0d0a636166e92066726f6d20616363657074656440726f626f74732e6578616d706c650d0a', 'accepted@robots.example', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'accepted@robots.example', 'automatic', 'held', NULL);
INSERT INTO public.stash VALUES (10, '2026-12-20 10:08:03.120989+00', 'forged@home.example', '["list@example.test"]', NULL, '\x46726f6d3a20666f7267656440686f6d652e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a20666f726765640d0a0d0a636166e92066726f6d20666f7267656440686f6d652e6578616d706c650d0a', 'forged@home.example', false, 'Authentication-Results: mx.example.test;
	spf=fail smtp.mailfrom=home.example;
	dkim=none;
	dmarc=none header.from=home.example
Received: from client.example.net (client.example.net [203.0.113.9])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'forged', 'forged', 'held', NULL);
INSERT INTO public.stash VALUES (11, '2026-12-20 10:08:03.125778+00', 'unverified@nowhere.example', '["list@example.test"]', NULL, '\x46726f6d3a20756e7665726966696564406e6f77686572652e6578616d706c650d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a20756e76657269666965640d0a0d0a636166e92066726f6d20756e7665726966696564406e6f77686572652e6578616d706c650d0a', 'unverified@nowhere.example', false, 'Authentication-Results: mx.example.test;
	spf=none smtp.mailfrom=nowhere.example;
	dkim=none;
	dmarc=none header.from=nowhere.example
Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'unverified', 'unverified', 'held', NULL);
INSERT INTO public.stash VALUES (12, '2026-12-20 10:08:03.24609+00', 'failed@example.net', '["list@example.test"]', NULL, '\x46726f6d3a206661696c6564406578616d706c652e6e65740d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a206661696c6564406578616d706c652e6e65740d0a507265636564656e63653a2062756c6b0d0a0d0a636166e92066726f6d206661696c6564406578616d706c652e6e65740d0a', 'failed@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'failed@example.net', 'automatic', 'failed', '550 no such list');
INSERT INTO public.stash VALUES (13, '2026-12-20 10:08:03.774955+00', 'partly@example.net', '["list@example.test","busy@example.test"]', NULL, '\x46726f6d3a20706172746c79406578616d706c652e6e65740d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a5375626a6563743a20706172746c790d0a0d0a4120706f73742e0d0a', 'partly@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'partly', 'unconfirmed', 'releasing', '550 no such list');
INSERT INTO public.stash VALUES (14, '2026-12-20 10:08:03.886879+00', 'unsent@example.net', '["list@example.test"]', NULL, '\x46726f6d3a20756e73656e74406578616d706c652e6e65740d0a5375626a6563743a2048656c6c6f0d0a4d6573736167652d49443a203c706f7374406578616d706c652e6e65743e0d0a0d0a636166e92066726f6d20756e73656e74406578616d706c652e6e65740d0a', 'unsent@example.net', false, 'Received: from client.example.net (client.example.net [192.0.2.1])
	by mx.example.test (postconfirm) id 4Q1;
	Sun, 20 Dec 2026 10:08:03 +0000
', '4Q1', 'Hello', 'unconfirmed', 'held', NULL);
INSERT INTO public.users VALUES (1, 'al');
SELECT pg_catalog.setval('public.domains_id_seq', 1, true);
SELECT pg_catalog.setval('public.emails_id_seq', 1, false);
SELECT pg_catalog.setval('public.ledger_domains_id_seq', 1, false);
SELECT pg_catalog.setval('public.ledger_messages_id_seq', 1, false);
SELECT pg_catalog.setval('public.ledger_users_id_seq', 1, false);
SELECT pg_catalog.setval('public.outbox_id_seq', 11, true);
SELECT pg_catalog.setval('public.quotas_id_seq', 1, true);
SELECT pg_catalog.setval('public.stash_id_seq', 14, true);
SELECT pg_catalog.setval('public.stash_pieces_position_seq', 1, false);
SELECT pg_catalog.setval('public.stash_static_id_seq', 1, false);
SELECT pg_catalog.setval('public.users_id_seq', 1, true);
ALTER TABLE ONLY public.challenge_refs
    ADD CONSTRAINT challenge_refs_pkey PRIMARY KEY (ref);
ALTER TABLE ONLY public.challenges
    ADD CONSTRAINT challenges_pkey PRIMARY KEY (challenge);
ALTER TABLE ONLY public.config
    ADD CONSTRAINT config_pkey PRIMARY KEY (name);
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
ALTER TABLE ONLY public.senders
    ADD CONSTRAINT senders_pkey PRIMARY KEY (sender);
ALTER TABLE ONLY public.senders_static
    ADD CONSTRAINT senders_static_pkey PRIMARY KEY (sender);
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
CREATE INDEX change_log_by_xid ON public.change_log USING btree (xid);
CREATE INDEX domain_user_by_domain ON public.domain_user USING btree (domain_id);
CREATE UNIQUE INDEX domains_by_name ON public.domains USING btree (lower((name)::text));
CREATE INDEX email_user_by_email ON public.email_user USING btree (email_id);
CREATE UNIQUE INDEX emails_by_name ON public.emails USING btree (lower((name)::text));
CREATE INDEX ledger_links_by_domain ON public.ledger_links USING btree (domain_ref, received_at);
CREATE INDEX ledger_links_by_message ON public.ledger_links USING btree (message_ref);
CREATE INDEX ledger_messages_by_time ON public.ledger_messages USING btree (received_at);
CREATE INDEX ledger_messages_by_user ON public.ledger_messages USING btree (user_ref, received_at) WHERE (user_ref IS NOT NULL);
CREATE INDEX never_allow_by_identity ON public.never_allow USING btree (public.sender_identity((email)::text));
CREATE INDEX outbox_due ON public.outbox USING btree (kind, next_attempt, id);
CREATE INDEX quota_charges_by_age ON public.quota_charges USING btree (user_id, charged);
CREATE INDEX quota_charges_by_message ON public.quota_charges USING btree (message);
CREATE INDEX quota_user_by_quota ON public.quota_user USING btree (quota_id);
CREATE UNIQUE INDEX quotas_by_name ON public.quotas USING btree (lower((name)::text));
CREATE INDEX senders_by_identity ON public.senders USING btree (public.sender_identity((sender)::text));
CREATE INDEX senders_patterns ON public.senders USING btree (sender) WHERE (type = 'P'::bpchar);
CREATE INDEX senders_static_by_identity ON public.senders_static USING btree (public.sender_identity((sender)::text));
CREATE INDEX senders_static_patterns ON public.senders_static USING btree (sender) WHERE (type = 'P'::bpchar);
CREATE INDEX senders_static_with_refs ON public.senders_static USING btree (type) WHERE (ref IS NOT NULL);
CREATE INDEX senders_with_refs ON public.senders USING btree (type) WHERE (ref IS NOT NULL);
CREATE INDEX stash_by_identity ON public.stash USING btree (public.sender_identity((sender)::text));
CREATE INDEX stash_senders ON public.stash USING btree (sender);
CREATE INDEX stash_static_by_identity ON public.stash_static USING btree (public.sender_identity((sender)::text));
CREATE INDEX stash_static_senders ON public.stash_static USING btree (sender);
CREATE UNIQUE INDEX users_by_name ON public.users USING btree (lower((name)::text));
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.challenges FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('recipients');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.domain_user FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.domains FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.email_user FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.emails FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.greylist FOR EACH STATEMENT WHEN ((current_setting('postconfirm.own_greylist_write'::text, true) IS DISTINCT FROM 'on'::text)) EXECUTE FUNCTION public.log_table_change('greylist');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.ledger_blocked_users FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('blocked_users');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.quota_user FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.quotas FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_changes AFTER INSERT OR DELETE OR UPDATE OR TRUNCATE ON public.users FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('accounts');
CREATE TRIGGER log_deletes AFTER DELETE ON public.senders REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
CREATE TRIGGER log_deletes AFTER DELETE ON public.senders_static REFERENCING OLD TABLE AS old_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
CREATE TRIGGER log_inserts AFTER INSERT ON public.senders REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
CREATE TRIGGER log_inserts AFTER INSERT ON public.senders_static REFERENCING NEW TABLE AS new_rows FOR EACH STATEMENT EXECUTE FUNCTION public.log_sender_changes();
CREATE TRIGGER log_truncation AFTER TRUNCATE ON public.senders FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('senders');
CREATE TRIGGER log_truncation AFTER TRUNCATE ON public.senders_static FOR EACH STATEMENT EXECUTE FUNCTION public.log_table_change('senders');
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
