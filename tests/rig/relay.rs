//! An SMTP server that keeps what it is sent, byte for byte, and misbehaves on request.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, RwLock};
use std::time::Duration;

use native_tls::{Identity, TlsAcceptor};

use super::{Mail, free_port, wait_for};

#[derive(Clone, Debug, Default)]
pub struct Delivery {
    pub from: String,
    /// What followed the address in MAIL FROM.
    pub parameters: String,
    pub to: Vec<String>,
    /// The same for each RCPT TO.
    pub recipient_parameters: Vec<String>,
    pub content: Vec<u8>,
    pub encrypted: bool,
    /// The argument of AUTH.
    pub login: String,
}

impl Delivery {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.content).into()
    }

    /// The first field of this name, unfolded.
    pub fn field(&self, name: &str) -> Option<String> {
        let header = self.text().split("\r\n\r\n").next()?.replace("\r\n ", " ").replace("\r\n\t", " ");
        header.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim().to_owned()))
    }

    pub fn is_challenge(&self) -> bool {
        self.field("Message-ID").is_some_and(|id| id.contains(".challenge@"))
    }

    pub fn is_notice(&self) -> bool {
        self.field("Message-ID").is_some_and(|id| id.contains(".notice@"))
    }

    pub fn is_digest(&self) -> bool {
        self.field("Message-ID").is_some_and(|id| id.contains(".digest@"))
    }

    /// The text as a mail program shows it.
    pub fn decoded(&self) -> String {
        let parsed = mail_parser::MessageParser::default().parse(&self.content).unwrap();
        parsed.body_text(0).unwrap_or_default().replace("\r\n", "\n")
    }

    /// What an owner sends by the link for an action, in the entry of a digest whose subject has this text in it.
    #[track_caller]
    pub fn action(&self, label: &str, text: &str) -> Mail {
        let digest = self.decoded();
        let mut entries = digest.split("\n  Subject: ").skip(1);
        let entry = entries.find(|entry| entry.lines().next().unwrap().contains(text)).expect("an entry");
        let link =
            entry.lines().find_map(|line| line.trim().strip_prefix(label)?.split_once("mailto:")).expect("a link").1;
        let (to, subject) = link.split_once("?subject=").unwrap();
        Mail::new(&self.to[0], to).subject(subject)
    }

    /// What a person would send back to a challenge.
    pub fn reply(&self) -> Mail {
        Mail::new(&self.to[0], &self.field("From").unwrap())
            .subject(format!("Re: {}", self.field("Subject").unwrap()))
            .header("In-Reply-To", self.field("Message-ID").unwrap())
    }

    /// The same message again, as an MTA would show it to a milter.
    pub fn as_mail(&self) -> Mail {
        Mail::new(&self.from, &self.to.join(" ")).content(&self.content)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    Connect,
    Ehlo,
    Mail,
    Rcpt,
    Data,
    Dot,
}

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Reply(&'static str),
    Drop,
    /// Says nothing for this long, then drops the connection.
    Hang(Duration),
    /// Does as usual, after this long.
    Delay(Duration),
    /// At the final dot: takes the message, and says so in Latin-1.
    KeepInLatin1,
    /// At the final dot: takes the message, but drops the connection before saying so.
    KeepAndDrop,
}

type Script = Arc<dyn Fn(Stage, &Delivery) -> Option<Fault> + Send + Sync>;

#[derive(Default)]
struct State {
    deliveries: Mutex<Vec<Delivery>>,
    script: RwLock<Option<Script>>,
    /// With whether TLS starts at once.
    tls: RwLock<Option<(TlsAcceptor, bool)>>,
    connections: AtomicUsize,
}

pub struct Relay {
    pub port: u16,
    state: Arc<State>,
}

trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

impl Relay {
    pub fn start() -> Relay {
        let relay = Relay { port: free_port(), state: Arc::default() };
        let (listener, state) = (TcpListener::bind(("127.0.0.1", relay.port)).unwrap(), Arc::downgrade(&relay.state));
        std::thread::spawn(move || {
            while let (Ok((stream, _)), Some(state)) = (listener.accept(), state.upgrade()) {
                state.connections.fetch_add(1, Relaxed);
                std::thread::spawn(move || state.serve(stream));
            }
        });
        relay
    }

    /// The script is asked at every stage, and sees the delivery so far; at RCPT the new recipient is last.
    pub fn script(&self, script: impl Fn(Stage, &Delivery) -> Option<Fault> + Send + Sync + 'static) {
        *self.state.script.write().unwrap() = Some(Arc::new(script));
    }

    pub fn go_down(&self) {
        self.script(|_, _| Some(Fault::Drop));
    }

    pub fn behave(&self) {
        self.script(|_, _| None);
    }

    pub fn offer_tls(&self, (certificate, key): &(String, String), implicit: bool) {
        let identity =
            Identity::from_pkcs8(&std::fs::read(certificate).unwrap(), &std::fs::read(key).unwrap()).unwrap();
        *self.state.tls.write().unwrap() = Some((TlsAcceptor::new(identity).unwrap(), implicit));
    }

    pub fn connections(&self) -> usize {
        self.state.connections.load(Relaxed)
    }

    pub fn count(&self) -> usize {
        self.state.deliveries.lock().unwrap().len()
    }

    /// Removes and returns all that has come.
    pub fn take_all(&self) -> Vec<Delivery> {
        std::mem::take(&mut self.state.deliveries.lock().unwrap())
    }

