-- The whole current schema, for reading. postconfirm never runs this file: it runs the numbered migrations beside it,
-- and a test checks that they come to the same. So a change to the schema is a new migration, and the same change here.
--
-- SQL stores and finds. It decides nothing about mail, and is told which hold reasons a statement is about. The steps
-- that every message takes are functions, because a function keeps its plans even behind a transaction pooler.
--
--  1. Addresses
--  2. The change log
--  3. Rules about senders and recipients
--  4. Challenges and the outbox
--  5. Held mail
--  6. Holding a message
--  7. Owners' digests
--  8. The policy service
--  9. The ledger

-- The row 'schema' holds the number of the last migration.
CREATE TABLE config (
    name  varchar(255) PRIMARY KEY,
    value varchar(255)
);

-- 1. Addresses ---------------------------------------------------------------------------------------------------------

-- The form in which senders are compared, as in src/mail/identity.rs. Indexes depend on it, so it uses no locale. It
-- calls no function of ours either, since a restore builds those indexes with an empty search path.
CREATE FUNCTION sender_identity(address text) RETURNS text
LANGUAGE plpgsql IMMUTABLE STRICT PARALLEL SAFE AS $$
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
        head text;
        tail text;
        plainer text;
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
            -- A BATV tag is looked for on the whole name, and then on the name that an SRS address holds.
            FOREACH head IN ARRAY ARRAY['', coalesce(substring(name FROM '^.*?=hhhh=tt=[^=]*='), '')] LOOP
                tail := substr(name, length(head) + 1);
                plainer := head || CASE
                    WHEN tail ~ '.\+prvs=[^=]*$' THEN regexp_replace(tail, '\+prvs=[^=]*$', '')
                    WHEN tail ~ ('^prvs=.+=' || tag || '$') AND tail !~ ('^prvs=' || tag || '=')
                        THEN regexp_replace(tail, '^prvs=(.+)=[^=]+$', '\1')
                    ELSE regexp_replace(tail, '^(?:(?:prvs|msprvs1)=[^=]*=|btv1==[^=]*==)(.+)$', '\1') END;
                EXIT WHEN plainer <> name;
            END LOOP;
            plainer := CASE
                WHEN plainer <> name THEN plainer
                WHEN name ~ '^srs0[=+-]([^=]*=){3}' THEN regexp_replace(name, '^srs0.[^=]*=[^=]*=', 'srs0=hhhh=tt=')
                WHEN name ~ '^srs1[=+-]([^=]*=){2}[=+-]([^=]*=){3}'
                    THEN regexp_replace(name, '^srs1.[^=]*=([^=]*)=.[^=]*=[^=]*=', 'srs1=hhhh=\1==hhhh=tt=')
                ELSE regexp_replace(name, '\+srs=[^=]*=[^=]*=([^=]*=)', '+srs=hhhh=tt=\1') END;
            EXIT WHEN plainer = name;
            name := plainer;
        END LOOP;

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
END $$;

-- An identity without its +tag, if it has one. A forwarding address has none.
CREATE FUNCTION untagged(identity text) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
    SELECT CASE WHEN strpos(identity, '+') = 0 OR identity ~ '=hhhh=tt=|\+caf_=|\+srs=' THEN identity
                ELSE regexp_replace(identity, '^([^+"@]+)\+.*(@[^@"]+)$', '\1\2') END
$$;

-- The columns `recipients` and `ref` hold a JSON list of strings, or one bare string.
CREATE FUNCTION string_list(list text) RETURNS text[] LANGUAGE plpgsql IMMUTABLE STRICT AS $$
BEGIN
    IF list ~ '^\["[^"\\]*"\]$' THEN
        RETURN ARRAY[substr(list, 3, length(list) - 4)];
    END IF;
    BEGIN
        RETURN ARRAY(SELECT json_array_elements_text(list::json));
    EXCEPTION WHEN data_exception THEN
        RETURN ARRAY[btrim(list, '"')];
    END;
END $$;

CREATE FUNCTION seconds_or_zero(moment timestamptz) RETURNS bigint LANGUAGE sql STABLE
AS $$ SELECT coalesce(date_part('epoch', moment)::bigint, 0) $$;

-- 2. The change log ----------------------------------------------------------------------------------------------------

-- Changes to what daemons keep in memory. They poll it, and NOTIFY only hurries them, so nothing is missed when a
-- notification is. The triggers run as their owner, so a site's script needs rights only on the table that it writes.
CREATE TABLE change_log (
    xid   xid8 NOT NULL DEFAULT pg_current_xact_id(),
    topic text NOT NULL,
    key   text  -- NULL when anything under the topic may have changed.
);
CREATE INDEX change_log_by_xid ON change_log (xid);
-- A table with no primary key can be deleted from under a publication only if it has a replica identity.
ALTER TABLE change_log REPLICA IDENTITY FULL;

-- The trigger's argument is the topic.
CREATE FUNCTION log_table_change() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    INSERT INTO change_log (topic) VALUES (TG_ARGV[0]);
    NOTIFY postconfirm;
    RETURN NULL;
END $$;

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

-- Gives a table the triggers that log its changes by key.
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

-- 3. Rules about senders and recipients --------------------------------------------------------------------------------

-- Other programs write these tables, and the Python postconfirm's rows are in some. So `action` may hold any text in
-- any case, and no constraint guards it. In each table, `type` is 'E' for an address and 'P' for a pattern.

