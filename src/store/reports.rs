//! Aggregate reports on their way out, and the table `ledger_sent_reports`. `day` is a time on that day.

use super::outbox::MailKind;
use super::values::json_list;
use super::{Db, args};
use crate::base::error::Result;
use crate::base::named::Named;

/// Says whether the report is still to be made. Another run that claims it waits for this transaction.
pub fn claim(db: &mut Db, domain: &str, day: i64) -> Result<bool> {
    let sql = "INSERT INTO ledger_sent_reports (day, domain) VALUES (ledger_day($1), $2) ON CONFLICT DO NOTHING";
    Ok(db.execute(sql, args![day, domain])? > 0)
}

pub fn unclaim(db: &mut Db, domain: &str, day: i64) -> Result<()> {
    db.execute("DELETE FROM ledger_sent_reports WHERE day = ledger_day($1) AND domain = $2", args![day, domain])
        .map(drop)
}

pub fn queue(db: &mut Db, sender: &str, recipients: &[String], message: &[u8]) -> Result<()> {
    let sql = "INSERT INTO outbox (kind, sender, recipients, content) VALUES ($1, $2, $3, $4)";
    let recipients = json_list(recipients.iter().map(String::as_str));
    db.execute(sql, args![MailKind::Report.name(), sender, &recipients, message]).map(drop)
}

pub fn forget_before(db: &mut Db, day: i64) -> Result<()> {
    db.execute("DELETE FROM ledger_sent_reports WHERE day < ledger_day($1)", args![day]).map(drop)
}
