//! The default quota, unlimited ones, bursts, and quotas in a dry run.

use super::{Session, add_alice, configuration, from_alice};
use crate::rig::Site;
use crate::rig::policy::Request;
use crate::rig::seeded::Rng;

fn site(quota: &str, limit: usize) -> Site {
    let site = Site::new(&configuration("'quota'", "", quota));
    add_alice(&site, limit);
    site
}

#[test]
fn a_login_without_a_quota_gets_the_default_and_an_unlimited_one_is_not_charged() {
    let site = site("quota: { default: 'Usual', margin: 0 }", 1);
    let mut session = Session::start(&site);
    let from = |user| Request::from_user(user, "x@example.test");
    assert_eq!(session.client.exchange(&from("bo").bytes()), None);
    site.run(&["check"]).assert_fails(78, "there is no quota 'Usual'");
    site.ok(&["quota", "set", "usual", "2"]);
    site.ok(&["quota", "set", "small", "unlimited"]);
    site.ok(&["user", "add", "cy"]);
    session.let_time_pass(&site, 0);
    assert!(site.ok(&["explain", "x@example.test", "a@b.test", "--login", "bo"]).contains("quota within_quota"));
    assert_eq!(site.count("users"), 2);
    for user in ["bo", "cy"] {
        (0..2).for_each(|_| drop(session.expect(&from(user), "DUNNO", "within_quota")));
        session.expect(&from(user), "REJECT", "over_quota");
        assert_eq!(site.json(&["quota", "show", user])["limit"], 2);
    }
    session.expect(&from(" bo"), "REJECT", "unknown_user");
    session.expect(&from_alice().at_data(1_000_000), "DUNNO", "unlimited");
    assert_eq!(site.sql("SELECT sum(units) FROM quota_charges"), "4");
}

#[test]
fn a_burst_is_deferred_until_its_window_has_passed() {
    let site = site("quota: { burst_limit: 2, burst_window: '10m' }", 100);
    let (mut session, message) = (Session::start(&site), from_alice());
    session.expect(&from_alice(), "DUNNO", "within_quota");
    session.expect(&message, "DUNNO", "within_quota");
    session.expect(&message.with("recipient", "other@example.org"), "DEFER Too much", "over_burst");
    session.expect(&message, "DUNNO", "already_charged");
    session.expect(&message.at_data(1), "DUNNO", "already_charged");
    session.let_time_pass(&site, 601);
    session.expect(&from_alice().at_data(5), "DUNNO", "within_quota");
    session.expect(&from_alice().at_data(1), "DEFER", "over_burst");
    assert_eq!(site.json(&["quota", "show", "alice"])["used"], 7);
}

#[test]
fn a_dry_run_logs_the_reasons_that_a_real_one_gives() {
    let mut rng = Rng::new(16);
    for quota in ["margin: 3", "burst_limit: 7", "min_delta: '1h'"] {
        let sites = ["false", "true"].map(|dry_run| site(&format!("quota: {{ {quota} }}, dry_run: {dry_run}"), 12));
        let (mut sessions, mut last) = (sites.each_ref().map(Session::start), String::new());
        for _ in 0..12 {
            let (message, count) = (from_alice(), 1 + rng.below(3));
            let each = |_| message.with("recipient", format!("r{}@example.org", rng.below(3)));
            let mut requests = Vec::from_iter((0..count).map(each));
            if rng.one_in(2) {
                requests = vec![message.at_data(count); 2];
            }
            for request in requests {
                sessions[0].client.ask(&request);
                last = sessions[0].daemon.last_reason();
                sessions[1].expect(&request, "DUNNO", &last);
            }
        }
        assert!(last.starts_with("over_") || last == "too_soon", "{last}");
        assert_eq!(sites[1].count("quota_charges"), 0);
    }
}