CREATE FUNCTION is_settled(action text) RETURNS boolean LANGUAGE sql IMMUTABLE
AS $$ SELECT lower(btrim(action)) IN ('accept', 'reject', 'discard') $$;

-- Senders who were challenged, or whom an operator has named.
CREATE TABLE senders (
    sender  varchar(255) PRIMARY KEY,
    action  varchar(16),   -- accept, reject, discard, confirm (which means pending) or expired.
    ref     varchar(255),  -- The references by which the Python postconfirm's tokens are found.
    source  varchar(64),
    type    char(1),
    created timestamptz DEFAULT now(),
    updated timestamptz DEFAULT now()
);
CREATE INDEX senders_by_identity ON senders (sender_identity(sender));
CREATE INDEX senders_patterns ON senders (sender) WHERE type = 'P';
CREATE INDEX senders_with_refs ON senders (type) WHERE ref IS NOT NULL;

-- The same, from list files and list managers.
CREATE TABLE senders_static (LIKE senders INCLUDING DEFAULTS, PRIMARY KEY (sender));
CREATE INDEX senders_static_by_identity ON senders_static (sender_identity(sender));
CREATE INDEX senders_static_patterns ON senders_static (sender) WHERE type = 'P';
CREATE INDEX senders_static_with_refs ON senders_static (type) WHERE ref IS NOT NULL;

-- Only settled rows are logged: a transaction that notifies takes a server-wide lock, and holding mail must not.
CREATE FUNCTION log_sender_changes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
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

DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['senders', 'senders_static'] LOOP
        EXECUTE format(
            'CREATE TRIGGER log_inserts AFTER INSERT ON %1$I REFERENCING NEW TABLE AS new_rows
                 EXECUTE FUNCTION log_sender_changes();
             CREATE TRIGGER log_updates AFTER UPDATE ON %1$I REFERENCING OLD TABLE AS old_rows NEW TABLE AS new_rows
                 EXECUTE FUNCTION log_sender_changes();
             CREATE TRIGGER log_deletes AFTER DELETE ON %1$I REFERENCING OLD TABLE AS old_rows
                 EXECUTE FUNCTION log_sender_changes();
             CREATE TRIGGER log_truncation AFTER TRUNCATE ON %1$I EXECUTE FUNCTION log_table_change(''senders'')',
            name);
    END LOOP;
END $$;

CREATE TABLE never_allow (
    email   varchar(255) PRIMARY KEY,
    reason  varchar(255),
    created timestamptz DEFAULT now()
);
CREATE INDEX never_allow_by_identity ON never_allow (sender_identity(email));
CALL log_changes_of('never_allow', 'never_allow', 'email');

-- The domains by way of which a sender's mail is known to come.
CREATE TABLE sender_routes (
    sender  text NOT NULL,
    domain  text NOT NULL,
    source  text,
    created timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (sender, domain)
);
CREATE INDEX sender_routes_by_identity ON sender_routes (sender_identity(sender));
CALL log_changes_of('sender_routes', 'routes', 'sender');

-- Rules for one recipient. An empty route stands for any.
CREATE TABLE scoped_rules (
    recipient text NOT NULL,
    sender    text NOT NULL,
    action    text NOT NULL,
    route     text NOT NULL DEFAULT '',
    type      text NOT NULL DEFAULT 'E',
    source    text,
    updated   timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (recipient, sender, route)
);
CREATE INDEX scoped_rules_by_identity ON scoped_rules (sender_identity(sender));
CREATE INDEX scoped_rules_patterns ON scoped_rules (sender) WHERE type = 'P';
CALL log_changes_of('scoped_rules', 'scoped_rules', 'sender');

-- Rules for a mailing list's mail, whoever wrote it. Where lists and people are looked up together, a list's key is
-- 'list:' and its id.
CREATE TABLE list_rules (
    list_id   text NOT NULL,                  -- What List-Id has between its brackets.
    route     text NOT NULL,
    is_proved boolean NOT NULL DEFAULT true,  -- If not, `route` is only the domain that the envelope claims.
    recipient text NOT NULL DEFAULT '',       -- Empty for the whole site.
    action    text NOT NULL,                  -- accept or discard.
    source    text,
    updated   timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (list_id, route, is_proved, recipient)
);
CREATE INDEX list_rules_by_key ON list_rules (('list:' || lower(list_id)));
CALL log_changes_of('list_rules', 'list_rules', 'list_id');

-- Which recipients are protected. The name is the Python postconfirm's.
CREATE TABLE challenges (
    challenge      varchar(255) PRIMARY KEY,
    action_to_take varchar(16),
    source         varchar(64),
    challenge_type char(1)
);
CREATE TRIGGER log_changes AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON challenges
    EXECUTE FUNCTION log_table_change('recipients');

CREATE TABLE recipient_owners (
    recipient text NOT NULL,
    owner     text NOT NULL,
    type      text NOT NULL DEFAULT 'E',
    source    text NOT NULL DEFAULT '',
    PRIMARY KEY (recipient, owner, source)
);
CALL log_changes_of('recipient_owners', 'owners', 'recipient');

-- For each list manager: when the last reading began that was stored.
CREATE TABLE list_sources (
    source text PRIMARY KEY,
    read   timestamptz NOT NULL
);

-- A member of several list managers has one row in `senders_static`. The others wait here to take it over.
CREATE TABLE shared_members (
    sender text,
    source text,
    PRIMARY KEY (sender, source)
);

