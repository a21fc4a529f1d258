-- One identity for each sender across SRS, BATV and international spellings, as in src/mail/identity.rs.

CREATE TEMPORARY TABLE old_identities ON COMMIT DROP AS
    SELECT 'senders' AS origin, sender, sender_identity(sender) AS identity FROM senders
    WHERE type IS DISTINCT FROM 'P' AND sender ~* '=|xn--|[^\x01-\x7f]'
    UNION ALL
    SELECT 'senders_static', sender, sender_identity(sender) FROM senders_static
    WHERE type IS DISTINCT FROM 'P' AND sender ~* '=|xn--|[^\x01-\x7f]';

-- Indexes depend on this, so it uses no locale. It calls no function of ours either, since a restore builds those
-- indexes with an empty search path.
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
END $$;

REINDEX INDEX senders_by_identity;
REINDEX INDEX senders_static_by_identity;
REINDEX INDEX never_allow_by_identity;
REINDEX INDEX stash_by_identity;
REINDEX INDEX stash_static_by_identity;

UPDATE challenge_refs SET identity = sender_identity(identity) WHERE identity <> sender_identity(identity);
WITH respelled AS (DELETE FROM muted_senders WHERE identity <> sender_identity(identity) RETURNING *)
INSERT INTO muted_senders AS m SELECT sender_identity(identity), max(until) FROM respelled GROUP BY 1
ON CONFLICT (identity) DO UPDATE SET until = greatest(m.until, excluded.until);

-- Of the rows in one table that were several senders and now are one, the strongest stays. So does a row with a
-- reference of the Python postconfirm's, since its token can be checked only against that spelling.
DO $$
DECLARE
    name text;
BEGIN
    FOREACH name IN ARRAY ARRAY['senders', 'senders_static'] LOOP
        EXECUTE format($merge$
            DELETE FROM %1$I WHERE sender IN (
                SELECT sender FROM (
                    SELECT s.sender, s.ref, coalesce(o.identity, lower(s.sender)) AS was,
                           first_value(coalesce(o.identity, lower(s.sender))) OVER (
                               PARTITION BY sender_identity(s.sender)
                               ORDER BY array_position(ARRAY['discard', 'reject', 'accept', 'confirm', 'expired'],
                                                       lower(btrim(s.action))), s.updated DESC, s.sender) AS strongest
                    FROM %1$I s LEFT JOIN old_identities o ON o.origin = %1$L AND o.sender = s.sender
                    WHERE s.type IS DISTINCT FROM 'P' AND sender_identity(s.sender) IN (
                        SELECT sender_identity(sender) FROM old_identities WHERE identity <> sender_identity(sender))
                ) AS ranked
                WHERE was <> strongest
                  AND (ref IS NULL OR EXISTS (SELECT FROM challenge_refs r WHERE r.ref = btrim(ranked.ref, '[]"'))))
            $merge$, name);
    END LOOP;
END $$;

-- An identity without its +tag, if it has one.
CREATE FUNCTION untagged(identity text) RETURNS text LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
    SELECT CASE WHEN strpos(identity, '+') = 0 OR strpos(identity, '=hhhh=tt=') > 0 THEN identity
                ELSE regexp_replace(identity, '^([^+"@]+)\+.*(@[^@"]+)$', '\1\2') END
$$;

-- Few addresses have a tag, so these cost the others nothing.
CREATE INDEX stash_by_untagged ON stash (untagged(sender_identity(sender))) WHERE strpos(sender, '+') > 0;
CREATE INDEX challenge_refs_by_untagged ON challenge_refs (untagged(identity)) WHERE strpos(identity, '+') > 0;

-- A sender's own rows, and those of their address without its tag.
CREATE FUNCTION sender_rules(identity text)
RETURNS TABLE (origin text, sender text, action text, source text, ref text) LANGUAGE sql STABLE ROWS 1 AS $$
    SELECT * FROM sender_rows(identity)
    UNION ALL
    SELECT * FROM sender_rows(untagged(identity)) WHERE untagged(identity) <> identity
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
