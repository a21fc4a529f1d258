//! Sender authorisation and quotas.

use super::{Session, add_alice, configuration, from_alice};
use crate::rig::policy::Request;
use crate::rig::{Rng, Site};

const OVER: &str = "REJECT Rejected - outbound quota fulfilled";
const FOREIGN: &str = "REJECT Rejected - not allowed to send mail from this domain";

fn start(limit: usize, policy: &str, settings: &str) -> (Site, Session) {
    let site = Site::new(&configuration("'sender_auth', 'quota'", policy, settings));
    add_alice(&site, limit);
    let session = Session::start(&site);
    (site, session)
}

fn used(site: &Site) -> u64 {
    let used = site.json(&["quota", "show", "alice"])["used"].as_u64().unwrap();
    assert_eq!(site.sql("SELECT coalesce(sum(used), 0) FROM quota_usage"), used.to_string());
    used
}

/// How many of a message's recipients are accepted at RCPT.
fn offer(session: &mut Session, message: &Request, recipients: usize) -> usize {
    (0..recipients)
        .filter(|n| session.client.ask(&message.with("recipient", format!("to{n}@example.org"))) == "DUNNO")
        .count()
}

#[test]
fn b3_b16_a_user_sends_from_own_domains_and_addresses_only() {
    let (site, mut session) = start(100, "", "");
    site.ok(&["user", "allow", "alice", "O'Al@Example.org", "--create"]);
    session.eventually(|| from_alice().with("sender", "o'al@example.ORG"), "DUNNO");
    session.expect(&Request::from_user("ALICE", "\"a@b\"@EXAMPLE.test"), "DUNNO", "within_quota");
    for (sender, reason) in [
        ("bob@example.org", "sender_forbidden"),
        ("alice@sub.example.test", "sender_forbidden"),
        ("\"alice@example.test\"@example.org", "sender_forbidden"),
        ("alice@example.test@example.org", "sender_forbidden"),
        ("x' OR '1'='1@%", "sender_forbidden"),
        ("example.test", "no_domain"),
        ("", "null_sender"),
    ] {
        session.expect(&from_alice().with("sender", sender), FOREIGN, reason);
    }
    for user in ["bob", "alice' --", "ali\0ce", "%"] {
        session.expect(&from_alice().with("sasl_username", user), FOREIGN, "unknown_user");
    }
    for user in ["", "None"] {
        session.expect(&from_alice().with("sasl_username", user), "REJECT Rejected - Authentication failed", "no_user");
    }
    assert_eq!(used(&site), 2);
}

#[test]
fn the_user_can_come_from_other_attributes() {
    let settings = "sender_auth: { null_sender_ok: true }, quota: { acceptance_message: 'OK' }";
    let (site, mut session) = start(100, "user_key: 'policy_context', require_user_key: false", settings);
    let anonymous = Request::new("192.0.2.1", "", "friend@example.org");
    for name in ["policy_context", "sasl_username", "ccert_subject"] {
        session.expect(&anonymous.with("instance", name).with(name, "alice"), "OK", "within_quota");
    }
    session.expect(&from_alice().with("policy_context", "bob"), FOREIGN, "unknown_user");
    site.sql("UPDATE users SET name = '192.0.2.1'");
    session.eventually(|| anonymous.clone(), "OK");
    session.expect(&anonymous.with("sender", "alice@example.test"), FOREIGN, "unknown_user");
}

#[test]
fn b1_b4_each_recipient_costs_one_and_the_margin_lets_a_message_finish() {
    let (site, mut session) = start(100, "", "");
    assert_eq!(offer(&mut session, &from_alice().with("sasl_username", "ALICE"), 95), 95);
    let message = from_alice();
    assert_eq!(offer(&mut session, &message, 16), 15);
    assert_eq!(offer(&mut session, &message, 16), 15);
    session.expect(&message.at_data(15), "DUNNO", "already_charged");
    session.expect(&from_alice(), OVER, "over_quota");
    assert_eq!((used(&site), &site.json(&["quota", "show", "alice"])["remaining"]), (110, &(-10).into()));
}

