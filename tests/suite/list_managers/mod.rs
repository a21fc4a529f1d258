//! `sync-lists`, with each list manager.

mod mailman;
mod mlmmj;
mod rows;
mod sympa;

use crate::rig::postfix::Postfix;
use crate::rig::relay::Delivery;
use crate::rig::{Daemon, Mail, Site, project_file, wait_for, wait_until};

/// The entry for this type in postconfirm-lists(7), as `list_managers: [...]`.
fn manuals_entry(start: &str) -> String {
    let manual = std::fs::read_to_string(project_file("man/postconfirm-lists.7")).unwrap();
    let blocks = manual.split(".Bd -literal -offset indent\n").skip(1).map(|block| block.split(".Ed").next().unwrap());
    blocks.into_iter().find(|block| block.contains(start)).expect("an example").into()
}

/// A list server: Postfix in front, with our milter, and whatever leaves it going to the site's relay.
struct Server {
    postfix: Postfix,
    daemon: Daemon,
    site: Site,
    left: std::cell::RefCell<Vec<Delivery>>,
}

impl Server {
    fn post(&self, from: &str, to: &str, subject: &str) {
        let mail = Mail::new(from, to)
            .header("To", to)
            .header("Message-ID", format!("<{}@example.net>", subject.replace(' ', ".")));
        self.send(&mail.subject(subject));
    }

    #[track_caller]
    fn send(&self, mail: &Mail) {
        assert!(self.postfix.send(mail).starts_with("250"));
    }

    /// Waits for mail to this address whose subject has this text.
    #[track_caller]
    fn mail_for(&self, to: &str, subject: &str) -> Delivery {
        wait_for(&format!("'{subject}' for {to}"), || {
            let mut left = self.left.borrow_mut();
            left.extend(self.site.relay.take_all());
            let is_it = |mail: &Delivery| {
                let parsed = mail_parser::MessageParser::default().parse(&mail.content).unwrap();
                mail.to.iter().any(|it| it == to) && parsed.subject().unwrap_or_default().contains(subject)
            };
            left.iter().position(is_it).map(|place| left.remove(place))
        })
    }

    /// Runs `sync-lists`, and waits until the daemon gives such mail this reason.
    #[track_caller]
    fn sync_until(&self, from: &str, to: &str, reason: &str) {
        assert_eq!(self.site.ok(&["sync-lists"]), "");
        wait_until(reason, || {
            self.daemon.send(&Mail { queue_id: "PROBE".into(), ..Mail::new(from, to).header("Precedence", "bulk") });
            self.daemon.wait_for_log("PROBE: verdict=").contains(&format!(" reason={reason} "))
        });
        self.site.sql("DELETE FROM stash WHERE queue_id = 'PROBE'");
    }

    /// What is the same for every list manager. `wg` has the member Ann, the member `sub` and the owner `chair`, and
    /// `sub` has the member Sam.
    fn carries_the_usual_mail(&self) {
        let (wg, ann, stranger) = ("wg@lists.test", "ann@example.net", "al@example.net");
        self.sync_until(ann, wg, "sender_accepted");
        self.post(ann, wg, "from a member");
        self.mail_for(ann, "from a member");
        self.mail_for("sam@example.net", "from a member");
        assert!(
            self.daemon
                .log()
                .lines()
                .any(|line| line.contains("reason=list_mail") && line.contains("<sub@lists.test>"))
        );

        self.post(stranger, wg, "from a stranger");
        self.send(&self.mail_for(stranger, "Confirm: ").reply());
        self.mail_for(ann, "from a stranger");

        self.send(&Mail::new("shop@example.net", wg).subject("A receipt").header("Precedence", "bulk"));
        self.site.ok(&["digest"]);
        assert!(self.mail_for("chair@example.org", "Held mail").decoded().contains("A receipt"));
    }

    /// After Ann has left `wg`, and the list `new` has been made.
    fn follows_the_changes(&self) {
        self.sync_until("ann@example.net", "new@lists.test", "automatic");
        self.post("ann@example.net", "wg@lists.test", "from a former member");
        assert!(self.mail_for("ann@example.net", "Confirm: ").is_challenge());
        assert_eq!(
            self.site.sql("SELECT string_agg(subject, ', ' ORDER BY id) FROM stash"),
            "A receipt, from a former member"
        );
    }
}

/// What a far MTA sends back to `to` when `failed` is gone.
fn bounce(to: &str, failed: &str) -> Mail {
    let report = format!(
        "--b\r\n\r\nGone.\r\n--b\r\nContent-Type: message/delivery-status\r\n\r\nReporting-MTA: dns; example.net\r\n\r\n\
         Final-Recipient: rfc822; {failed}\r\nAction: failed\r\nStatus: 5.1.1\r\n--b--\r\n"
    );
    let mail = Mail::new("", to)
        .header("From", "MAILER-DAEMON@example.net")
        .header("To", to)
        .header("Message-ID", "<b@example.net>");
    mail.header("Content-Type", "multipart/report; report-type=delivery-status; boundary=b").body(report)
}