-- Under pass_replies: keyed hashes of what our users have sent.
CREATE TABLE sent_ids (
    hash    text COLLATE "C" PRIMARY KEY,
    created timestamptz NOT NULL DEFAULT now()
);

-- Whoever changes a sender's state, or holds their mail, takes this lock. So simultaneous posts draw one challenge.
CREATE FUNCTION sender_lock(who text) RETURNS bigint LANGUAGE sql IMMUTABLE
AS $$ SELECT hashtextextended(untagged(who), 1999) $$;

-- Everything that is stored under one sender's address.
CREATE FUNCTION sender_rows(identity text)
RETURNS TABLE (origin text, sender text, action text, source text, ref text) LANGUAGE plpgsql STABLE ROWS 1 AS $$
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

-- A sender's own rows, and those of their address without its tag.
CREATE FUNCTION sender_rules(identity text)
RETURNS TABLE (origin text, sender text, action text, source text, ref text) LANGUAGE sql STABLE ROWS 1 AS $$
    SELECT * FROM sender_rows(identity)
    UNION ALL
    SELECT * FROM sender_rows(untagged(identity)) WHERE untagged(identity) <> identity
$$;

-- When the sender first vouched for the route, with or without their tag; NULL if they have not.
CREATE FUNCTION vouched_at(identity text, route text) RETURNS timestamptz LANGUAGE plpgsql STABLE AS $$
DECLARE
    who text COLLATE "default" := identity;
BEGIN
    RETURN (SELECT min(created) FROM sender_routes
            WHERE sender_identity(sender) IN (who, untagged(who)) AND lower(domain) = route);
END $$;

-- Every rule for these identities and lists' keys, from one snapshot. The row 'patterns' has a checksum of all patterns.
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
    SELECT CASE WHEN r.is_proved THEN 'list_rules' ELSE 'unproved_list_rules' END, lower(r.list_id), r.action, r.source,
           nullif(r.recipient, ''), lower(r.route) FROM list_rules r
    WHERE 'list:' || lower(r.list_id) = ANY (identities)
    UNION ALL
    SELECT 'patterns', sum(hashtextextended(pattern, 0)::numeric)::text, NULL, NULL, NULL, NULL FROM (
        SELECT concat_ws(' ', s.sender, s.action, s.source) FROM senders s WHERE s.type = 'P'
        UNION ALL SELECT concat_ws(' ', s.sender, s.action, s.source) FROM senders_static s WHERE s.type = 'P'
        UNION ALL SELECT concat_ws(' ', r.sender, r.action, r.source, r.recipient, r.route) FROM scoped_rules r WHERE r.type = 'P'
    ) AS patterns (pattern);
END $$;

CREATE FUNCTION make_pending(who text, new_ref text) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO senders AS s (sender, action, ref, source, type)
    VALUES (who, 'confirm', json_build_array(new_ref), 'postconfirm', 'E')
    ON CONFLICT (sender) DO UPDATE SET action = 'confirm', ref = excluded.ref, updated = now()
    WHERE is_settled(s.action) IS NOT TRUE;
END $$;

-- 4. Challenges and the outbox -----------------------------------------------------------------------------------------

-- Every challenge of ours: to find its sender from a reply, and to keep within the rates.
CREATE TABLE challenge_refs (
    ref       text COLLATE "C" PRIMARY KEY,
    identity  text COLLATE "C" NOT NULL,
    sender    text NOT NULL,     -- This and the recipient are spelled as they went into the token's hash.
    recipient text NOT NULL,
    domain    text COLLATE "C" NOT NULL,
    is_repeat boolean NOT NULL,  -- An earlier challenge could still be answered.
    created   timestamptz NOT NULL DEFAULT now(),
    sent      timestamptz,       -- When the relay took or refused it; either counts towards the rates.
    route     text,              -- Set when an accepted sender is asked about mail by way of this domain.
    queue_id  text,
    template  text,              -- A SHA-256.
    failure   text CHECK (failure IN ('refused', 'given_up', 'withdrawn')),
    failed    timestamptz,
    error     text
);
CREATE INDEX challenge_refs_by_identity ON challenge_refs (identity);
CREATE INDEX challenge_refs_by_untagged ON challenge_refs (untagged(identity)) WHERE strpos(identity, '+') > 0;
CREATE INDEX challenge_refs_by_time ON challenge_refs (sent) WHERE sent IS NOT NULL;
CREATE INDEX challenge_refs_by_domain ON challenge_refs (domain, sent) WHERE sent IS NOT NULL;

CREATE TABLE confirmations (
    identity    text COLLATE "C" NOT NULL,
    sender      text NOT NULL,
    way         text NOT NULL,  -- reply or link.
    recipient   text,
    route       text,
    ref         text,
    template    text,
    created     timestamptz NOT NULL DEFAULT now(),
    is_enrolled boolean NOT NULL DEFAULT false  -- A daemon has added the sender to each confirmed_list.
);
CREATE INDEX confirmations_by_identity ON confirmations (identity);
CREATE INDEX confirmations_by_time ON confirmations (created, ref);
ALTER TABLE confirmations REPLICA IDENTITY FULL;

-- People who have said "I did not send this". A challenge to one of them waits in the outbox until the time is up.
CREATE TABLE muted_senders (
    identity text COLLATE "C" PRIMARY KEY,
    until    timestamptz NOT NULL
);