#[test]
fn b2_at_data_a_message_is_taken_or_refused_whole_and_refusal_is_free() {
    let (site, mut session) = start(100, "", "");
    session.expect(&from_alice().at_data(200), OVER, "over_quota");
    assert_eq!(site.json(&["quota", "show", "alice"])["remaining"], 100);

    let partly_checked = from_alice();
    offer(&mut session, &partly_checked, 5);
    session.expect(&partly_checked.at_data(200), OVER, "over_quota");
    assert_eq!(used(&site), 0);

    let thinned = from_alice();
    offer(&mut session, &thinned, 5);
    session.expect(&thinned.at_data(2), "DUNNO", "already_charged");
    assert_eq!(used(&site), 2);

    let message = from_alice().at_data(93);
    session.expect(&message, "DUNNO", "within_quota");
    session.expect(&message.with("protocol_state", "END-OF-MESSAGE"), "DUNNO", "already_charged");
    session.expect(&from_alice().at_data(16), OVER, "over_quota");
    session.expect(&from_alice().at_data(15), "DUNNO", "within_margin");
    session.expect(&from_alice().with("protocol_state", "MAIL"), "DUNNO", "not_applicable");
    assert_eq!(used(&site), 110);
}

#[test]
fn messages_can_be_counted_instead_and_refusals_too() {
    let (site, mut session) = start(2, "", "quota: { counting_recipients: false, count_refused: true }");
    let message = from_alice();
    assert_eq!(offer(&mut session, &message, 5), 5);
    session.expect(&message.at_data(5), "DUNNO", "already_charged");
    let without_instance = from_alice().with("instance", "");
    session.expect(&without_instance, "DUNNO", "within_quota");
    session.expect(&without_instance, OVER, "over_quota");
    assert_eq!((offer(&mut session, &from_alice(), 3), used(&site)), (0, 4));
}

#[test]
fn units_expire_one_by_one_and_outlast_the_daemon() {
    let (site, mut session) = start(10, "", "quota: { margin: 0 }");
    offer(&mut session, &from_alice(), 6);
    session.let_time_pass(&site, 50_000);
    assert_eq!(offer(&mut session, &from_alice(), 10), 4);
    session.daemon.kill();
    session = Session::start(&site);
    session.expect(&from_alice(), OVER, "over_quota");
    session.let_time_pass(&site, 50_000);
    assert_eq!(offer(&mut session, &from_alice(), 10), 6);
    assert_eq!(site.ok(&["quota", "reset", "alice", "-v"]), "10 units dropped\n");
    assert_eq!(offer(&mut session, &from_alice(), 11), 10);
}

#[test]
fn b10_min_delta_is_between_this_message_and_the_last() {
    let (site, mut session) = start(100, "", "quota: { min_delta: 600.5 }");
    assert_eq!(offer(&mut session, &from_alice(), 3), 3);
    session.let_time_pass(&site, 400);
    let hasty = from_alice();
    session.expect(&hasty, OVER, "too_soon");
    session.let_time_pass(&site, 400);
    session.expect(&from_alice(), OVER, "too_soon");
    session.let_time_pass(&site, 601);
    assert_eq!((offer(&mut session, &from_alice(), 3), used(&site)), (3, 6));
}

#[test]
fn b9_b15_edits_reach_an_active_user() {
    let (site, mut session) = start(1, "", "");
    session.eventually(from_alice, OVER);
    site.sql("UPDATE quotas SET quota = 1000000");
    session.eventually(from_alice, "DUNNO");
    site.ok(&["quota", "unassign", "alice"]);
    session.eventually(from_alice, OVER);
    assert_eq!(session.daemon.last_reason(), "no_quota");
    site.ok(&["quota", "assign", "alice", "small"]);
    session.eventually(from_alice, "DUNNO");
    site.sql("TRUNCATE domain_user");
    session.eventually(from_alice, FOREIGN);
}

