//! Sympa's own tables, in its own database.

use super::{Db, args};
use crate::base::error::Result;

/// Visits the address of each open list, and then its people with their roles: `member`, `owner` or `editor`.
pub fn each_row(db: &mut Db, mut visit: impl FnMut(&str, Option<(&str, &str)>) -> Result<()>) -> Result<()> {
    let sql = "WITH open AS (SELECT name_list AS list, robot_list AS robot FROM list_table WHERE status_list = 'open')
               SELECT list || '@' || robot, role, address FROM open JOIN (
                   SELECT list, robot, NULL::text AS role, NULL::text AS address FROM open UNION ALL
                   SELECT list_subscriber, robot_subscriber, 'member', user_subscriber FROM subscriber_table UNION ALL
                   SELECT list_admin, robot_admin, role_admin::text, user_admin FROM admin_table
                   WHERE role_admin::text IN ('owner', 'editor')) AS people USING (list, robot)";
    db.each_row(sql, args![], |row| visit(row.try_get(0)?, row.try_get::<_, Option<_>>(1)?.zip(row.try_get(2)?)))
}
