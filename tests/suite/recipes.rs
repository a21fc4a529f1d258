//! The manual's own lines, applied to Debian's stock Postfix, and what `check` says of other ways.

use std::process::Command;

use crate::rig::manual::{example, examples};
use crate::rig::postfix::Postfix;
use crate::rig::site::{LIST, Run};
use crate::rig::smtp::Smtp;
use crate::rig::world::World;
use crate::rig::{Mail, Site, free_port, output_of, scanner, wait_until};

const AL: &str = "al@example.net";

#[test]
fn with_the_setup_pages_lines_held_mail_is_scanned_and_keeps_its_hold() {
    let back = free_port();
    let site = Site::new("");
    let setup = ["for key in", "X-Hold", "no_milters"].map(|words| example("postconfirm-setup.7", words)).concat();
    let setup = setup.replace("1999", &site.milter_port.to_string()).replace("10026", &back.to_string());
    let own = [
        &format!("smtpd_milters={}", scanner::start()),
        "relay_domains=example.org",
        "smtpd_sender_restrictions=check_sender_access inline:{ {odd@example.net=PREPEND X-Hold: yes} }",
    ];
    let postfix = Postfix::from_recipe(&(site.shell() + &setup), site.relay.port, &own);
    site.configure(&format!("smtp_port: {back}"));
    let check = Run::of(site.command(&["check"]).env("MAIL_CONFIG", postfix.configuration()));
    assert!(check.code == 0 && !check.stderr.contains("postfix:"), "{}", check.stderr);
    let _daemon = site.start();
    let post = |from| Mail::new(from, "list@example.org");

    assert!(postfix.send(&post(AL).body("A VIRUS.\r\n")).starts_with("550"));
    let mut smtp = Smtp::connect(postfix.port);
    smtp.pose_as_client_of(&post(AL));
    let dialogue = [
        "MAIL FROM:<al@example.net>",
        "RCPT TO:<refused@example.org>",
        "RCPT TO:<list@example.org>",
        "DATA",
        "Subject: Clean\r\n\r\nText.\r\n.",
    ];
    assert_eq!(dialogue.map(|line| smtp.command(line)[..3].to_owned()), ["250", "550", "250", "354", "250"]);
    assert!(postfix.send(&site.relay.take().reply()).starts_with("250"));
    let released = site.relay.take();
    assert!(released.to == ["list@example.org"] && released.text().contains("Subject: Clean"));

    assert!(postfix.send(&post("odd@example.net")).starts_with("250"));
    postfix.send(&site.relay.take().reply());
    wait_until("a hold of the release", || {
        postfix.log().lines().any(|line| line.contains("hold: header X-Hold") && line.contains("[127.0.0.1]"))
    });
    postfix.wait_until_idle();
    assert_eq!((site.drain().len(), site.count("held_mail")), (0, 0));
}

#[test]
fn with_the_policy_pages_lines_every_port_is_guarded() {
    let (world, [inbound, outbound, submission, submissions]) = (World::default(), [(); 4].map(|()| free_port()));
    let page = |words| {
        example("postconfirm-policy.7", words)
            .replace("10023", &inbound.to_string())
            .replace("10225", &outbound.to_string())
    };
    let site = Site::new(&format!("{}{}", world.settings(""), page("listeners")));
    // Only TLS, which this client lacks, is taken off the two services.
    let recipe = format!(
        r#"sed -i -E '/^#submissions? /,/ORIGINATING/{{s/^#(submission|  -o)/\1/}}' $MAIL_CONFIG/master.cf
           {}{}{}
           sed -i -E '/-o smtpd_tls/d; s/ -o smtpd_tls[^ ]*//g; s/^submission /127.0.0.1:{submission} /
                      s/^submissions /127.0.0.1:{submissions} /' $MAIL_CONFIG/master.cf"#,
        site.shell(),
        page("postconf -e"),
        page("quota set").replace("240", "2"),
    );
    let own = ["relay_recipient_maps=inline:{bo@example.test=OK}", "smtpd_sasl_auth_enable=yes"];
    let postfix = Postfix::from_recipe(&recipe, site.relay.port, &own);
    let _daemon = site.start();
    let expect = |port, mail: &Mail, start: &str| {
        let mut smtp = Smtp::connect(port);
        smtp.pose_as_client_of(mail);
        let reply = smtp.send(mail);
        assert!(reply.starts_with(start), "{reply}");
    };
    let from_al = Mail::new("al@example.org", "friend@example.net").sent_by("al");
    expect(postfix.port, &Mail::new(AL, "nobody@example.test"), "550 5.1.1");
    expect(postfix.port, &Mail::new(AL, "bo@example.test"), "450 4.2.0");
    expect(postfix.port, &Mail::new(AL, "friend@example.net"), "454 4.7.1");
    expect(postfix.port, &from_al, "250");
    for port in [submission, submissions] {
        expect(port, &Mail::new(AL, "bo@example.test"), "554");
        expect(port, &Mail::new("boss@example.com", "friend@example.net").sent_by("al"), "554");
        expect(port, &from_al, "250");
    }
    [submission, submissions].into_iter().for_each(|port| expect(port, &from_al, "554"));
    wait_until("the one triplet", || site.sql("SELECT recipient FROM greylist") == "bo@example.test");
}

