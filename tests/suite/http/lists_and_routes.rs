//! Rules for lists and routes, over REST and on the owner's page.

use super::{link_in, site};
use crate::rig::Verdict::{Accept, Discard};
use crate::rig::site::LIST;
use crate::rig::world::World;
use crate::rig::{Mail, Site};

fn site_with_a_provider(world: &World, settings: &str) -> Site {
    world.domain("groups.example", "-all", "");
    site(&(world.settings("") + settings))
}

fn bulk_mail(field: &str, value: &str) -> Mail {
    Mail::new("b-1@groups.example", LIST).header("Precedence", "bulk").header(field, value)
}

#[test]
fn rest_sets_and_removes_what_the_commands_do() {
    let world = World::default();
    let site = site_with_a_provider(&world, "");
    let daemon = site.start();
    let api = daemon.api();
    let post = bulk_mail("List-Id", "<talk.groups.example>");
    let accept = r#"{"state": "accept"}"#;
    for ending in [String::new(), format!("/for/{LIST}")] {
        let path = format!("/lists/talk.groups.example/via/groups.example{ending}");
        daemon.expect(&post, Discard, "automatic");
        assert_eq!(api.whole(&format!("PUT {path}"), accept)["released"], 1);
        daemon.eventually(&post, Accept);
        assert_eq!(api.whole("GET /lists/", "")["response"], site.json(&["sender", "list", "--list"]));
        api.whole(&format!("DELETE {path}"), "");
        assert_eq!(api.send(&format!("DELETE {path}"), "").status, 404);
        daemon.eventually(&post, Discard);
        site.drain();
        site.ok(&["stash", "delete", "--all"]);
    }

    let receipt = bulk_mail("From", "news@shop.example");
    let path = "/senders/news@shop.example/via/groups.example";
    daemon.send(&receipt);
    assert_eq!(api.whole(&format!("PUT {path}"), "")["released"], 1);
    daemon.eventually(&receipt, Accept);
    api.whole(&format!("DELETE {path}"), "");
    daemon.eventually(&receipt, Discard);
    assert_eq!(api.whole(&format!("PUT {path}/for/{LIST}"), "")["released"], 1);
    assert_eq!(site.json(&["sender", "list", "--for", LIST])[0]["route"], "groups.example");
}

#[test]
fn the_commands_name_what_is_wrong_with_a_rule_for_a_list() {
    let site = Site::new("");
    site.run(&["sender", "allow", "--list", "talk.example"]).assert_fails(64, "--list needs --via");
    site.run(&["sender", "allow", "--list", "Talk about it", "--via", "a.example"]).assert_fails(65, "not a list's id");
    site.run(&["sender", "discard", "al@example.net", "--via", "a.example"]).assert_fails(64, "--via is for --list");
    site.run(&["sender", "forget", "--list", "talk.example"]).assert_fails(66, "the list talk.example");
    assert_eq!(site.count("list_rules"), 0);
}

#[test]
fn the_owners_page_says_which_rule_allow_makes() {
    let world = World::default();
    let site = site_with_a_provider(&world, "review: { address: 'review@example.org' }");
    let daemon = site.start();
    daemon.expect(&bulk_mail("List-Id", "<a&b.groups.example>").header("From", "al@example.net"), Discard, "automatic");
    site.ok(&["digest"]);
    let link = link_in(&site.drain()[0]);
    let rule = "mail of the list a&amp;b.groups.example that comes by way of groups.example";
    assert!(daemon.web().send(&format!("GET {link}"), "").text().contains(rule));
    // Blocking the list's envelope would drop all its posts.
    assert!(!daemon.web().send(&format!("GET {link}"), "").text().contains("name=\"block\""));
    assert!(daemon.web().send(&format!("POST {link}"), "allow=1").text().contains(&format!("{rule} is allowed")));
    assert_eq!(site.drain().len(), 1);
}
