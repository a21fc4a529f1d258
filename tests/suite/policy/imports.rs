//! Taking over from CHAPPS.

use super::{AL, BO, CLIENT, Session, add_alice, from_alice};
use crate::rig::policy::{Client, Request};
use crate::rig::{Site, free_port};

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

#[test]
fn a_chapps_ini_becomes_a_configuration_that_behaves_alike() {
    let site = Site::new("");
    let [outbound, greylist, spf] = [(); 3].map(|()| free_port());
    let ini = format!(
        "[CHAPPS]\npayload_encoding = utf-8\nrequire_user_key = True\nno_user_key_response = REJECT Who's that?
password = secret\n
[PolicyConfigAdapter]\ndb_pass = secret\n[Redis]\nserver = localhost\n
[OutboundQuotaPolicy]\nlisten_port = {outbound}\nmargin = 1.0\nmin_delta = 0\nrejection_message = 452 Enough
null_sender_ok = False\nmagrin = 1\n
[SenderDomainAuthPolicy]\nlisten_address = localhost\nlisten_port = {outbound}\nnull_sender_ok = True\n
[GreylistingPolicy]\nlisten_port = {greylist}\nwhitelist_threshold = 10\n
[SPFEnforcementPolicy]\nlisten_port = {spf}\nwhitelist = []\nspf_query_timeout = 20\n
[PostfixSPFActions]\npassing = prepend\nfail = 550 5.7.1 SPF check failed: {{reason}}\nnone_neutral = dunno\n"
    );
    let run = site.run(&["import-chapps", "config", &site.scratch.write("chapps.ini", utf16(&ini))]);
    assert!(
        run.code == 0 && run.stderr.lines().count() == 1 && run.stderr.contains("chapps.ini:18: 'magrin'"),
        "{}",
        run.stderr
    );
    assert!(!run.stdout.contains("secret") && run.stdout.contains("neutral: \"dunno\""));
    site.configure(&run.stdout);
    site.passes_check();
    add_alice(&site, 2);
    site.sql("UPDATE domains SET greylist = true");

    let mut session = Session::start(&site);
    session.expect(&from_alice().with("sasl_username", ""), "REJECT Who's that?", "no_user");
    session.expect(&from_alice().with("sender", "").at_data(4), "DUNNO", "within_margin");
    session.expect(&from_alice(), "452 Enough", "over_quota");
    session.client = Client::connect(&format!("inet:127.0.0.1:{greylist}"));
    session.expect(
        &Request::new(CLIENT, AL, BO),
        "DEFER_IF_PERMIT 4.2.0 Service temporarily unavailable - greylisted",
        "new",
    );
    session.expect(&Request::new(CLIENT, AL, "bo@other.test"), "DUNNO", "domain_not_flagged");

    for (ini, complaint) in
        [("[OutboundQuotaPolicy]\nmargin = 200.0", "quota.margin: expected"), ("[CHAPPS]\nwhat", "bad.ini:2: expected")]
    {
        site.run(&["import-chapps", "config", &site.scratch.write("bad.ini", ini)]).assert_fails(65, complaint);
    }
}

#[test]
fn tables_load_from_any_export_all_or_nothing() {
    let site = Site::new("");
    let files = [
        site.scratch.write("domain_user.csv", "domain_id,user_id\n3,7\n4,7\n3,7\n"),
        site.scratch.write("chapps.users.tsv", utf16("id\tname\n7\talice\n9\tCORP\\\\jörg\n")),
        site.scratch.write("quotas.txt", "2\tsmall\t100\n"),
        site.scratch.write(
            "Domains.CSV",
            b"Caf\xe9 domains;;;\r\nID;Name;Greylist;Check SPF\r\n3;Example.Test;1;0\r\n;;;\r\n4;b.test;FALSE;TRUE\r\n",
        ),
        site.scratch.write("emails.csv", "\"id\",\"name\"\n\"5\",\"o'al@example.org\"\n"),
        site.scratch.write("quota_user.csv", "user_id,quota_id\n7,2\n9,2\n"),
        site.scratch.write("email_user.csv", "user_id,email_id\n9,5\n"),
    ];
    let import = |more: &[&str]| {
        site.run(&[&["import-chapps", "tables"], &files.each_ref().map(String::as_str)[..], more].concat())
    };
    for (name, content, complaint) in [
        ("more_domain_user.csv", "3,7\n", "more_domain_user.csv:1: add a header with user_id and domain_id"),
        ("more_users.csv", "id,name\n10,new\n11,ALICE\n", "more_users.csv:3: another user has this id or this name"),
        ("more_users.csv", "id,name\n7,bob\n", "more_users.csv:2: another user"),
        (
            "more_quotas.csv",
            "id,name,quota\n3,big,\"1,000\"\n",
            "more_quotas.csv:2: expected a whole number in plain digits",
        ),
        ("more_email_user.csv", "user_id,email_id\n9,5\n9,6\n", "more_email_user.csv:3: there is no email 6"),
    ] {
        import(&[&site.scratch.write(name, content)]).assert_fails(65, complaint);
    }
    import(&["export.csv"]).assert_fails(64, "give --table");
    assert!(import(&["-n"]).stdout.starts_with("dry run: users: 2 rows\n"));
    assert_eq!(site.count("users"), 0);

    (0..2).for_each(|_| import(&[]).assert_fails(0, ""));
    assert_eq!(
        site.ok(&["user", "show", "alice"]),
        "id: 7\nname: alice\nquota: small\ndomains: example.test,b.test\nemails: -\n"
    );
    assert_eq!(site.json(&["email", "show", "o'al@example.org"])["users"][0]["name"], "CORP\\jörg");
    assert_eq!(site.ok(&["domain", "list"]), "3\texample.test\ttrue\tfalse\n4\tb.test\tfalse\ttrue\n");
    site.ok(&["import-chapps", "tables", "--table", "users", &site.scratch.write("export.csv", "20,bob")]);
    site.ok(&["user", "add", "carol"]);
    assert!(site.json(&["user", "show", "carol"])["id"].as_i64() > Some(20));
}

#[test]
fn lines_are_applied_past_bad_ones_which_are_listed_last() {
    let site = Site::new("");
    add_alice(&site, 1);
    site.sql("INSERT INTO users (name) VALUES ('::1')");
    let lines = "# note\nallow:bob:a.test\n\n ALLOW : alice : a.test # why\n\
        allow:::1:x@b.test\ndeny:alice:example.test\nquota:::1:small\nwhat\n";
    let run = site.run(&["import-chapps", "lines", "--create", &site.scratch.write("lines", utf16(lines))]);
    ["lines:2: there is no user 'bob'", "lines:8: expected allow:", "2 lines were skipped"]
        .iter()
        .for_each(|text| run.assert_fails(65, text));
    assert!(site.ok(&["user", "show", "alice"]).contains("domains: a.test\n"));
    assert!(site.ok(&["user", "show", "::1"]).ends_with("quota: small\ndomains: -\nemails: x@b.test\n"));
}