    /// Waits for the oldest delivery not taken yet.
    #[track_caller]
    pub fn take(&self) -> Delivery {
        self.take_where(|_| true)
    }

    #[track_caller]
    pub fn take_where(&self, wanted: impl Fn(&Delivery) -> bool) -> Delivery {
        wait_for("mail at the relay", || {
            let mut deliveries = self.state.deliveries.lock().unwrap();
            deliveries.iter().position(&wanted).map(|at| deliveries.remove(at))
        })
    }
}

impl State {
    fn secure(&self, stream: TcpStream) -> io::Result<BufReader<Box<dyn Stream>>> {
        let (acceptor, _) = self.tls.read().unwrap().clone().unwrap();
        Ok(BufReader::new(Box::new(acceptor.accept(stream).map_err(|error| io::Error::other(error.to_string()))?)))
    }

    /// The script's reply, or else the usual one.
    fn reply(&self, stage: Stage, delivery: &Delivery, usual: &'static str) -> io::Result<&'static str> {
        let script = self.script.read().unwrap().clone();
        let fault = script.and_then(|script| script(stage, delivery));
        if stage == Stage::Dot
            && matches!(fault, None | Some(Fault::KeepAndDrop | Fault::KeepInLatin1 | Fault::Delay(_)))
        {
            self.deliveries.lock().unwrap().push(delivery.clone());
        }
        match fault {
            None => return Ok(usual),
            Some(Fault::Reply(reply)) => return Ok(reply),
            Some(Fault::KeepInLatin1) => return Ok("250 déjà reçu"),
            Some(Fault::Delay(time)) => {
                std::thread::sleep(time);
                return Ok(usual);
            }
            Some(Fault::Hang(time)) => std::thread::sleep(time),
            Some(Fault::Drop | Fault::KeepAndDrop) => {}
        }
        Err(io::ErrorKind::ConnectionAborted.into())
    }

    fn serve(&self, socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let tls = self.tls.read().unwrap().as_ref().map(|(_, implicit)| *implicit);
        let mut mail = Delivery { encrypted: tls == Some(true), ..Delivery::default() };
        let mut stream = if mail.encrypted {
            self.secure(socket.try_clone()?)?
        } else {
            BufReader::new(Box::new(socket.try_clone()?) as _)
        };
        let mut reply = self.reply(Stage::Connect, &mail, "220 relay.test")?;
        loop {
            stream
                .get_mut()
                .write_all(&reply.chars().map(|latin1| latin1 as u8).chain(*b"\r\n").collect::<Vec<_>>())?;
            if reply.starts_with("354") {
                mail.content = read_data(&mut stream)?;
                reply = self.reply(Stage::Dot, &mail, "250 queued")?;
                continue;
            }
            if reply == "220 go ahead" {
                (stream, mail.encrypted) = (self.secure(socket.try_clone()?)?, true);
            }
            let mut line = String::new();
            if stream.read_line(&mut line)? == 0 || reply.starts_with("221") {
                return Ok(());
            }
            // An ORCPT may hold a bracket too.
            let command = line.split(" ORCPT=").next().unwrap_or_default();
            let (address, parameters) = match (command.find('<'), command.rfind('>')) {
                (Some(open), Some(close)) if open < close => (&line[open + 1..close], &line[close + 1..]),
                _ => ("", ""),
            };
            reply = match line.get(..4).unwrap_or_default() {
                "EHLO" if tls.is_some() && !mail.encrypted => {
                    self.reply(Stage::Ehlo, &mail, "250-relay.test\r\n250 STARTTLS")?
                }
                "EHLO" => self.reply(
                    Stage::Ehlo,
                    &mail,
                    "250-relay.test\r\n250-8BITMIME\r\n250-SMTPUTF8\r\n250-DSN\r\n250 AUTH PLAIN",
                )?,
                "STAR" => "220 go ahead",
                "AUTH" => {
                    mail.login = line[4..].trim().into();
                    for prompt in
                        ["334 VXNlcm5hbWU6\r\n", "334 UGFzc3dvcmQ6\r\n"].iter().filter(|_| line.contains("LOGIN"))
                    {
                        stream.get_mut().write_all(prompt.as_bytes())?;
                        mail.login += &format!(" {}", stream.by_ref().lines().next().transpose()?.unwrap_or_default());
                    }
                    "235 welcome"
                }
                "MAIL" => {
                    (mail.from, mail.parameters, mail.to) = (address.into(), parameters.trim().into(), Vec::new());
                    mail.recipient_parameters.clear();
                    self.reply(Stage::Mail, &mail, "250 ok")?
                }
                "RCPT" => {
                    mail.to.push(address.into());
                    mail.recipient_parameters.push(parameters.trim().into());
                    let reply = self.reply(Stage::Rcpt, &mail, "250 ok")?;
                    mail.to.pop_if(|_| !reply.starts_with('2'));
                    reply
                }
                "DATA" => self.reply(Stage::Data, &mail, "354 go on")?,
                "QUIT" => "221 bye",
                _ => "250 ok",
            };
        }
    }
}

fn read_data(stream: &mut impl BufRead) -> io::Result<Vec<u8>> {
    let (mut content, mut line) = (Vec::new(), Vec::new());
    loop {
        line.clear();
        if stream.read_until(b'\n', &mut line)? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        if line == b".\r\n" {
            return Ok(content);
        }
        content.extend_from_slice(line.strip_prefix(b".").unwrap_or(&line));
    }
}
