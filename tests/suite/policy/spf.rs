//! The check `spf`, alone and with greylisting.

use super::{BO, Session, configuration};
use crate::rig::dns::{Data, Fault};
use crate::rig::policy::{Client, Request};
use crate::rig::postgres::Postgres;
use crate::rig::world::{ELSEWHERE, HOME, World};
use crate::rig::{Site, free_port, wait_until};

const BOTH: &str = "'spf', 'greylist'";
const DEFER: &str = "DEFER_IF_PERMIT 4.2.0 Greylisted";

/// From `HOME`, each domain gives the result that it is named after.
fn start(checks: &str, policy: &str, settings: &str) -> (World, Site, Session) {
    let world = World::default();
    for (result, terms) in
        [("pass", "+all"), ("fail", "-all"), ("softfail", "~all"), ("neutral", "?all"), ("permerror", "what")]
    {
        world.dns.add(&format!("{result}.example"), Data::Txt(&format!("v=spf1 {terms}")));
    }
    world.dns.set_fault("temperror.example", Fault::ServFail);
    let site =
        Site::new(&configuration(checks, policy, &(world.settings("trusted_networks: '10.0.0.0/8'") + settings)));
    let session = Session::start(&site);
    (world, site, session)
}

fn with_result(result: &str) -> Request {
    Request::new(HOME, &format!("al@{result}.example"), BO)
}

#[test]
fn the_domains_flags_and_the_result_give_the_reply() {
    let settings = "spf: { domains: 'flagged' }, greylist: { domains: 'flagged', delay: 0, auto_whitelist: 0 }";
    let (_world, site, mut session) = start(BOTH, "", settings);
    site.sql(
        "INSERT INTO domains (name, check_spf, greylist)
         VALUES ('g.test', false, true), ('s.test', true, false), ('sg.test', true, true)",
    );
    session.eventually(|| with_result("fail").with("recipient", "first@s.test"), "550");
    for (domain, is_enforced, is_greylisted) in
        [("no", false, false), ("g", false, true), ("s", true, false), ("sg", true, true)]
    {
        for (result, refusal) in [
            ("pass", ""),
            ("softfail", ""),
            ("none", ""),
            ("neutral", ""),
            ("fail", "550 5.7.1 SPF check failed: fail.example does not allow 192.0.2.1"),
            ("temperror", "451 4.4.3 SPF record(s) temporarily unavailable: "),
            ("permerror", "550 5.5.2 SPF record(s) are malformed: "),
        ] {
            let request = || with_result(result).with("recipient", format!("bo@{domain}.test"));
            if is_enforced && !refusal.is_empty() {
                session.expect(&request(), refusal, result);
                continue;
            }
            let is_doubted = is_enforced && result != "pass";
            if is_greylisted || is_doubted {
                assert_eq!(
                    session.expect(&request(), DEFER, "new").contains(&format!("; {result}.example ")),
                    is_doubted
                );
            }
            let action = session.client.ask(&request());
            assert!(action.starts_with(&format!("PREPEND Received-SPF: {result} ")), "{domain}: {action}");
        }
    }
}

#[test]
fn b12_a_worded_refusal_ends_the_chain() {
    let actions = "spf: { actions: { fail: 'reject', softfail: 'DEFER_IF_PERMIT', none: 'dunno', neutral: 'okay' } }
        greylist: { delay: 0 }";
    let (_world, _site, mut session) = start(BOTH, "", actions);
    session.expect(&with_result("fail"), "REJECT fail.example does not allow", "fail");
    session.expect(&with_result("softfail"), "DEFER_IF_PERMIT softfail.example does not expect", "softfail");
    for (result, action) in [("none", "PREPEND X-Greylist"), ("neutral", "OK")] {
        session.expect(&with_result(result), DEFER, "new");
        session.expect(&with_result(result), action, "retried");
    }
}

#[test]
fn a_message_is_checked_once_and_gets_one_header() {
    let (world, _site, mut session) = start("'spf'", "", "greylist: { delay: 0, add_header: false }");
    world.dns.set_ttl(0);
    let message = with_result("softfail");
    session.expect(&message, DEFER, "new");
    let queries = world.dns.queries();
    session.expect(&message, "PREPEND Received-SPF: softfail", "retried");
    session.expect(&message, "DUNNO", "known");
    session.expect(&message.at_data(2), "DUNNO", "already_passed");
    assert_eq!(world.dns.queries(), queries);
    session.expect(&with_result("pass").with("protocol_state", "END-OF-MESSAGE"), "DUNNO", "pass");
    session.expect(&with_result("pass").with("helo_name", "fail.example"), "550 5.7.1", "fail");
    session.expect(&with_result("pass").with("sender", "").with("helo_name", "pass.example"), "PREPEND", "pass");
    session.expect(&with_result("fail").with("sasl_username", "al"), "DUNNO", "logged_in");
    session.expect(&with_result("fail").with("client_address", "10.1.2.3"), "DUNNO", "trusted_network");
}

#[test]
fn a_pool_that_passes_is_one_client_and_a_confirmed_sender_never_waits() {
    for checks in [BOTH, "'greylist', 'spf'"] {
        let (_world, site, mut session) = start(checks, "", "greylist: { delay: 0 }");
        session.expect(&with_result("pass"), DEFER, "new");
        assert!(
            session
                .client
                .ask(&with_result("pass").with("client_address", ELSEWHERE))
                .starts_with("PREPEND Received-SPF")
        );
        session.expect(&with_result("neutral"), DEFER, "new");
        session.expect(&with_result("neutral").with("client_address", ELSEWHERE), DEFER, "new");

        ["cy@pass.example", "cy@neutral.example"].iter().for_each(|sender| site.set_sender(sender, "accept"));
        assert!(session.client.ask(&Request::new(HOME, "cy@pass.example", BO)).starts_with("PREPEND Received-SPF"));
        session.daemon.wait_for_log("=confirmed_sender");
        session.expect(&Request::new(HOME, "cy@neutral.example", BO), DEFER, "new");
    }
}

