//! CHAPPS's routes, as its clients call them.

use serde_json::{Value, json};

use super::{AL, TOKEN, site, with_policy};
use crate::rig::http::Client;
use crate::rig::policy::Request;
use crate::rig::wait_for;

fn add_alice(api: &Client) {
    api.ok("POST /quotas/", r#"{"name": "small", "quota": 2}"#);
    api.ok("POST /domains/", r#"{"name": "Example.TEST"}"#);
    api.ok("POST /users/", r#"{"name": "alice", "quota": 1, "domains": [1]}"#);
}

#[test]
fn a_user_quota_and_domain_govern_the_very_next_policy_request() {
    let site = site(&with_policy("'sender_auth', 'quota'"));
    let daemon = site.start();
    let (api, mut policy) = (daemon.api(), daemon.policy());
    let mut expect = |action: &str, reason| {
        let answer = policy.ask(&Request::from_user("alice", "alice@example.test"));
        assert_eq!((&answer[..action.len()], daemon.last_reason().as_str()), (action, reason));
    };
    expect("REJECT", "unknown_user");
    add_alice(&api);
    expect("DUNNO", "within_quota");
    expect("DUNNO", "within_quota");
    expect("REJECT", "over_quota");
    for limit in 3..20 {
        api.ok("PUT /quotas/", &format!(r#"{{"id": 1, "quota": {limit}}}"#));
        expect("DUNNO", "within_quota");
        api.ok("DELETE /users/1/domains/", "[1]");
        expect("REJECT", "sender_forbidden");
        api.ok("PUT /domains/1/users/", "[1]");
        expect("REJECT", "over_quota");
    }
    assert_eq!(api.ok("DELETE /live/quota/0", r#""ALICE""#), 19);
    expect("DUNNO", "within_quota");
    assert_eq!(api.ok("GET /live/quota/1", ""), 18);
    assert_eq!(site.json(&["quota", "show", "alice"])["remaining"], 18);
}

#[test]
fn objects_travel_with_their_siblings() {
    let site = site("");
    let daemon = site.start();
    let api = daemon.api();
    let bare = |mut whole: Value| {
        let keys = whole.as_object_mut().unwrap();
        assert!(keys.remove("version").unwrap().is_string() && keys.remove("timestamp").unwrap().is_f64());
        whole
    };
    api.send("GET /users/", "").expect(404, r#"{"detail":"#);
    add_alice(&api);
    let (alice, bob) = (json!({"id": 1, "name": "alice"}), json!({"id": 2, "name": "bob's"}));
    let (quota, email) = (json!({"id": 1, "name": "small", "quota": 2}), json!({"id": 1, "name": AL}));
    let domain = |greylist| json!({"id": 1, "name": "example.test", "greylist": greylist, "check_spf": false});
    api.send("POST /users/", r#"{"name": "bob's"}"#).expect(201, r#""domains":null,"emails":null,"quota":null"#);
    for (line, body, expected) in [
        ("POST /emails/", r#"{"name": "Al@example.net", "users": [2]}"#, json!({"response": email, "users": [bob]})),
        ("GET /users/1", "", json!({"response": alice, "quota": quota, "domains": [domain(false)], "emails": []})),
        ("GET /quotas/1", "", json!({"response": quota})),
        ("GET /users/?skip=1", "", json!({"response": [bob]})),
        ("GET /users?limit=1", "", json!({"response": [alice]})),
        ("GET /users/?q=B%25'_", "", json!({"response": [bob]})),
        (
            "PUT /domains/",
            r#"{"domain": {"id": 1, "greylist": true}, "users": []}"#,
            json!({"response": domain(true), "users": null}),
        ),
        ("GET /domains/1/users/", "", json!({"response": [alice]})),
        ("PUT /domains/", r#"{"domain": {"id": 1}, "users": [2]}"#, json!({"response": domain(true), "users": [bob]})),
        (
            "PUT /users/",
            r#"{"user": {"id": 1, "name": "alice"}, "emails": [1]}"#,
            json!({"response": alice, "quota": null, "domains": null, "emails": [email]}),
        ),
        ("DELETE /emails/1/users/", "[2]", json!({"response": "Updated."})),
        ("GET /emails/1", "", json!({"response": email, "users": [alice]})),
        ("GET /users/1/emails/", "", json!({"response": [email]})),
        ("GET /users/emails/", "[1]", json!({"response": [{"user_name": "alice", "email_ids": [1]}], "remarks": []})),
        (
            "GET /users/domains/",
            "[9, 2]",
            json!({"response": [{"user_name": "bob's", "domain_ids": [1]}], "remarks": ["there is no user 9"]}),
        ),
        ("GET /live/sda/example.test/for/bob's", "", json!({"response": "AUTHORIZED"})),
        ("DELETE /live/sda/example.net/for/alice", "", json!({"response": "PROHIBITED"})),
        ("GET /live/sda/example.test/for/nobody", "", json!({"response": "NOT CACHED"})),
        (
            "GET /live/sda/",
            r#"{"user_ids": [1], "domain_ids": [1], "email_ids": [1]}"#,
            json!({"response": {"example.test": {"alice": "PROHIBITED"}, AL: {"alice": "AUTHORIZED"}}}),
        ),
        ("DELETE /live/spf/option_cache/example.test", "", json!({"response": "deleted"})),
        ("DELETE /users/", "[2, 9]", json!({"response": "deleted"})),
        ("GET /domains/1", "", json!({"response": domain(true), "users": []})),
    ] {
        assert_eq!(bare(api.whole(line, body)), expected, "{line}");
    }
}

#[test]
fn a_refused_change_leaves_nothing_and_names_its_cause() {
    let site = site("");
    let daemon = site.start();
    let api = daemon.api();
    add_alice(&api);
    site.sql("INSERT INTO users VALUES (9, 'bob')");
    for (line, body, status, cause) in [
        ("POST /users/", r#"{"name": "ALICE"}"#, 409, "exists already"),
        ("POST /users/", r#"{"name": "carol", "domains": [1, 7]}"#, 409, "there is no domain 7"),
        ("PUT /users/", r#"{"user": {"id": 1, "name": "carol"}, "quota": 7}"#, 409, "there is no quota 7"),
        ("PUT /users/7/domains/", "[1]", 404, "there is no user 7"),
        ("POST /users/", r#"{"name": "carol", "domains": [1, "x"]}"#, 422, "body.domains[1]: expected a whole number"),
        ("POST /users/", r#"{"name": "car\u0000ol"}"#, 422, "a name on one line"),
        ("GET /users/?q=al%00ice", "", 422, "no NUL"),
        ("PUT /users/", r#"{"user": {"id": 9, "name": "ALICE"}}"#, 409, "another user has that name"),
        ("POST /users/", "{", 422, "not valid JSON"),
        ("POST /emails/", r#"{"name": "carol"}"#, 422, "body.name: expected an address"),
        ("GET /users/x", "", 422, r#""status_code":10422"#),
        ("GET /users/?q=%5C", "", 404, "no users match"),
        ("PATCH /users/", "", 405, "GET, POST, PUT, DELETE"),
        ("POST /live/config/write/", r#""secret""#, 501, "never rewrites"),
    ] {
        api.send(line, body).expect(status, cause);
    }
    assert_eq!(site.sql("SELECT name FROM users ORDER BY id"), "alice\nbob");
}

#[test]
fn b13_every_route_but_healthz_needs_the_token() {
    let site = site("log: { level: 'debug' }");
    let daemon = site.start();
    let document = daemon.api().send("GET /openapi.json", "").json();
    let mut lines = vec!["GET /docs".to_owned(), "GET /nowhere".into()];
    for (path, methods) in document["paths"].as_object().unwrap().iter().filter(|(path, _)| *path != "/healthz") {
        lines.extend(methods.as_object().unwrap().keys().map(|method| format!("{} {path}", method.to_uppercase())));
    }
    assert!(lines.len() > 60);
    for token in [None, Some(""), Some(&TOKEN[1..]), Some(&format!("{TOKEN}0")), Some(&TOKEN.to_uppercase())] {
        let stranger = Client { token: token.map(String::from), ..daemon.api() };
        for line in &lines {
            assert_eq!(stranger.send(line, "[1]").expect(401, "Bearer").field("WWW-Authenticate"), Some("Bearer"));
        }
        stranger.send("GET /healthz", "").expect(200, "ok");
    }
    assert!(!daemon.log().contains(&TOKEN[1..]));
}

#[test]
fn b14_zero_and_empty_are_answers_and_numbers_are_numbers() {
    let site = site(&format!("{}, greylist: {{ delay: 0, domains: 'all' }}", with_policy("'greylist'")));
    let daemon = site.start();
    let api = daemon.api();
    add_alice(&api);
    let triplet = r#"{"client_address": "192.0.2.1", "sender": "AL@example.net", "recipient": "bo@example.test"}"#;
    assert_eq!(api.ok("DELETE /live/quota/1", ""), 0);
    assert_eq!(api.ok("GET /live/grl/tally/192.0.2.1", ""), json!([]));
    assert_eq!(api.ok("GET /live/grl/tuple/", triplet), 0.0);
    assert_eq!(api.ok("GET /live/quota/", "[1]"), json!([{"user_name": "alice", "quota_avail": 2}]));
    assert_eq!(api.ok("GET /users/quotas/", "[1]"), json!([{"user_name": "alice", "quota_id": 1}]));

    let mut policy = daemon.policy();
    let tally = wait_for("a pass", || {
        policy.ask(&Request::new("192.0.2.1", AL, "bo@example.test"));
        Some(api.ok("GET /live/grl/tally/192.0.2.1", "")).filter(|tally| *tally != json!([]))
    });
    let stored =
        |column| site.sql(&format!("SELECT extract(epoch FROM max({column})) FROM greylist")).parse::<f64>().unwrap();
    let first_seen = stored("first_seen");
    assert!(tally.as_array().unwrap().len() == 1 && tally[0][1].as_f64().unwrap() >= first_seen);
    api.ok("DELETE /live/grl/tally/192.0.2.1", "");
    api.ok("DELETE /live/grl/tally/nonsense", "");
    assert_eq!(api.ok("GET /live/grl/tally/192.0.2.1", ""), json!([]));
    assert_eq!(api.ok("GET /live/grl/tuple/", triplet), first_seen);
}

#[test]
fn b15_a_user_with_no_quota_can_be_given_one() {
    let site = site("");
    let daemon = site.start();
    let api = daemon.api();
    add_alice(&api);
    api.ok("POST /users/", r#"{"name": "carol"}"#);
    assert_eq!(api.whole("POST /live/quota/2", "")["remarks"], json!(["carol has no quota"]));
    assert_eq!(api.ok("PUT /users/2/quota/1", ""), "Updated.");
    assert_eq!(site.json(&["quota", "show", "carol"])["limit"], 2);
}

#[test]
fn its_exact_replies_are_given_when_asked_for() {
    let site = site(&format!("{}, chapps_replies: true", with_policy("'greylist', 'quota'")));
    let daemon = site.start();
    let api = daemon.api();
    add_alice(&api);
    api.ok("POST /users/", r#"{"name": "bob"}"#);
    daemon.policy().ask(&Request::from_user("alice", "alice@example.test"));
    assert_eq!(api.ok("GET /users/quotas/", "[1]"), json!([{"user_name": "alice", "quota_id": "1"}]));
    api.send("GET /users/quotas/", "[9]").expect(404, "");
    assert_eq!(api.ok("GET /live/quota/", "[1]"), json!([{"user_name": "alice", "quota_avail": "1"}]));
    let remarks = |line, body| api.whole(line, body)["remarks"].to_string();
    let last_attempt =
        regex::Regex::new(r#"Last send attempt was at \d\d [A-Z][a-z]{2} \d{4} [\d:]{8} \+0000"\]$"#).unwrap();
    for (line, body) in [("GET /live/quota/", "[1]"), ("GET /live/quota/1", ""), ("POST /live/quota/1", "")] {
        assert!(last_attempt.is_match(&remarks(line, body)), "{line}");
    }
    assert!(remarks("GET /live/quota/2", "").contains("There is no quota configured for user bob."));
    assert_eq!(remarks("DELETE /live/quota/1", ""), r#"["Attempts (quota) reset for alice: 1 xmits dropped"]"#);

    daemon.policy().ask(&Request::new("192.0.2.1", AL, "bo@example.test"));
    let triplet = json!({"client_address": "192.0.2.1", "sender": AL, "recipient": "bo@example.test"}).to_string();
    let time = wait_for("the triplet", || api.ok("GET /live/grl/tuple/", &triplet).as_f64().filter(|&time| time > 0.0));
    assert_eq!(format!("{:.0}", time.fract() * 1e6), site.sql("SELECT first_seen_micros FROM greylist"));
}

#[test]
fn its_documentation_pages_lead_to_the_document() {
    let site = site("");
    let daemon = site.start();
    for start in ["/docs", "/docs/", "/redoc", "/redoc/"] {
        let (mut path, mut reply) = (start.to_owned(), daemon.api().send(&format!("GET {start}"), ""));
        for _ in 0..2 {
            let Some(location) = reply.field("Location") else { break };
            let folder = &path[..=path.rfind('/').unwrap()];
            path = location.strip_prefix("..").map_or_else(|| format!("{folder}{location}"), String::from);
            reply = daemon.api().send(&format!("GET {path}"), "");
        }
        reply.expect(200, "openapi");
    }
}

#[test]
fn metrics_give_up_on_a_hung_database() {
    let site = site("");
    let daemon = site.start();
    let mut holder = site.connect();
    // The lock ends by itself just before Prometheus would give up, and a census that waited so long would succeed.
    holder.batch_execute("SET idle_in_transaction_session_timeout = '9s'; BEGIN; LOCK stash_static").unwrap();
    daemon.api().send("GET /metrics", "").expect(200, "postconfirm_database_up 0");
}
