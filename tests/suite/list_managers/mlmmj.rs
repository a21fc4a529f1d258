//! A real mlmmj behind a real Postfix.

use super::{Server, bounce, manuals_entry};
use crate::rig::postfix::Postfix;
use crate::rig::{Mail, Scratch, Site, as_root, output_of, project_file, wait_until};

fn shell(scratch: &Scratch, script: &str) {
    let unpacked = project_file("target/unpacked");
    let script = format!("UNPACKED={}\n{script}", unpacked.display());
    output_of(as_root().args(["sh", "-ec", &script]).current_dir(scratch.path("")));
}

/// As mlmmj-make-ml does, which has its paths built in. Postfix runs mlmmj as nobody, who must own the list.
fn make_list(scratch: &Scratch, name: &str, smtp_port: u16, members: &str) {
    shell(
        scratch,
        &format!(
            "mkdir -p lists/{name}; cd lists/{name}
             mkdir -p incoming queue/discarded archive subconf unsubconf bounce control moderation requeue
             mkdir subscribers.d digesters.d nomailsubs.d; cp -r $UNPACKED/usr/share/mlmmj/text.skel/en text; touch index
             echo {name}@lists.test >control/listaddress; echo {smtp_port} >control/smtpport; touch control/tocc
             echo chair@example.org >control/owner
             for member in {members}; do ../../bin/mlmmj-sub -L $PWD -a $member -U -q -s; done; chown -R nobody .; chmod -R a+rwX ."
        ),
    );
}

#[test]
fn one_sync_guards_a_real_mlmmj() {
    let (site, scratch) = (Site::new(""), Scratch::default());
    shell(&scratch, "mkdir bin; cp $UNPACKED/usr/bin/mlmmj-* bin");
    let alias =
        |name| format!("{{{name}=\"|{} -F -L {}/{name}\"}}", scratch.path("bin/mlmmj-receive"), scratch.path("lists"));
    let aliases = format!("alias_maps = inline:{{ {} }}", ["wg", "sub", "new"].map(alias).join(" "));
    let settings = ["mydestination = lists.test", "local_transport = local", "recipient_delimiter = +", &aliases];
    let postfix = Postfix::start(&format!("inet:127.0.0.1:{}", site.milter_port), site.relay.port, &settings);
    make_list(&scratch, "wg", postfix.port, "ann@example.net sub@lists.test");
    make_list(&scratch, "sub", postfix.port, "sam@example.net");
    let entry = manuals_entry("'mlmmj'").replace("/var/spool/mlmmj", &scratch.path("lists"));
    site.configure(&format!("{entry} review: {{}}, smtp_port: {}", postfix.port));
    let server = Server { daemon: site.start(), postfix, site, left: Default::default() };
    server.carries_the_usual_mail();

    server.post("jo@example.net", "wg+subscribe@lists.test", "join");
    let to_confirm = server.mail_for("jo@example.net", "Confirm subscription").field("Reply-To").unwrap();
    server.send(&Mail::new("jo@example.net", &to_confirm).header("To", &to_confirm));
    server.mail_for("jo@example.net", "Welcome");
    server.send(&bounce("wg+bounces-1-jo=example.net@lists.test", "jo@example.net"));
    wait_until("mlmmj to count the bounce", || {
        std::fs::exists(scratch.path("lists/wg/bounce/jo=example.net")).unwrap()
    });

    shell(&scratch, "bin/mlmmj-unsub -L $PWD/lists/wg -a ann@example.net -U -q -s");
    make_list(&scratch, "new", server.postfix.port, "");
    server.follows_the_changes();
    assert_eq!(server.site.sql("SELECT sender FROM senders_static ORDER BY 1"), "jo@example.net\nsam@example.net");
}

#[test]
fn files_are_read_as_people_save_them_and_one_that_cannot_be_keeps_the_old_rows() {
    let site = Site::new("list_managers: [{ type: 'mlmmj', directory: 'lists', name: 'old' }]");
    site.run(&["sync-lists"]).assert_fails(71, "lists: No such file");
    let write = |name: &str, content: &[u8]| site.scratch.write(&format!("lists/lists.test/wg/{name}"), content);
    write("control/listaddress", b"\xef\xbb\xbf# ours\r\n\r\nWG@Lists.Test\r\nalias@lists.test\r\n");
    write("control/owner", b"postmaster\n");
    write(
        "control/moderators",
        &"\u{feff}Mo@example.org\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    write("control/delimiter", b"-\n");
    write("subscribers.d/j", b"j\xf6rg@example.net\n\nno address\n");
    write("subscribers.d/.j.lock", b"lock@example.net\n");
    write("digesters.d/d", b"di@example.net");
    write("nomailsubs.d/n", b" NO@example.net \n");
    site.run(&["sync-lists"]).assert_fails(0, "old: wg@lists.test: 'no address' is not an address; skipped");
    let rows = || {
        ["sender FROM senders_static", "owner FROM recipient_owners"]
            .map(|rows| site.sql(&format!("SELECT {rows} ORDER BY 1")))
    };
    let expected = ["di@example.net\njörg@example.net\nno@example.net", "mo@example.org\npostmaster@lists.test"];
    assert_eq!(rows(), expected);
    site.ok(&["recipient", "challenge", "--pattern", ".*"]);
    assert!(site.ok(&["explain", "", "wg-confsub-1@lists.test"]).contains("reason: unprotected"));

    shell(&site.scratch, "cd lists/*/wg; rm -r subscribers.d; touch subscribers.d");
    site.run(&["sync-lists"]).assert_fails(71, "wg/subscribers.d: Not a directory");
    assert_eq!(rows(), expected);
}