#[test]
fn fifty_clients_on_two_daemons_get_exactly_the_quota() {
    const USERS: usize = 3;
    let site = Site::new(&configuration("'quota'", "", ""));
    add_alice(&site, 200);
    site.sql(
        "INSERT INTO users SELECT 10 + n, 'user' || n FROM generate_series(0, 2) n;
         INSERT INTO quota_user SELECT id, 1 FROM users WHERE id > 1",
    );
    let daemons = [site.start(), site.start_another()];
    let barrier = std::sync::Barrier::new(50);
    let send = |number: usize| {
        let (mut client, mut accepted) = (daemons[number % 2].policy(), [0; USERS]);
        barrier.wait();
        for user in (number..number + 8 * USERS).map(|turn| turn % USERS) {
            accepted[user] += usize::from(client.ask(&Request::from_user(&format!("user{user}"), "")) == "DUNNO");
        }
        accepted
    };
    let all: Vec<_> = std::thread::scope(|scope| {
        let clients: Vec<_> = (0..50).map(|number| scope.spawn(move || send(number))).collect();
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });
    (0..USERS).for_each(|user| assert_eq!(all.iter().map(|accepted| accepted[user]).sum::<usize>(), 200));
    assert_eq!(site.sql("SELECT sum(units), (SELECT sum(used) FROM quota_usage) FROM quota_charges"), "600|600");
}

#[test]
fn any_mix_of_requests_follows_the_rule() {
    const LIMIT: usize = 30;
    const MARGIN: usize = 4;
    let (site, mut session) = start(LIMIT, "", &format!("quota: {{ margin: {MARGIN} }}"));
    let mut rng = Rng::new(57);
    for _ in 0..8 {
        let mut total = 0;
        for _ in 0..14 {
            let (message, recipients, began_under) = (from_alice(), 1 + rng.below(9), total < LIMIT);
            let room = if began_under { LIMIT + MARGIN - total } else { 0 };
            let (at_recipient, at_data) = rng.pick(&[(true, false), (false, true), (true, true)]);
            let mut taken = if at_recipient { recipients.min(room) } else { recipients };
            for _ in 0..usize::from(at_recipient) * (1 + rng.below(2)) {
                assert_eq!(offer(&mut session, &message, recipients), taken);
            }
            if at_data && taken > 0 {
                (0..=rng.below(2))
                    .for_each(|_| assert_eq!(session.client.ask(&message.at_data(taken)) == "DUNNO", taken <= room));
                taken = if taken <= room { taken } else { 0 };
            }
            total += taken;
        }
        assert_eq!(used(&site), total as u64);
        site.sql("DELETE FROM quota_usage");
    }
}

#[test]
fn senders_are_read_as_postfix_sends_them() {
    let site = Site::new(&configuration("'sender_auth'", "", ""));
    add_alice(&site, 1);
    site.ok(&[
        "user",
        "allow",
        "--create",
        "alice",
        "\"j doe\"@d.test",
        "me@d.test",
        "bücher.test",
        "al@xn--mller-kva.test",
    ]);
    let mut session = Session::start(&site);
    for (sender, reason) in [
        ("j doe@d.test", "address_allowed"),
        ("\"j doe\"@d.test", "address_allowed"),
        ("al@müller.test", "address_allowed"),
        ("x@xn--bcher-kva.test", "domain_allowed"),
        ("x@BÜCHER.test", "domain_allowed"),
        ("@boss:me@d.test", "sender_forbidden"),
        ("<me@d.test>", "sender_forbidden"),
        (" me@d.test", "sender_forbidden"),
    ] {
        session.expect(&from_alice().with("sender", sender), "", reason);
    }
}
