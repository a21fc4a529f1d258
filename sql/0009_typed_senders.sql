-- The sender whom we judge and challenge may be spelled otherwise than the one that the message is released from.

-- Forgeries are counted apart, so they cannot crowd out the real sender.
CREATE FUNCTION count_held(who text, why text) RETURNS bigint LANGUAGE plpgsql AS $$
BEGIN
    RETURN (SELECT count(*) FROM stash
            WHERE sender_identity(sender) = who AND state = 'held' AND (reason = 'forged') = (why = 'forged'));
END $$;

DROP FUNCTION hold_message;

-- Holds a message and, when one is due, queues its challenge.
-- Returns 'full' (too many held), 'settled' (decide again), or 'challenged' or 'held' and then the state that the
-- sender had. `unseen` says that the caller has not looked the sender up. The challenge goes to
-- `given_sender`, and the message is released from `typed_sender`. Arguments with a default are those that an older
-- daemon, still running during an upgrade, does not give.
CREATE FUNCTION hold_message(
    who text, given_sender text, held_for text, bytes bytea, needs_utf8 boolean, trace_fields text, mta_id text,
    decoded_subject text, why text, most_held bigint, unseen boolean, resend boolean,
    new_ref text, challenged_as text, sender_domain text, challenge_from text, challenge bytea,
    typed_sender text DEFAULT NULL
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
    IF settled AND why <> 'forged' OR unseen AND (settled OR barred) THEN
        RETURN 'settled';
    END IF;
    IF most_held IS NOT NULL AND most_held <= count_held(who, why) THEN
        RETURN 'full';
    END IF;

    IF bytes IS NULL THEN
        WITH piece AS (DELETE FROM stash_pieces p RETURNING p.position, p.bytes)
        SELECT string_agg(piece.bytes, '' ORDER BY piece.position) INTO STRICT bytes FROM piece;
    END IF;
    INSERT INTO stash (sender, envelope_sender, recipients, content, smtputf8, trace, queue_id, subject, reason)
    VALUES (who, coalesce(typed_sender, given_sender), held_for, bytes,
            needs_utf8, trace_fields, mta_id, decoded_subject, why);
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