-- The last notice to each person.
CREATE TABLE notices (
    identity text COLLATE "C" PRIMARY KEY,  -- Without its tag.
    ref      text COLLATE "C" NOT NULL UNIQUE,
    domain   text COLLATE "C" NOT NULL,
    created  timestamptz NOT NULL DEFAULT now(),
    sent     timestamptz                    -- When the relay took or refused it.
);
CREATE INDEX notices_by_time ON notices (sent) WHERE sent IS NOT NULL;
CREATE INDEX notices_by_domain ON notices (domain, sent) WHERE sent IS NOT NULL;

-- The mail that counts towards the rates on challenges.
CREATE VIEW rated_mail AS
    SELECT ref, identity, domain, sent, route, is_repeat, false AS is_notice FROM challenge_refs
    UNION ALL
    SELECT ref, identity, domain, sent, NULL, false, true FROM notices;

-- Mail that is to be sent. A row is written with the change that causes it, and deleted after the relay's 250.
CREATE TABLE outbox (
    id           bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    kind         text NOT NULL,
    stash_id     bigint,  -- A release takes its envelope and content from there, and goes to the copies that point here.
    ref          text,    -- That of a challenge, a notice or a digest.
    queue_id     text,
    sender       text,
    recipients   text,
    content      bytea,
    created      timestamptz NOT NULL DEFAULT now(),
    next_attempt timestamptz DEFAULT now(),  -- NULL once the relay has refused the mail for good.
    attempts     integer NOT NULL DEFAULT 0,
    error        text,
    sender_queue text COLLATE "C",  -- The sender of a release. Only the first row of a queue may be sent.
    is_verified  boolean NOT NULL DEFAULT false,  -- A challenge to a verified sender goes before others.
    has_turn     boolean NOT NULL DEFAULT false,  -- The rates have let this challenge go, and count it from now on.
    is_put_off_by_recipient boolean NOT NULL DEFAULT false,
    unknown_outcomes        integer NOT NULL DEFAULT 0,  -- Attempts that got no answer to the final dot.
    CONSTRAINT outbox_kind CHECK (
        CASE WHEN stash_id IS NULL THEN kind IN ('challenge', 'notice', 'digest', 'report') ELSE kind = 'release' END)
);
CREATE INDEX outbox_due ON outbox (kind, next_attempt, id);
CREATE INDEX outbox_by_sender_queue ON outbox (sender_queue, id) WHERE sender_queue IS NOT NULL;
CREATE INDEX outbox_verified ON outbox (next_attempt, id) WHERE is_verified;
CREATE INDEX outbox_turns ON outbox (id) WHERE has_turn;

-- Locks the next mail to send, and gives what sending it takes. That is the first release of `last_queue`, or else the
-- oldest mail that is due of the first of `kinds` that has any. A release must be the first of its sender's queue, and
-- a challenge must have had its turn. A notice that has had its turn is claimed as a challenge.
-- `taken_queues` are passed over. `delivery_id` is locked too, which shows every
-- daemon that the delivery is under way.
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

-- Whether an answer is still to be expected. A stranger must be pending, or else refused, which hides their mail anyway.
-- A sender who was asked about a route has no reason to answer once the message that they were asked about has gone.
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

-- Since when no challenge has covered a message that drew one. NULL while one covers it that the relay took, or that is
-- on its way. Of the Python postconfirm's challenges there is no record, and they are taken to have gone out.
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

-- 5. Held mail ---------------------------------------------------------------------------------------------------------

-- A held message. No foreign key may point here, since other programs may truncate the table. Triggers do that work.
CREATE TABLE stash (
    id              bigserial PRIMARY KEY,
    created         timestamptz DEFAULT now(),
    sender          varchar(255),  -- Whom it is held under: the envelope sender or the author.
    recipients      text,          -- This, reason, state and error sum the copies up, for other programs.
    message         text,          -- The Python postconfirm's form of the content.
    content         bytea,
    envelope_sender text,          -- As it was typed.
    smtputf8        boolean NOT NULL DEFAULT false,
    trace           text,          -- Header fields of ours, which go on top at release.
    queue_id        text,
    subject         text,
    reason          text NOT NULL DEFAULT 'unconfirmed',
    state           text NOT NULL DEFAULT 'held',
    error           text,
    other_sender    text,          -- The identity of the envelope sender, when `sender` is the author.
    route           text,
    message_id      text,
    facts           text,          -- JSON, for `stash show`.
    dsn             text,          -- JSON: each recipient's DSN parameters, and the sender's under the empty key.
    stored_facts    text           -- JSON, for judging it again. NULL in mail of older releases and other programs.
);
-- Uncompressed, content is quick to write and can be read in pieces. In a row of over 2 KB it is stored apart, and so
-- is not written again when the row changes.
ALTER TABLE stash ALTER COLUMN content SET STORAGE EXTERNAL;
ALTER TABLE stash ADD CHECK (state IN ('held', 'releasing', 'failed')) NOT VALID;
CREATE INDEX stash_senders ON stash (sender);

