//! An SMTP client, for sending through a real MTA.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use super::Mail;

pub struct Smtp(BufReader<TcpStream>);

impl Smtp {
    pub fn connect(port: u16) -> Smtp {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(std::time::Duration::from_secs(120))).unwrap();
        let mut smtp = Smtp(BufReader::new(stream));
        assert!(smtp.exchange(b"").starts_with("220"));
        smtp.command("EHLO client.example.net");
        smtp
    }

    /// Poses to Postfix as the mail's client, with its login.
    pub fn pose_as_client_of(&mut self, mail: &Mail) {
        let login = mail.login.as_ref().map(|login| format!(" LOGIN={login}")).unwrap_or_default();
        let reply = self.command(&format!("XCLIENT ADDR={} NAME=client.example.net{login}", mail.client));
        assert!(reply.starts_with("220"), "{reply}");
        self.command(&format!("EHLO {}", mail.helo));
    }

    fn exchange(&mut self, bytes: &[u8]) -> String {
        self.0.get_mut().write_all(bytes).unwrap();
        loop {
            let mut line = String::new();
            self.0.read_line(&mut line).unwrap();
            if line.as_bytes().get(3) != Some(&b'-') {
                return line.trim_end().into();
            }
        }
    }

    /// Returns the last line of the reply.
    pub fn command(&mut self, command: &str) -> String {
        self.exchange(format!("{command}\r\n").as_bytes())
    }

    /// Returns the first refusal, or the reply to the final dot.
    pub fn send(&mut self, mail: &Mail) -> String {
        self.send_with(mail, "", "")
    }

    /// The same with ESMTP parameters, each after a space, for MAIL and for every RCPT.
    pub fn send_with(&mut self, mail: &Mail, of_sender: &str, of_recipients: &str) -> String {
        let utf8 = if mail.from.is_ascii() && mail.to.concat().is_ascii() { "" } else { " SMTPUTF8" };
        let sender = format!("MAIL FROM:<{}>{utf8}{of_sender}", String::from_utf8_lossy(&mail.from));
        for command in [sender]
            .into_iter()
            .chain(mail.to.iter().map(|to| format!("RCPT TO:<{to}>{of_recipients}")))
            .chain(["DATA".into()])
        {
            let reply = self.command(&command);
            if !reply.starts_with(['2', '3']) {
                self.command("RSET");
                return reply;
            }
        }
        let mut data = Vec::new();
        for line in mail.bytes().split_inclusive(|&byte| byte == b'\n') {
            data.extend(line.first().filter(|&&first| first == b'.'));
            data.extend_from_slice(line);
        }
        self.exchange(&[&data[..], b".\r\n"].concat())
    }
}
