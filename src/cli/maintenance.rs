//! The commands for cron, of which the Python postconfirm had three as programs.

use std::io::{self, BufWriter, Write};

use super::call::{Call, Command, DRY_RUN, Flag, JSON, VERBOSE};
use super::output::{self, Progress};
use crate::base::error::Result;
use crate::base::key::Key;
use crate::base::{clock, text};
use crate::confirm::{import, mail_cache, purge};
use crate::logging;
use crate::review::Review;
use crate::store::lists::{self, Difference};
use crate::store::senders;

pub const OLD_PROGRAMS: [&str; 3] = ["purge-stash", "update-static-lists", "extract-confirmed-accounts"];

pub const COMMANDS: &[Command] = &[
    Command {
        name: "purge-stash",
        operands: "",
        summary: "delete held mail that nobody confirmed in time",
        flags: &[Flag::with_value("ttl", "TIME", "the age limit, in place of purge.time_to_live"), DRY_RUN, VERBOSE],
        run: purge_stash,
    },
    Command {
        name: "digest",
        operands: "",
        summary: "tell owners of new mail that no challenge covers",
        flags: &[DRY_RUN, VERBOSE],
        run: digest,
    },
    Command {
        name: "update-static-lists",
        operands: "",
        summary: "load the configured list files into the database",
        flags: &[
            Flag::switch("skip-senders", "leave the sender lists alone"),
            Flag::switch("skip-in-progress", "leave mail_cache_dir alone"),
            Flag::switch("skip-challenges", "leave the recipient lists alone"),
            DRY_RUN,
            VERBOSE,
        ],
        run: update_static_lists,
    },
    Command {
        name: "extract-confirmed-accounts",
        operands: "",
        summary: "print the senders who have confirmed",
        flags: &[JSON],
        run: extract_confirmed_accounts,
    },
];

fn purge_stash(call: &Call) -> Result<()> {
    let given = call.parsed("ttl", clock::parse_duration)?;
    let settings = call.settings()?;
    let mut progress = Progress::new("messages deleted");
    if !call.is_dry_run() {
        logging::configure_for_command(&settings.log);
    }
    let mut db = call.db()?;
    let held = call.held_mail(&mut db)?;
    let purged = purge::run(&mut db, settings, &held, given, call.is_dry_run(), move |count| progress.show(count))?;
    call.report(format_args!("{} messages deleted, {} senders expired", purged.messages, purged.senders))
}

fn digest(call: &Call) -> Result<()> {
    let settings = call.settings()?;
    if settings.review.is_none() || !settings.runs_milter() {
        return call.report("there is no review section, so no digests are sent");
    }
    let store = call.store()?;
    let challenge = &settings.challenge;
    let key = Key::load(challenge.key_file.as_deref(), &challenge.old_key_files)?;
    let held = call.held_mail(&mut store.connect()?)?;
    let review = Review::new(settings, &key, &store, held);
    let report = |owner: &str, listed| call.report(format_args!("a digest of {listed} messages for {owner}"));
    review.map_or(Ok(()), |review| review.send_digests(call.is_dry_run() || settings.dry_run, report))
}

fn update_static_lists(call: &Call) -> Result<()> {
    let (settings, mut progress) = (call.settings()?, Progress::new("entries read"));
    let (files, limits) = (&settings.lists, &settings.limits);
    let mut show = move |count| progress.show(count);
    let sets = call.change(move |db| {
        lists::lock(db)?;
        let mut sets = Vec::new();
        if files.has_sender_key && !call.has("skip-senders") {
            sets.push(("senders", import::senders(db, &files.senders, limits, &mut show)?));
        }
        if !call.has("skip-in-progress") {
            sets.push(("in progress", mail_cache::import(db, &files.mail_caches, &mut show)?));
        }
        if files.has_recipient_key && !call.has("skip-challenges") {
            sets.push(("challenges", import::recipients(db, &files.recipients, limits, &mut show)?));
        }
        Ok(sets)
    })?;
    sets.into_iter().try_for_each(|(name, Difference { total, written, removed })| {
        call.report(format_args!("{name}: {total} entries, {written} added or changed, {removed} removed"))
    })
}

fn extract_confirmed_accounts(call: &Call) -> Result<()> {
    let names = call.settings()?.lists.confirmed_sources();
    let (mut db, names) = (call.db()?, names.iter().map(String::as_str).collect());
    if call.has("json") {
        return output::listing(call.format(), &[], |visit| {
            senders::each_confirmed(&mut db, names, |sender| visit(sender.into()))
        });
    }
    let mut out = BufWriter::new(io::stdout().lock());
    senders::each_confirmed(&mut db, names, |sender| {
        // Read back as a list, a bare `#` at the start would make the address a comment.
        let (open, close) = if sender.starts_with('#') { ("<", ">") } else { ("", "") };
        Ok(writeln!(out, "{open}{}{close}", text::printable(sender))?)
    })?;
    Ok(out.flush()?)
}