-- A held message's copy for one recipient. Its state goes from held to releasing, and from there perhaps to failed and
-- back. When it is delivered, deleted or purged, the row goes, and with the last copy the message.
CREATE TABLE stash_copies (
    stash_id     bigint,
    place        integer,
    recipient    text NOT NULL,              -- As it was typed. Empty for a message that has no recipients.
    mailbox      text COLLATE "C",           -- The address that the recipient stands for.
    names        text[],                     -- The names that the mailbox had on arrival.
    is_protected boolean,                    -- On arrival. Where NULL, `digest` fills this and the mailbox in.
    sender       text COLLATE "C" NOT NULL,  -- The identity that it is held under.
    person       text COLLATE "C" NOT NULL,  -- That identity without its tag.
    other_people text[] COLLATE "C",         -- The same for the message's other senders and authors, and its list's key.
    route        text,                       -- Set when vouching for this route could let it pass.
    evidence     text,
    reason       text NOT NULL,              -- Why it was held.
    state        text NOT NULL DEFAULT 'held',
    is_refused   boolean NOT NULL DEFAULT false,  -- A rule refuses it, so no owner is shown it.
    outbox_id    bigint REFERENCES outbox DEFERRABLE INITIALLY DEFERRED,
    reply        text,                       -- The relay's last, if that was not 250.
    PRIMARY KEY (stash_id, place),
    CONSTRAINT copy_state CHECK (CASE state WHEN 'held' THEN outbox_id IS NULL
                                            WHEN 'releasing' THEN outbox_id IS NOT NULL AND NOT is_refused
                                            WHEN 'failed' THEN outbox_id IS NULL AND NOT is_refused
                                            ELSE false END)
);
CREATE INDEX stash_copies_by_mailbox ON stash_copies (mailbox);
CREATE INDEX stash_copies_by_person ON stash_copies (person);
CREATE INDEX stash_copies_by_other_people ON stash_copies USING gin (other_people) WITH (fastupdate = off)
    WHERE other_people IS NOT NULL;
CREATE INDEX stash_copies_by_outbox ON stash_copies (outbox_id) WHERE outbox_id IS NOT NULL;
CREATE INDEX stash_copies_unassigned ON stash_copies (stash_id) WHERE is_protected IS NULL;

-- Each change of a copy's state: when, why and by whom. It is kept for purge.keep_history after the message has gone.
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

-- Mail from mail_cache_dir. It moves to `stash` when one of its copies is to change.
CREATE TABLE stash_static (
    id         bigserial PRIMARY KEY,
    created    timestamptz DEFAULT now(),
    sender     varchar(255),
    recipients text,
    message    text,
    content    bytea,
    subject    text,
    file_name  text
);
CREATE INDEX stash_static_senders ON stash_static (sender);
CREATE INDEX stash_static_by_identity ON stash_static (sender_identity(sender));
CREATE INDEX stash_static_by_untagged ON stash_static (untagged(sender_identity(sender))) WHERE strpos(sender, '+') > 0;

-- Files of mail_cache_dir that were imported once, and must not be again.
CREATE TABLE imported_files (name text PRIMARY KEY);

-- The messages of both tables.
CREATE VIEW held_mail AS
    SELECT id, false AS imported, created, sender, coalesce(envelope_sender, sender) AS envelope_sender, other_sender,
           recipients, state, queue_id, message_id, subject, content, message, facts
    FROM stash
    UNION ALL
    SELECT id, true, created, sender, sender, NULL, recipients, 'held', NULL, NULL, subject, content, message, NULL
    FROM stash_static;

-- What the history keeps of each copy. Older mail has its Message-ID and subject only in its header.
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

-- The recipients in the column `recipients`, or one empty one.
CREATE FUNCTION listed_recipients(recipients text) RETURNS TABLE (recipient text, place integer)
LANGUAGE sql IMMUTABLE ROWS 1 AS $$
    SELECT coalesce(listed.recipient, ''), listed.place::integer
    FROM unnest(coalesce(nullif(string_list(nullif(recipients, '')), '{}'), '{""}')) WITH ORDINALITY AS listed (recipient, place)
$$;

-- Gives a message that another program stored a copy for each recipient who has none.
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

-- Moves copies to a new state and records that. `chosen` has a key 'ID.PLACE' for each copy, with its cause and actor.
-- Copies that are in none of `old_states` are passed over. Returns how many messages had a copy changed.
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

-- Keeps the copies in step when another program writes to `stash`. Our own writes set postconfirm.own_stash_write.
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

-- Whether a sender's challenge can be answered although none of their mail is left. It must be young and unanswered,
-- and the record must not say that all their mail was deleted.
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

-- 6. Holding a message -------------------------------------------------------------------------------------------------

-- A large message on its way into `stash`. No row outlives its transaction.
CREATE UNLOGGED TABLE stash_pieces (
    position bigint GENERATED ALWAYS AS IDENTITY,
    bytes    bytea NOT NULL
);
ALTER TABLE stash_pieces ALTER COLUMN bytes SET STORAGE EXTERNAL;

CREATE FUNCTION joined_pieces() RETURNS bytea LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT string_agg(bytes, '' ORDER BY position) FROM stash_pieces);
END $$;

-- What bears on holding a sender's message, as words. `Finding` in src/store/holding.rs explains each.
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

CREATE TYPE new_copy AS (
    place integer, recipient text, mailbox text, names text[], is_protected boolean, sender text, person text,
    other_people text[], route text, reason text, is_refused boolean
);

-- The columns of `stash`, the copies, any challenge, and what the caller expects of `sender_findings`.
CREATE TYPE new_message AS (
    sender text, person text, envelope_sender text, other_sender text, recipients text, smtputf8 boolean, dsn text,
    trace text, queue_id text, message_id text, subject text, reason text, route text, evidence text, facts text,
    stored_facts text, copies new_copy[],
    challenge_ref text, challenge_from text, challenge_to text, challenge_domain text, challenge_recipient text,
    challenge_template text, is_repeat boolean, is_verified boolean, makes_pending boolean,
    expected_findings text, most_held bigint, counted_reasons text, kept_seconds float8
);

