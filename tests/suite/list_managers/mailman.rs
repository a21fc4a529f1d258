//! A real Mailman 3.3.10 behind a real Postfix.

use serde_json::{Value, json};

use super::{Server, bounce, manuals_entry};
use crate::rig::mailman::{Mailman, PASSWORD};
use crate::rig::postfix::Postfix;
use crate::rig::{Site, free_port, wait_until};

fn roster(mailman: &Mailman, list: &str) -> Vec<Value> {
    mailman.call(&format!("GET /lists/{list}.lists.test/roster/member"), Value::Null)["entries"]
        .as_array()
        .cloned()
        .unwrap_or_default()
}

fn make_list(mailman: &Mailman, name: &str, settings: Value, people: &[(&str, &str)]) {
    mailman.call("POST /lists", json!({"fqdn_listname": format!("{name}@lists.test")}));
    mailman.call(&format!("PATCH /lists/{name}.lists.test/config"), settings);
    for (role, address) in people {
        let member = json!({"list_id": format!("{name}.lists.test"), "subscriber": address, "role": role, "pre_verified": true,
                            "pre_confirmed": true, "pre_approved": true, "send_welcome_message": false});
        mailman.call("POST /members", member);
    }
}

#[test]
fn one_sync_guards_a_real_mailman() {
    let (site, lmtp_port) = (Site::new(""), free_port());
    let transport = format!("transport_maps = inline:{{lists.test=lmtp:inet:127.0.0.1:{lmtp_port}}}");
    let milter = format!("inet:127.0.0.1:{}", site.milter_port);
    let postfix = Postfix::start(&milter, site.relay.port, &["relay_domains = lists.test", &transport]);
    let mailman = Mailman::start(lmtp_port, postfix.port);
    mailman.call("POST /domains", json!({"mail_host": "lists.test"}));
    make_list(
        &mailman,
        "confirmed",
        json!({"admin_notify_mchanges": true}),
        &[("owner", "admin@example.org"), ("member", "x@example.net")],
    );
    make_list(&mailman, "sub", json!({"default_nonmember_action": "accept"}), &[("member", "sam@example.net")]);
    let people = [
        ("member", "ann@example.net"),
        ("member", "sub@lists.test"),
        ("owner", "chair@example.org"),
        ("nonmember", "no@example.net"),
    ];
    make_list(&mailman, "wg", json!({"accept_these_nonmembers": ["@confirmed@lists.test"]}), &people);

    let entry = manuals_entry("'mailman3'").replace("localhost:8001", &format!("127.0.0.1:{}", mailman.port));
    let entry = entry.replace("lists.example.org", "lists.test");
    site.scratch.write("mailman.secret", format!("password: '{PASSWORD}'\n"));
    site.configure(&format!("{entry} review: {{}}, smtp_port: {}", postfix.port));
    site.ok(&["recipient", "challenge", "--pattern", r".*@lists\.test"]);
    site.passes_check();
    let server = Server { daemon: site.start(), postfix, site, left: Default::default() };
    server.carries_the_usual_mail();
    let [confirmed] = &roster(&mailman, "confirmed")[..] else { panic!("not one confirmed sender") };
    let preferences =
        mailman.call(&format!("GET /members/{}/preferences", confirmed["member_id"].as_str().unwrap()), Value::Null);
    assert_eq!([&confirmed["email"], &preferences["delivery_status"]], ["al@example.net", "by_moderator"]);

    server.post("jo@example.net", "wg-join@lists.test", "join");
    let request = server.mail_for("jo@example.net", "confirmation is needed");
    server.send(&request.reply().header("To", request.field("From").unwrap()));
    server.mail_for("jo@example.net", "Welcome");
    server.send(&bounce("wg-bounces+jo=example.net@lists.test", "jo@example.net"));
    wait_until("Mailman to count the bounce", || mailman.log("bounce").contains("jo@example.net"));

    mailman.call("DELETE /lists/wg.lists.test/roster/member", json!({"emails": ["ann@example.net"]}));
    make_list(&mailman, "new", json!({"advertised": false}), &[]);
    server.site.ok(&["recipient", "forget", "--pattern", r".*@lists\.test"]);
    server.site.ok(&["sender", "reject", "al@example.net"]);
    server.site.sql("INSERT INTO senders (sender, action, source) VALUES ('old@example.net', 'accept', 'postconfirm')");
    assert!(server.site.ok(&["sync-lists", "-n"]).contains("1 members of confirmed_list, 1 added, 1 removed"));
    assert_eq!(roster(&mailman, "confirmed")[0]["email"], "al@example.net");
    server.follows_the_changes();
    assert_eq!(
        roster(&mailman, "confirmed").iter().map(|member| &member["email"]).collect::<Vec<_>>(),
        ["old@example.net"]
    );
    assert_eq!(server.site.sql("SELECT sender FROM senders_static ORDER BY 1"), "jo@example.net\nsam@example.net");
    assert_eq!(mailman.call("GET /lists/wg.lists.test/held", Value::Null)["total_size"], 0);
    let pestered = ["al@example.net", "old@example.net", "x@example.net"].map(String::from);
    assert!(server.left.borrow().iter().all(|mail| !pestered.contains(&mail.to[0])));
}