#[test]
fn a_listed_helo_name_counts_only_where_dns_bears_it_out() {
    let (world, _site, mut session) =
        start(BOTH, "helo_whitelist: 'Relay.example;half.example:192.0.2.1;here:127.0.0.1'", "");
    ["relay.example", "half.example"].iter().for_each(|name| world.dns.add(name, Data::Address(HOME)));
    world.dns.add("1.2.0.192.in-addr.arpa", Data::Ptr("relay.example"));
    let named = |name| with_result("fail").with("helo_name", name);
    session.expect(&named("relay.EXAMPLE"), "DUNNO", "helo_whitelisted");
    session.expect(&named("").with("client_name", "relay.example"), "DUNNO", "helo_whitelisted");
    session.expect(&named("here").with("client_address", "127.0.0.1"), "DUNNO", "helo_whitelisted");
    session.expect(&named("relay.example").with("client_address", ELSEWHERE), "550", "fail");
    session.expect(&named("here"), "550", "fail");
    session.expect(&named("half.example"), "550", "fail");
    session.daemon.wait_for_log("DNS does not tie half.example to 192.0.2.1");
}

#[test]
fn b11_a_silent_name_server_holds_up_only_its_own_request() {
    let (world, site, mut session) = start("'spf'", "", "");
    world.dns.set_fault("silent.example", Fault::Silence);
    let reload = |session: &Session, timeout| {
        site.configure(&configuration(
            "'spf'",
            "",
            &format!("dns: {{ servers: '{}', timeout: {timeout} }}", world.dns.address()),
        ));
        session.daemon.reload();
    };
    reload(&session, 1);
    session.expect(&with_result("silent"), "451 4.4.3", "temperror");
    reload(&session, 600);
    let (mut other, queries) = (session.daemon.policy(), world.dns.queries());
    let stalled = std::thread::spawn(move || other.exchange(&with_result("x.silent").with("helo_name", "").bytes()));
    crate::rig::wait_until("the query", || world.dns.queries() > queries);
    session.expect(&with_result("pass"), "PREPEND", "pass");
    assert!(!stalled.is_finished());
}

#[test]
fn at_data_a_second_recipient_does_not_get_round_a_flag() {
    let (_world, site, mut session) = start(BOTH, "", "spf: { domains: 'flagged' }, greylist: { domains: 'flagged' }");
    session.expect(&with_result("fail").at_data(2), "PREPEND", "domain_not_flagged");
    site.sql("INSERT INTO domains (name, check_spf, greylist) VALUES ('bücher.test', true, true)");
    session.eventually(|| with_result("fail").at_data(2), "550");
    session.expect(&with_result("pass").at_data(2), DEFER, "new");
    session.expect(&with_result("fail").with("recipient", "bo@xn--bcher-kva.test"), "550", "fail");
    let message = with_result("fail");
    session.expect(&message, "PREPEND", "domain_not_flagged");
    session.expect(&message.at_data(2), "DUNNO", "already_passed");
}

#[test]
fn adding_spf_makes_no_triplet_wait_again_or_hard_to_find() {
    let greylist = "greylist: { delay: 0, auto_whitelist: 0 }";
    let (world, site, mut session) = start("'greylist'", "", greylist);
    session.expect(&with_result("pass"), DEFER, "new");
    session.expect(&with_result("pass"), "", "retried");
    site.configure(&configuration(BOTH, "", &(world.settings("") + greylist)));
    session.daemon.reload();
    session.expect(&with_result("pass"), "PREPEND Received-SPF", "known");
    session.expect(&with_result("pass").with("recipient", "cy@example.test"), DEFER, "new");
    wait_until("the rows", || site.count("greylist") == 2);
    assert!(site.ok(&["greylist", "show", "--client", HOME]).contains("waiting\tpass.example\t"));
    site.ok(&["greylist", "clear", "--client", HOME]);
    assert_eq!(site.count("greylist"), 0);
}

#[test]
fn incoming_mail_gets_its_replies_while_the_database_is_down() {
    let (server, world) = (Postgres::start("fsync = off"), World::default());
    world.domain("pass.example", "-all", "");
    let ours = Site::on(&server, &configuration(BOTH, "", &(world.settings("") + "confirm_correspondents: true")));
    let port = free_port();
    let ini = ours.scratch.write("chapps.ini", format!("[SPFEnforcementPolicy]\nlisten_port = {port}\n"));
    let mut converted = ours.ok(&["import-chapps", "config", &ini]);
    ["10225", "10226"].into_iter().for_each(|usual| converted = converted.replace(usual, &free_port().to_string()));
    let theirs = Site::on(&server, &(world.settings("") + &converted));
    let (mut session, _daemon) = (Session::start(&ours), theirs.start());
    session.daemon.wait_for_log("greylist keys are in memory");
    server.crash();
    session.expect(&with_result("pass"), DEFER, "new");
    session.expect(&with_result("pass").with("recipient", crate::rig::site::LIST), DEFER, "new");
    assert_eq!(Client::connect(&format!("inet:127.0.0.1:{port}")).ask(&with_result("pass")), "DUNNO");
}