#[test]
fn the_first_weeks_examples_do_what_they_say() {
    let site = Site::new("");
    let paste = |example: &str| {
        let script = site.shell() + example;
        output_of(Command::new("bash").args(["-ec", &script]).env("MAIL_CONFIG", site.scratch.path("postfix")))
    };
    let examples = examples("postconfirm.8");
    paste(&examples[0]);
    let daemon = site.start();
    for sender in [AL, "noreply@example.net", "spam@example.net", "cy@example.com"] {
        daemon.send(&Mail::new(sender, "wg-all@example.org"));
    }
    assert_eq!((site.drain().len(), site.count("held_mail")), (2, 3));
    assert!(paste(&examples[1..].concat()).contains("POSTCONFIRM OK"));
    let released = site.drain().into_iter().filter(|mail| !mail.is_challenge()).map(|mail| mail.from);
    assert_eq!(std::collections::BTreeSet::from_iter(released), [AL, "noreply@example.net"].map(String::from).into());
    assert_eq!(site.count("held_mail"), 0);
}

#[test]
fn check_warns_of_each_way_round_and_its_advice_ends_the_warning() {
    let site = Site::new("");
    let (ours, etc) = (format!("inet:127.0.0.1:{}", site.milter_port), site.scratch.path("postfix"));
    let aliases = site
        .scratch
        .write("aliases", "# who: list\nroot: al\nall: staff,\n  bo\nstaff: list, \"|log list\"\nloop: loop\n");
    let virtuals = site.scratch.write("virtual", format!("info@example.org {LIST}\n"));
    let configure_postfix = |main: &str, master: &str| {
        let sound = format!(
            "myhostname = example.test\nmydestination =\nalias_maps =\nsmtpd_milters = {ours}\nnon_smtpd_milters = $smtpd_milters"
        );
        site.scratch.write("postfix/main.cf", format!("{sound}\n{main}\n"));
        site.scratch.write("postfix/master.cf", format!("smtp inet n - y - - smtpd {master}\n"));
    };
    let said = || {
        // Or postconf waits for the files to settle.
        output_of(Command::new("touch").args(["-d", "1 minute ago", "main.cf", "master.cf"]).current_dir(&etc));
        let run = site.run(&["check"]);
        assert_eq!(run.code, 0, "{}", run.stderr);
        Vec::from_iter(run.stderr.lines().filter(|line| line.contains("postfix: ")).map(String::from))
    };
    for (main, master, expected) in [
        ("", "", &[][..]),
        ("smtpd_milters = inet:127.0.0.1:1", "", &[" smtpd_milters lacks postconfirm", "non_smtpd_milters lacks"]),
        (&format!("non_smtpd_milters = {{ {ours}, connect_timeout=9s }}, unix:scan"), "", &["never see the mail"]),
        ("", "-o smtpd_milters=", &["smtp/inet/smtpd_milters lacks"]),
        ("milter_default_action = accept", "", &["whenever postconfirm is down"]),
        ("recipient_delimiter = +", "", &["set recipient_delimiter: '+'"]),
        ("mydestination = $myhostname, localhost", "", &["set local_domains: ['example.test', 'localhost']"]),
        (&format!("alias_maps = hash:{aliases}"), "", &["alias all@example.test leads to list@", "alias staff@"]),
        (&format!("virtual_alias_maps = hash:{virtuals}"), "", &["alias info@example.org leads to"]),
        ("", "-o smtpd_proxy_filter=127.0.0.1:10025", &["none can be held"]),
    ] {
        site.configure("");
        configure_postfix(main, master);
        let lines = said();
        assert!(
            lines.len() == expected.len() && lines.iter().zip(expected).all(|(line, words)| line.contains(words)),
            "{lines:?}"
        );
        for advice in lines.iter().filter_map(|line| line.strip_suffix(')')?.rsplit_once(" (")).map(|line| line.1) {
            if let Some(command) = advice.strip_prefix("run: ").and_then(|rest| rest.split(';').next()) {
                let script = format!("PATH=$PATH:/usr/sbin\n{}{command}", site.shell());
                output_of(Command::new("bash").args(["-ec", &script]).env("MAIL_CONFIG", &etc));
            }
            advice.strip_prefix("set ").into_iter().for_each(|setting| site.configure(setting));
        }
        assert_eq!(said().len(), usize::from(master.contains("proxy")), "{main}");
    }
}
