//! sql/schema.sql shows what the migrations come to.

use std::collections::BTreeSet;

use crate::rig::Site;
use crate::rig::postgres::SHARED;

/// A line for everything in the schema, as the server describes it.
const DESCRIPTION: &str = "
    WITH ours AS (SELECT * FROM pg_class WHERE relnamespace = 'public'::regnamespace)
    SELECT concat_ws(' ', relname, relkind, relpersistence, relreplident, reloptions) FROM ours
    UNION ALL
    SELECT concat_ws(' ', relname, rank() OVER (PARTITION BY relname ORDER BY attnum), attname, format_type(atttypid, atttypmod),
                     attnotnull, attidentity, attstorage, attcollation::regcollation, pg_get_expr(adbin, adrelid))
    FROM ours JOIN pg_attribute ON attrelid = ours.oid LEFT JOIN pg_attrdef ON (adrelid, adnum) = (attrelid, attnum)
    WHERE attnum > 0 AND NOT attisdropped AND relkind <> 'i'
    UNION ALL SELECT concat_ws(' ', relname, conname, pg_get_constraintdef(c.oid)) FROM ours JOIN pg_constraint c ON conrelid = ours.oid
    UNION ALL SELECT pg_get_indexdef(oid) FROM ours WHERE relkind = 'i'
    UNION ALL SELECT relname || pg_get_viewdef(oid) FROM ours WHERE relkind = 'v'
    UNION ALL SELECT pg_get_triggerdef(oid) FROM pg_trigger WHERE NOT tgisinternal
    UNION ALL SELECT pg_get_functiondef(oid) FROM pg_proc WHERE pronamespace = 'public'::regnamespace";

fn description(site: &Site) -> BTreeSet<String> {
    site.connect().query(DESCRIPTION, &[]).unwrap().iter().map(|row| row.get(0)).collect()
}

#[test]
fn the_schema_file_is_what_the_migrations_make() {
    let from_file = Site::empty(&SHARED, "");
    let search_path = "SELECT set_config('search_path', current_setting('search_path') || ', pg_temp', true);";
    from_file.connect().batch_execute(&[search_path, include_str!("../../../sql/schema.sql")].concat()).unwrap();
    let [shown, migrated] = [&from_file, &Site::new("")].map(description);
    assert!(migrated.len() > 400);
    let only_shown: Vec<_> = shown.difference(&migrated).collect();
    let only_migrated: Vec<_> = migrated.difference(&shown).collect();
    assert!(shown == migrated, "only in sql/schema.sql: {only_shown:#?}\nonly in the migrations: {only_migrated:#?}");
}
