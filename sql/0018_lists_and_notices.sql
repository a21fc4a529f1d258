-- Rules for mailing lists, notices to senders, and the identities of forwarding addresses.

CREATE OR REPLACE FUNCTION sender_identity(address text) RETURNS text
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

CREATE OR REPLACE FUNCTION untagged(identity text) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
    SELECT CASE WHEN strpos(identity, '+') = 0 OR identity ~ '=hhhh=tt=|\+caf_=|\+srs=' THEN identity
                ELSE regexp_replace(identity, '^([^+"@]+)\+.*(@[^@"]+)$', '\1\2') END
$$;

-- Indexes and columns hold what those two functions gave. Few addresses get another result now, so only their rows are
-- written again. An UPDATE that changes no column would leave the index entries as they are.
DO $$
DECLARE
    changed CONSTANT text := 'srs.*(prvs|btv1)|\+caf_=|\+srs=';
    place record;
BEGIN
    FOR place IN SELECT * FROM (VALUES
        ('senders', 'sender'), ('senders_static', 'sender'), ('never_allow', 'email'), ('sender_routes', 'sender'),
        ('scoped_rules', 'sender'), ('stash_static', 'sender'), ('challenge_refs', 'identity')) AS places (name, key)
    LOOP
        EXECUTE format('WITH old AS (DELETE FROM %1$I WHERE strpos(%2$I, ''='') > 0 AND %2$I ~* $1 RETURNING *)
                        INSERT INTO %1$I TABLE old', place.name, place.key) USING changed;
    END LOOP;
    UPDATE challenge_refs SET identity = sender_identity(identity) WHERE identity ~ changed;
    UPDATE confirmations SET identity = sender_identity(identity) WHERE identity ~ changed;
    INSERT INTO muted_senders SELECT sender_identity(identity), until FROM muted_senders WHERE identity ~ changed
    ON CONFLICT DO NOTHING;

    PERFORM set_config('postconfirm.own_stash_write', 'on', true);
    WITH renamed AS (
        UPDATE stash SET other_sender = sender_identity(other_sender) WHERE other_sender ~ changed RETURNING id, other_sender)
    UPDATE stash_copies SET other_people = ARRAY[untagged(other_sender)] FROM renamed WHERE stash_id = id;
    UPDATE stash_copies SET sender = sender_identity(sender), person = untagged(sender_identity(sender)) WHERE sender ~ changed;
END $$;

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

CREATE OR REPLACE FUNCTION rules_about(identities text[])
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

CREATE TABLE notices (
    identity text COLLATE "C" PRIMARY KEY,  -- Without its tag.
    ref      text COLLATE "C" NOT NULL UNIQUE,
    domain   text COLLATE "C" NOT NULL,
    created  timestamptz NOT NULL DEFAULT now(),
    sent     timestamptz                    -- When the relay took or refused it.
);
CREATE INDEX notices_by_time ON notices (sent) WHERE sent IS NOT NULL;
CREATE INDEX notices_by_domain ON notices (domain, sent) WHERE sent IS NOT NULL;

CREATE VIEW rated_mail AS
    SELECT ref, identity, domain, sent, route, is_repeat, false AS is_notice FROM challenge_refs
    UNION ALL
    SELECT ref, identity, domain, sent, NULL, false, true FROM notices;

ALTER TABLE outbox DROP CONSTRAINT outbox_kind, ADD CONSTRAINT outbox_kind CHECK (
    CASE WHEN stash_id IS NULL THEN kind IN ('challenge', 'notice', 'digest', 'report') ELSE kind = 'release' END);
