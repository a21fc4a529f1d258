-- Owners and their digests, rules for one recipient, and the ids of our own users' mail.

CREATE TABLE recipient_owners (
    recipient text NOT NULL,
    owner     text NOT NULL,
    type      text NOT NULL DEFAULT 'E',
    source    text NOT NULL DEFAULT '',
    PRIMARY KEY (recipient, owner, source)
);
CALL log_changes_of('recipient_owners', 'owners', 'recipient');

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

CREATE TABLE sent_ids (
    hash    text COLLATE "C" PRIMARY KEY,
    created timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE digests (
    ref     text COLLATE "C" PRIMARY KEY,
    owner   text NOT NULL,
    created timestamptz NOT NULL DEFAULT now(),
    sent    timestamptz
);

-- What each digest told of. A row counts only while its digest's row is there. This is kept apart from `stash`, where
-- changing a row means writing the whole message again.
CREATE TABLE digest_entries (
    stash_id  bigint NOT NULL,
    mailbox   text COLLATE "C" NOT NULL,
    digest    text COLLATE "C" NOT NULL,
    is_listed boolean NOT NULL DEFAULT false,
    action    text,
    PRIMARY KEY (stash_id, mailbox, digest)
);
COMMENT ON COLUMN digest_entries.is_listed IS 'False when the digest only counted the message';

-- Most mail has one recipient, and costs the second index nothing.
ALTER TABLE stash ADD COLUMN mailboxes text[] COLLATE "C";
COMMENT ON COLUMN stash.mailboxes IS 'The address that each of recipients stands for. Where NULL, digest fills it in';
CREATE INDEX stash_by_mailbox ON stash ((mailboxes[1]));
CREATE INDEX stash_by_mailboxes ON stash USING gin (mailboxes) WHERE cardinality(mailboxes) > 1;

-- Since when no challenge has covered a held message; NULL while one that the relay took, or that is on its way, does.
-- Of the Python postconfirm's challenges there is no record, and they are taken to have gone out.
CREATE FUNCTION unasked_since(held_under text, why text, by_way_of text, arrived timestamptz, kept_seconds float8)
RETURNS timestamptz LANGUAGE plpgsql STABLE AS $$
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

-- When the relay first took a digest that told of this mailbox's copy.
CREATE FUNCTION told_at(held bigint, whose text, arrived timestamptz) RETURNS timestamptz LANGUAGE plpgsql STABLE AS $$
BEGIN
    -- An id can come again after TRUNCATE, and an older digest is then about another message.
    RETURN (SELECT min((SELECT sent FROM digests WHERE ref = e.digest AND sent >= arrived))
            FROM digest_entries e WHERE stash_id = held AND mailbox = whose COLLATE "C");
END $$;

-- Gives these mailboxes' copies of a held message a row to themselves, and returns its id: NULL when there are none,
-- and the same id when there are no others.
CREATE FUNCTION split_held(held bigint, chosen text[]) RETURNS bigint LANGUAGE plpgsql AS $$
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
    verified boolean DEFAULT false, kept_seconds float8 DEFAULT NULL, template_hash text DEFAULT NULL,
    its_mailboxes text[] DEFAULT NULL
) RETURNS text LANGUAGE plpgsql AS $$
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