-- Stores each of a JSON list of new messages, if its sender's findings are the expected ones. Returns the findings.
-- The last two arrays are in the order of the list. `people` has the senders' locks to take, and no two messages are
-- from one person. All are written by one statement, since starting a statement costs more than a row does.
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

-- 7. Owners' digests ---------------------------------------------------------------------------------------------------

CREATE TABLE digests (
    ref     text COLLATE "C" PRIMARY KEY,
    owner   text NOT NULL,
    created timestamptz NOT NULL DEFAULT now(),
    sent    timestamptz
);

-- What each digest told of. A row counts only while its digest's row is there. `is_listed` is false when the digest only
-- counted the message, and `action` is what an owner has done about it.
CREATE TABLE digest_entries (
    stash_id  bigint NOT NULL,
    mailbox   text COLLATE "C" NOT NULL,
    digest    text COLLATE "C" NOT NULL,
    is_listed boolean NOT NULL DEFAULT false,
    action    text,
    PRIMARY KEY (stash_id, mailbox, digest)
);

-- When the relay first took a digest that told of this mailbox's copy.
CREATE FUNCTION told_at(held bigint, whose text, arrived timestamptz) RETURNS timestamptz LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- An id can come again after TRUNCATE, and an older digest is then about another message.
    RETURN (SELECT min((SELECT sent FROM digests WHERE ref = e.digest AND sent >= arrived))
            FROM digest_entries e WHERE stash_id = held AND mailbox = whose COLLATE "C");
END $$;

-- 8. The policy service ------------------------------------------------------------------------------------------------

-- CHAPPS's tables.
CREATE TABLE users (
    id   integer GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY,
    name varchar(255) NOT NULL UNIQUE
);
CREATE TABLE emails (
    id   integer GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY,
    name varchar(255) NOT NULL UNIQUE
);
CREATE TABLE quotas (
    id    integer GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY,
    name  varchar(255) NOT NULL UNIQUE,
    quota integer NOT NULL
);
CREATE TABLE domains (
    id        integer GENERATED BY DEFAULT AS IDENTITY PRIMARY KEY,
    name      varchar(255) NOT NULL UNIQUE,
    greylist  boolean NOT NULL DEFAULT false,
    check_spf boolean NOT NULL DEFAULT false
);
CREATE UNIQUE INDEX users_by_name ON users (lower(name));
CREATE UNIQUE INDEX emails_by_name ON emails (lower(name));
CREATE UNIQUE INDEX quotas_by_name ON quotas (lower(name));
CREATE UNIQUE INDEX domains_by_name ON domains (lower(name));

CREATE TABLE quota_user (
    user_id  integer PRIMARY KEY REFERENCES users ON DELETE CASCADE,
    quota_id integer NOT NULL REFERENCES quotas ON DELETE CASCADE ON UPDATE CASCADE
);
CREATE TABLE domain_user (
    user_id   integer REFERENCES users ON DELETE CASCADE,
    domain_id integer REFERENCES domains ON DELETE CASCADE ON UPDATE CASCADE,
    PRIMARY KEY (user_id, domain_id)
);
CREATE TABLE email_user (
    user_id  integer REFERENCES users ON DELETE CASCADE,
    email_id integer REFERENCES emails ON DELETE CASCADE ON UPDATE CASCADE,
    PRIMARY KEY (user_id, email_id)
);
CREATE INDEX quota_user_by_quota ON quota_user (quota_id);
CREATE INDEX domain_user_by_domain ON domain_user (domain_id);
CREATE INDEX email_user_by_email ON email_user (email_id);

DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['users', 'emails', 'quotas', 'domains', 'quota_user', 'domain_user', 'email_user'] LOOP
        EXECUTE format('CREATE TRIGGER log_changes AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON %I
                            EXECUTE FUNCTION log_table_change(''accounts'')', name);
    END LOOP;
END $$;

-- The sum of a user's charges. Whoever changes those holds the lock on this row; deleting it voids them.
CREATE TABLE quota_usage (
    user_id       integer PRIMARY KEY REFERENCES users ON DELETE CASCADE,
    used          bigint NOT NULL DEFAULT 0,
    oldest        timestamptz,
    last_attempt  timestamptz,
    last_message  bigint,
    last_too_soon boolean NOT NULL DEFAULT false
) WITH (fillfactor = 50);

-- `message` is a hash of the MTA's instance attribute. `recipient` is empty in a charge for a whole message.
CREATE TABLE quota_charges (
    charged   timestamptz NOT NULL,
    message   bigint,
    units     bigint NOT NULL,
    user_id   integer NOT NULL,
    accepted  boolean NOT NULL,
    recipient text NOT NULL
);
CREATE INDEX quota_charges_by_age ON quota_charges (user_id, charged);
CREATE INDEX quota_charges_by_message ON quota_charges (message);
ALTER TABLE quota_charges REPLICA IDENTITY FULL;

-- Drops the charges that have left the window. The caller holds the user's lock.
CREATE FUNCTION expire_charges(who bigint, cutoff timestamptz) RETURNS quota_usage LANGUAGE plpgsql AS $$
DECLARE
    account quota_usage;
BEGIN
    WITH gone AS (DELETE FROM quota_charges WHERE user_id = who AND charged <= cutoff RETURNING units)
    UPDATE quota_usage SET used = used - (SELECT coalesce(sum(units), 0) FROM gone),
                           oldest = (SELECT min(charged) FROM quota_charges WHERE user_id = who AND charged > cutoff)
    WHERE user_id = who RETURNING * INTO account;
    RETURN account;
END $$;

-- Decides and charges several requests, and returns a row for each. They must come in the order of their
-- users, which is the order of the locks. A total is what the whole message costs, or 0 for one more recipient.
-- The tables start empty and grow fast, so a plan that scanned them would be kept for too long.
CREATE FUNCTION charge_quotas(
    user_ids bigint[], limits bigint[], margins bigint[], instances text[], recipients text[], totals bigint[],
    window_seconds float8, min_delta float8, count_refused boolean
) RETURNS TABLE (outcome text, now_used bigint) LANGUAGE plpgsql
SET enable_seqscan = off SET enable_bitmapscan = off SET plan_cache_mode = force_generic_plan AS $$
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

-- charge_quotas, for requests that also fit a shorter window. A whole message that is alone there always fits,
-- since no wait would make it.
CREATE FUNCTION charge_quotas_unless_burst(
    user_ids bigint[], limits bigint[], margins bigint[], instances text[], recipients text[], totals bigint[],
    window_seconds float8, min_delta float8, count_refused boolean, burst_seconds float8, burst_limit bigint
) RETURNS TABLE (outcome text, now_used bigint) LANGUAGE plpgsql SET enable_seqscan = off AS $$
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

-- A row with no first_seen counts one client's passes towards the automatic whitelist.
CREATE TABLE greylist (
    key         bigint PRIMARY KEY,  -- The first 64 bits of a SHA-256 of the triplet, whose columns may be withheld.
    first_seen  timestamptz,
    last_passed timestamptz,
    passes      integer NOT NULL DEFAULT 0,
    client      text,
    sender      text,
    recipient   text,
    network     text,  -- Where the mail came from, when `client` is a domain that passed SPF.
    first_seen_micros integer
) WITH (fillfactor = 90);

-- Merges a daemon's news into the table, and passes the result on to the other daemons. Times only grow, so
-- the order in which news arrives does not matter. Keys must come sorted, which is the order of the locks.
-- The defaults are for daemons of schema 8, which run on until their own host is upgraded.
CREATE FUNCTION merge_greylist(
    keys bigint[], first_seens bigint[], last_passeds bigint[], pass_counts bigint[],
    clients text[], senders text[], recipients text[], networks text[] DEFAULT '{}', micros bigint[] DEFAULT '{}'
) RETURNS void LANGUAGE plpgsql AS $$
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

-- Names each key that went, after an x. For more than a few, daemons read the table anew.
CREATE FUNCTION log_greylist_deletes() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path FROM CURRENT AS $$
BEGIN
    INSERT INTO change_log (topic, key)
    SELECT 'greylist', CASE WHEN count(*) <= 1000 THEN string_agg('x' || key, ' ') END
    FROM (SELECT key FROM old_rows LIMIT 1001) AS gone HAVING count(*) > 0;
    NOTIFY postconfirm;
    RETURN NULL;
END $$;

-- After anyone else's write, daemons read the table anew.
CREATE TRIGGER log_changes AFTER INSERT OR UPDATE OR TRUNCATE ON greylist
    FOR EACH STATEMENT WHEN (current_setting('postconfirm.own_greylist_write', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION log_table_change('greylist');
CREATE TRIGGER log_deletes AFTER DELETE ON greylist REFERENCING OLD TABLE AS old_rows
    FOR EACH STATEMENT WHEN (current_setting('postconfirm.own_greylist_write', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION log_greylist_deletes();

-- 9. The ledger --------------------------------------------------------------------------------------------------------

-- What all daemons must agree on, wherever the ledger itself is kept.
CREATE TABLE ledger_blocked_users (
    name    text PRIMARY KEY,
    reason  text,
    created timestamptz NOT NULL DEFAULT now()
);
CREATE TRIGGER log_changes AFTER INSERT OR UPDATE OR DELETE OR TRUNCATE ON ledger_blocked_users
    EXECUTE FUNCTION log_table_change('blocked_users');

-- A row is written in the transaction that queues the report, so none goes twice.
CREATE TABLE ledger_sent_reports (
    day     date,
    domain  text COLLATE "C",
    created timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (day, domain)
);

-- The built-in ledger, which ledger.db may also put into a database of its own. The hooks in ledger_hooks.sql call its
-- functions. Times come as seconds since 1970, and a day is a UTC day. Foreign keys would double the cost of recording.
CREATE TABLE ledger_domains (
    id          bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name        text COLLATE "C" NOT NULL UNIQUE,
    whitelisted integer NOT NULL DEFAULT 0,
    add_dmarc   integer NOT NULL DEFAULT 0,
    last_seen   date
);

CREATE TABLE ledger_users (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    name            text COLLATE "C" NOT NULL UNIQUE,
    recipient_limit integer,
    counted_after   bigint NOT NULL DEFAULT 0,
    last_seen       date
);
COMMENT ON COLUMN ledger_users.recipient_limit IS 'In 24 hours; NULL for ledger.recipient_limit, and 0 for none';
COMMENT ON COLUMN ledger_users.counted_after IS 'The last message before the user was unblocked';

CREATE TABLE ledger_messages (
    id              bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    received_at     timestamptz NOT NULL,
    queue_id        text,
    ip              inet,
    envelope_sender text,
    header_from     text,
    message_id      text,
    subject         text,
    reason          text,
    -- Incoming mail
    status          text,
    dmarc_dkim      text,
    dmarc_spf       text,
    dmarc_dispo     text,
    dmarc_reason    text,
    -- Outgoing mail
    user_ref        bigint,
    logged_in       boolean,
    rcpt_count      integer
);
CREATE INDEX ledger_messages_by_time ON ledger_messages (received_at);
CREATE INDEX ledger_messages_by_user ON ledger_messages (user_ref, received_at) WHERE user_ref IS NOT NULL;

-- What a domain had to do with a message: a row for each of its signatures, or one if it has none.
CREATE TABLE ledger_links (
    message_ref   bigint NOT NULL,
    domain_ref    bigint NOT NULL,
    received_at   timestamptz NOT NULL,
    roles         text[] NOT NULL,
    spf           text,
    dkim          text,
    dkim_selector text,
    dkim_order    integer,
    dkim_trans    integer
);
CREATE INDEX ledger_links_by_message ON ledger_links (message_ref);
CREATE INDEX ledger_links_by_domain ON ledger_links (domain_ref, received_at);

-- The last DMARC record seen on each day on which a domain that asks for reports had mail.
CREATE TABLE ledger_policies (
    day        date,
    domain_ref bigint,
    dmarc_rec  text,
    dmarc_rua  text NOT NULL,
    reported   boolean NOT NULL DEFAULT false,
    PRIMARY KEY (day, domain_ref)
);

-- Addresses that get no reports, for the operator to fill.
CREATE TABLE ledger_report_exclusions (address text PRIMARY KEY);

CREATE FUNCTION ledger_day(seconds bigint) RETURNS date LANGUAGE sql IMMUTABLE
AS $$ SELECT date '1970-01-01' + (seconds / 86400)::integer $$;

CREATE FUNCTION ledger_add_incoming(
    seconds bigint, queue_id text, ip inet, envelope_sender text, header_from text, message_id text, subject text,
    reason text, status text, dmarc_dkim text, dmarc_spf text, dmarc_dispo text, dmarc_reason text,
    OUT message_ref bigint
) LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO ledger_messages (received_at, queue_id, ip, envelope_sender, header_from, message_id, subject,
                                 reason, status, dmarc_dkim, dmarc_spf, dmarc_dispo, dmarc_reason)
    VALUES (to_timestamp(seconds), queue_id, ip, envelope_sender, header_from, message_id, subject,
            reason, status, dmarc_dkim, dmarc_spf, dmarc_dispo, dmarc_reason)
    RETURNING id INTO message_ref;
END $$;

CREATE FUNCTION ledger_add_outgoing(
    seconds bigint, queue_id text, ip inet, envelope_sender text, header_from text, message_id text, subject text,
    reason text, local_part text, domain text, login text, rcpt_count integer,
    OUT user_ref bigint, OUT message_ref bigint
) LANGUAGE plpgsql AS $$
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

-- Finds or adds a domain, and raises it to a level unless it is to be shot on sight.
-- It writes only what has changed, so that daemons do not queue up for the rows of busy domains.
CREATE FUNCTION ledger_note_domain(seconds bigint, domain text, level integer, rec text, rua text, OUT ref bigint)
LANGUAGE plpgsql AS $$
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

CREATE FUNCTION ledger_note_target(seconds bigint, domain text, complaint_flag integer) RETURNS bigint LANGUAGE sql
AS $$ SELECT ledger_note_domain(seconds, domain, CASE complaint_flag WHEN 0 THEN 2 ELSE 0 END, NULL, NULL) $$;

CREATE FUNCTION ledger_link(
    seconds bigint, message_ref bigint, domain_ref bigint, roles text, spf text DEFAULT NULL, dkim text DEFAULT NULL,
    dkim_selector text DEFAULT NULL, dkim_order integer DEFAULT NULL, dkim_trans integer DEFAULT NULL
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO ledger_links
    VALUES (message_ref, domain_ref, to_timestamp(seconds), coalesce(string_to_array(roles, ','), '{}'),
            spf, dkim, dkim_selector, dkim_order, dkim_trans);
END $$;

-- A reason to block the user, or NULL.
CREATE FUNCTION ledger_check_user(who bigint, usual_limit integer) RETURNS text LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT format('%s recipients in 24 hours; the limit is %s', sent.total, most)
            FROM ledger_users u, coalesce(u.recipient_limit, usual_limit) AS most,
                 LATERAL (SELECT sum(rcpt_count) AS total FROM ledger_messages m
                          WHERE most > 0 AND user_ref = u.id AND received_at > now() - interval '24 hours'
                            AND logged_in AND m.id > u.counted_after) AS sent
            WHERE u.id = who AND sent.total > most);
END $$;

-- The rows of one aggregate report. `s` has four items for each signature: domain, selector, result, recovered.
CREATE FUNCTION ledger_report_rows(ref bigint, period_start bigint, period_end bigint)
RETURNS TABLE (ip inet, messages bigint, dispo text, dkim text, spf text, reason text, author text,
               mail_from text, mail_from_result text, helo text, helo_result text, s text[])
LANGUAGE sql STABLE AS $$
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

ALTER TABLE ledger_links REPLICA IDENTITY FULL;
