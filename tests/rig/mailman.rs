//! A real Mailman 3, and a stand-in for its REST API that is quick and misbehaves on request.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, RwLock};

use serde_json::{Value, json};

use super::http::{Reply, begin};
use super::{Scratch, Tethered, free_port, project_file, wait_until};

pub const PASSWORD: &str = "a secret";
/// `restadmin` and that password.
const AUTHORIZATION: &str = "Authorization: Basic cmVzdGFkbWluOmEgc2VjcmV0";

/// The entry of `list_managers`, with `more` keys.
pub fn entry(port: u16, more: &str) -> String {
    format!("{{ type: 'mailman3', url: 'http://127.0.0.1:{port}', password: '{PASSWORD}' }} + {{ {more} }}")
}

/// `line` is a method and a path below the version.
#[track_caller]
pub fn call(port: u16, line: &str, body: Value) -> Value {
    let (line, body) = (line.replacen(' ', " /3.1", 1), if body.is_null() { String::new() } else { body.to_string() });
    let kind = if body.is_empty() { "" } else { "Content-Type: application/json\r\n" };
    let request = format!("{line} HTTP/1.0\r\n{AUTHORIZATION}\r\n{kind}Content-Length: {}\r\n\r\n{body}", body.len());
    let reply = Reply::read(&begin(&format!("inet:127.0.0.1:{port}"), request));
    assert!(reply.status < 300, "{line}: {}", reply.text());
    serde_json::from_slice(&reply.body).unwrap_or_default()
}

pub struct Mailman {
    pub port: u16,
    _script: Tethered,
    scratch: Scratch,
}

impl Mailman {
    pub fn start(lmtp_port: u16, smtp_port: u16) -> Mailman {
        let (scratch, port) = (Scratch::default(), free_port());
        let mut script = Command::new(project_file("tests/scripts/mailman.sh"));
        script.arg(scratch.path("mailman")).args([port, lmtp_port, smtp_port].map(|port| port.to_string()));
        let mailman = Mailman { port, _script: Tethered::start(&mut script), scratch };
        // It first makes its database, and then starts some ten programs.
        wait_until("Mailman's master", || std::fs::exists(mailman.scratch.path("mailman/var/master.pid")).unwrap());
        for port in [port, lmtp_port] {
            wait_until("Mailman", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        }
        mailman
    }

    #[track_caller]
    pub fn call(&self, line: &str, body: Value) -> Value {
        call(self.port, line, body)
    }

    pub fn log(&self, name: &str) -> String {
        std::fs::read_to_string(self.scratch.path(&format!("mailman/var/logs/{name}.log"))).unwrap_or_default()
    }
}

impl Drop for Mailman {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let start = std::fs::read_to_string(self.scratch.path("mailman/log")).unwrap_or_default();
            eprintln!(
                "--- Mailman's logs\n{start}{}",
                ["mailman", "smtp", "bounce"].map(|name| self.log(name)).concat()
            );
        }
    }
}

/// Given a request's line, it may give a whole answer in place of the true one.
type Fault = dyn Fn(&str) -> Option<String> + Send + Sync;

/// The list `lN@lists.test` has the owner `oN@example.org` and the members `mN-K@example.net`.
pub struct StandIn {
    pub port: u16,
    /// How many members each list has.
    pub sizes: Arc<RwLock<Vec<usize>>>,
    fault: Arc<RwLock<Box<Fault>>>,
}

impl StandIn {
    pub fn start(sizes: Vec<usize>) -> StandIn {
        let listener = TcpListener::bind(("127.0.0.1", free_port())).unwrap();
        let port = listener.local_addr().unwrap().port();
        let stand_in =
            StandIn { port, sizes: Arc::new(sizes.into()), fault: Arc::new(RwLock::new(Box::new(|_| None))) };
        let (sizes, fault) = (stand_in.sizes.clone(), stand_in.fault.clone());
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let head: Vec<_> =
                    BufReader::new(&stream).lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
                let answer = match head.iter().any(|line| line == AUTHORIZATION) {
                    true => fault.read().unwrap()(&head[0]).unwrap_or_else(|| page(&head[0], &sizes.read().unwrap())),
                    false => "HTTP/1.0 401 Unauthorized\r\n\r\n".into(),
                };
                let _ = stream.write_all(answer.as_bytes());
            }
        });
        stand_in
    }

    pub fn script(&self, fault: impl Fn(&str) -> Option<String> + Send + Sync + 'static) {
        *self.fault.write().unwrap() = Box::new(fault);
    }
}

fn page(line: &str, sizes: &[usize]) -> String {
    let number_after =
        |mark: &str| line.split_once(mark)?.1.split(|c: char| !c.is_ascii_digit()).next()?.parse::<usize>().ok();
    let Some((count, page)) = number_after("count=").zip(number_after("page=")) else {
        return "HTTP/1.0 503 No\r\n\r\n".into();
    };
    let (total, entry): (usize, Box<dyn Fn(usize) -> Value>) = match number_after("/lists/l") {
        None => (
            sizes.len(),
            Box::new(|n| json!({"fqdn_listname": format!("l{n}@lists.test"), "list_id": format!("l{n}.lists.test")})),
        ),
        Some(n) if line.contains("/member?") => {
            (sizes[n], Box::new(move |k| json!({"email": format!("m{n}-{k}@example.net")})))
        }
        Some(n) => (line.contains("/owner?").into(), Box::new(move |_| json!({"email": format!("o{n}@example.org")}))),
    };
    let mut body = json!({"start": (page - 1) * count, "total_size": total});
    if (page - 1) * count < total {
        body["entries"] = ((page - 1) * count..total.min(page * count)).map(entry).collect();
    }
    format!("HTTP/1.0 200 OK\r\n\r\n{body}")
}
