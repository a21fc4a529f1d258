//! A private Postfix that relays everything for example.test, and all mail from loopback, to a sink.

use std::process::Command;

use super::smtp::Smtp;
use super::{Mail, Scratch, Tethered, as_root, free_port, output_of, project_file, wait_until};

pub struct Postfix {
    pub port: u16,
    /// A listener that uses no milter.
    pub no_milter_port: u16,
    _script: Tethered,
    scratch: Scratch,
}

impl Postfix {
    /// `milter` may be empty. `settings` are lines for main.cf.
    pub fn start(milter: &str, sink_port: u16, settings: &[&str]) -> Postfix {
        let (scratch, port, no_milter_port) = (Scratch::default(), free_port(), free_port());
        let mut script = Command::new(project_file("tests/scripts/postfix.sh"));
        script.arg(scratch.path("postfix")).args([port, no_milter_port, sink_port].map(|port| port.to_string()));
        Postfix { port, no_milter_port, _script: Tethered::start(script.arg(milter).args(settings)), scratch }
    }

    /// Debian's stock configuration, on loopback, after these shell commands. `settings` come before them.
    pub fn from_recipe(recipe: &str, sink_port: u16, settings: &[&str]) -> Postfix {
        let scratch = Scratch::default();
        Postfix::start(&scratch.write("recipe", recipe), sink_port, settings)
    }

    /// What `MAIL_CONFIG` names.
    pub fn configuration(&self) -> String {
        self.scratch.path("postfix/etc")
    }

    /// Sends as the mail's client would, and returns the first refusal or the last reply.
    pub fn send(&self, mail: &Mail) -> String {
        let mut smtp = Smtp::connect(self.port);
        smtp.pose_as_client_of(mail);
        smtp.send(mail)
    }

    /// Gives a message to the `sendmail` command, as a local program would.
    pub fn submit(&self, mail: &Mail) {
        let mut sendmail = as_root();
        sendmail.args(["/usr/sbin/sendmail", "-C", &self.scratch.path("postfix/etc"), "-f"]);
        let message = std::fs::File::open(self.scratch.write("submitted", mail.bytes())).unwrap();
        output_of(sendmail.arg(String::from_utf8_lossy(&mail.from).as_ref()).args(&mail.to).stdin(message));
    }

    /// Waits until every message that Postfix has queued has left it.
    pub fn wait_until_idle(&self) {
        let mut find = as_root();
        find.args(["sh", "-c", r#"cd "$0" && find maildrop incoming active deferred -type f; true"#]);
        find.arg(self.scratch.path("postfix/queue"));
        // A message that moves between queues can be missed by one look.
        wait_until("an empty queue", || (0..3).all(|_| output_of(&mut find).is_empty()));
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.scratch.path("postfix/log")).unwrap()).into()
    }
}

impl Drop for Postfix {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- Postfix's log\n{}", self.log());
        }
    }
}
