-- A table with no primary key can be deleted from under a publication only if it has a replica identity.
ALTER TABLE change_log REPLICA IDENTITY FULL;
ALTER TABLE quota_charges REPLICA IDENTITY FULL;
ALTER TABLE confirmations REPLICA IDENTITY FULL;
ALTER TABLE ledger_links REPLICA IDENTITY FULL;

ALTER TABLE greylist ADD COLUMN network text, ADD COLUMN first_seen_micros integer;
COMMENT ON COLUMN greylist.network IS 'Where the mail came from, when client is a domain that passed SPF';

DROP FUNCTION merge_greylist;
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

DROP TRIGGER log_changes ON greylist;
CREATE TRIGGER log_changes AFTER INSERT OR UPDATE OR TRUNCATE ON greylist
    FOR EACH STATEMENT WHEN (current_setting('postconfirm.own_greylist_write', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION log_table_change('greylist');
CREATE TRIGGER log_deletes AFTER DELETE ON greylist REFERENCING OLD TABLE AS old_rows
    FOR EACH STATEMENT WHEN (current_setting('postconfirm.own_greylist_write', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION log_greylist_deletes();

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
