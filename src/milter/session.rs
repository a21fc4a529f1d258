//! One connection from the MTA, from negotiation to quit.

use std::io;
use std::mem::take;

use super::body::{Incoming, Progress};
use super::negotiation::{self, Agreement, HEALTH};
use super::packet::{self, Packets, Payload, malformed};
use super::{Answer, Edit, Excess, Filter, Message, Transport};
use crate::base::budget::Claim;
use crate::base::text;
use crate::mail::{Address, Client, Envelope, Headers};

#[derive(Clone, Copy)]
pub struct Bounds {
    pub recipients: usize,
    pub header_bytes: usize,
    /// For all connections together.
    pub buffered_bytes: usize,
}

enum Stage {
    Idle,
    Gathering(Box<(Message, Claim)>),
    /// The answer is not sent yet. One with edits has to wait for the end of the message.
    Answered(Answer),
}

struct Session<'a, F: Filter> {
    filter: &'a F,
    bounds: Bounds,
    agreement: Agreement,
    client: Client,
    mta: String,
    /// Macros come before the command that they describe.
    queue_id: String,
    login: Option<String>,
    /// What the MTA made of the address in the coming MAIL or RCPT.
    resolved: Option<String>,
    stage: Stage,
    out: Vec<u8>,
}

pub fn serve<F: Filter>(transport: impl Transport, filter: &F, bounds: Bounds) -> io::Result<()> {
    let mut packets = Packets::new(transport);
    let agreement = match packets.next()? {
        None | Some((b'Q', _)) => return Ok(()),
        Some((b'O', offer)) => Agreement::from_offer(Payload(offer), filter.mostly_edits())?,
        Some(_) => return Err(malformed("the first packet is not a negotiation")),
    };
    let mut session = Session::new(filter, bounds, agreement);
    agreement.write(&mut session.out);
    loop {
        if !session.out.is_empty() {
            packets.send(&session.out)?;
            session.out.clear();
        }
        if matches!(session.stage, Stage::Idle) {
            packets.shrink();
        }
        match packets.next()? {
            None | Some((b'Q', _)) => return Ok(()),
            Some((HEALTH, _)) => {
                packet::put(&mut session.out, HEALTH, &[filter.trouble().unwrap_or_default().as_bytes()])
            }
            Some((b'K', _)) => session = Session::new(filter, bounds, agreement),
            Some((b'N' | b'B' | b'E', _)) if matches!(session.stage, Stage::Gathering(_)) => {
                packets.put_back();
                session.judge(&mut packets)?;
            }
            Some((command, payload)) => session.handle(command, Payload(payload))?,
        }
    }
}

impl<'a, F: Filter> Session<'a, F> {
    fn new(filter: &'a F, bounds: Bounds, agreement: Agreement) -> Self {
        Session {
            filter,
            bounds,
            agreement,
            client: Client::default(),
            mta: String::new(),
            queue_id: String::new(),
            login: None,
            resolved: None,
            stage: Stage::Idle,
            out: Vec::new(),
        }
    }

    fn handle(&mut self, command: u8, mut payload: Payload) -> io::Result<()> {
        match command {
            b'D' => return self.macros(payload),
            b'A' => {
                (self.stage, self.queue_id, self.login, self.resolved) = (Stage::Idle, String::new(), None, None);
                return Ok(());
            }
            b'N' | b'B' | b'E' => return self.content(command),
            b'C' => self.client = client(payload)?,
            b'H' => self.client.helo = name(payload.string()?),
            b'M' => self.begin(payload.string()?, payload.0),
            b'R' => self.recipient(payload.string()?, payload.0)?,
            b'L' => self.field(payload.string()?, payload.string()?)?,
            b'T' | b'U' => {}
            _ => return Err(malformed(format!("unexpected command {:?}", char::from(command)))),
        }
        if self.agreement.expects_answer_to(command) {
            packet::put(&mut self.out, b'c', &[]);
        }
        Ok(())
    }

    fn macros(&mut self, mut payload: Payload) -> io::Result<()> {
        let [command] = payload.bytes()?;
        while !payload.0.is_empty() {
            let (macro_name, value) = (payload.string()?, payload.string()?);
            let bare = macro_name.strip_prefix(b"{").and_then(|open| open.strip_suffix(b"}"));
            match (bare.unwrap_or(macro_name), &mut self.stage) {
                (b"mail_addr", _) if command == b'M' => self.resolved = Some(name(value)),
                _ if value.is_empty() => {}
                (b"i", _) if command == b'M' => self.queue_id = name(value),
                (b"i", Stage::Gathering(gathered)) => gathered.0.envelope.queue_id = name(value),
                (b"j", _) => self.mta = name(value),
                (b"auth_authen", _) if command == b'M' => self.login = Some(name(value)),
                (b"rcpt_addr", _) if command == b'R' => self.resolved = Some(name(value)),
                _ => {}
            }
        }
        Ok(())
    }

    /// Starts a message, and forgets the one before: Sendmail sends no abort between messages.
    fn begin(&mut self, sender: &[u8], parameters: &[u8]) {
        let mut envelope = Envelope {
            client: self.client.clone(),
            mta: self.mta.clone(),
            queue_id: take(&mut self.queue_id),
            login: self.login.take(),
            sender: Address::new(sender).resolved_as(self.resolved.take().as_deref(), &self.mta),
            smtputf8: words(parameters).any(|parameter| parameter.eq_ignore_ascii_case(b"SMTPUTF8")),
            ..Envelope::default()
        };
        envelope.dsn.note_sender(words(parameters));
        let can_remove_recipients = self.agreement.allows(negotiation::REMOVE_RECIPIENT);
        let message = Message { envelope, headers: Headers::with_room(), excess: None, can_remove_recipients };
        self.stage = Stage::Gathering(Box::new((message, Claim::new(self.bounds.buffered_bytes))));
    }

    /// The message being gathered, to add `bytes` to. None once it is over a limit, whether of memory or the one
    /// that `exceeds` tests.
    fn room(&mut self, bytes: usize, exceeds: impl Fn(&Message) -> Option<Excess>) -> io::Result<Option<&mut Message>> {
        let Stage::Gathering(gathered) = &mut self.stage else { return Err(malformed("a packet is out of order")) };
        let (message, claim) = &mut **gathered;
        message.excess =
            message.excess.or_else(|| exceeds(message)).or_else(|| (!claim.grow(bytes)).then_some(Excess::Memory));
        Ok(message.excess.is_none().then_some(message))
    }

    fn recipient(&mut self, address: &[u8], parameters: &[u8]) -> io::Result<()> {
        let most = self.bounds.recipients;
        let recipient = Address::new(address).recipient_resolved_as(self.resolved.take().as_deref(), &self.mta);
        let exceeds = |message: &Message| (message.envelope.recipients.len() >= most).then_some(Excess::Recipients);
        if let Some(message) = self.room(4 * address.len() + parameters.len() + size_of::<Address>(), exceeds)? {
            if !parameters.is_empty() {
                message.envelope.dsn.note_recipient(recipient.typed(), words(parameters));
            }
            message.envelope.recipients.push(recipient);
        }
        Ok(())
    }

    fn field(&mut self, name: &[u8], value: &[u8]) -> io::Result<()> {
        let (most, bytes) = (self.bounds.header_bytes, name.len() + value.len() + 3);
        let keeps_space = self.agreement.uses(negotiation::LEADING_SPACE);
        let exceeds =
            |message: &Message| (message.headers.as_bytes().len() + bytes > most).then_some(Excess::HeaderBytes);
        match self.room(bytes + 3 * size_of::<usize>(), exceeds)? {
            Some(message) if keeps_space => message.headers.push(name, value),
            Some(message) => message.headers.push(name, &[b" ", value].concat()),
            None => {}
        }
        Ok(())
    }

    /// Runs the filter, once the header is complete. The packet that showed that is still to be read.
    fn judge(&mut self, packets: &mut Packets<impl Transport>) -> io::Result<()> {
        let Stage::Gathering(gathered) = std::mem::replace(&mut self.stage, Stage::Idle) else { return Ok(()) };
        let (message, _claim) = *gathered;
        let mut body = Incoming { packets, agreement: self.agreement, progress: Progress::Unread };
        let answer = self.filter.judge(message, &mut body);
        match body.progress {
            Progress::Unread => self.stage = Stage::Answered(answer),
            Progress::Complete => self.answer(answer),
            Progress::Abandoned => {}
            Progress::Broken(error) => return Err(error),
        }
        Ok(())
    }

    /// The end of the header, a chunk or the end of a message whose body the filter did not read.
    fn content(&mut self, command: u8) -> io::Result<()> {
        let Stage::Answered(answer) = std::mem::replace(&mut self.stage, Stage::Idle) else {
            return Err(malformed("a packet is out of order"));
        };
        if !self.agreement.expects_answer_to(command) {
            self.stage = Stage::Answered(answer);
        } else if command == b'E' || !has_edits(&answer) {
            self.answer(answer);
        } else {
            let skip = command == b'B' && self.agreement.uses(negotiation::SKIP);
            packet::put(&mut self.out, if skip { b's' } else { b'c' }, &[]);
            self.stage = Stage::Answered(answer);
        }
        Ok(())
    }

    fn answer(&mut self, answer: Answer) {
        match answer {
            Answer::Discard => packet::put(&mut self.out, b'd', &[]),
            // The MTAs take the text for a printf format.
            Answer::Refuse(reply) => packet::put(&mut self.out, b'y', &[reply.replace('%', "%%").as_bytes(), b"\0"]),
            Answer::Accept(edits) => {
                edits.iter().for_each(|edit| self.edit(edit));
                packet::put(&mut self.out, b'a', &[]);
            }
        }
    }

    fn edit(&mut self, edit: &Edit) {
        let mut put = |action, command, parts: &[&[u8]]| {
            if self.agreement.allows(action) {
                packet::put(&mut self.out, command, parts);
            }
        };
        match edit {
            Edit::RemoveField(name, nth) => {
                put(negotiation::CHANGE_FIELD, b'm', &[&nth.to_be_bytes(), name.as_bytes(), b"\0\0"])
            }
            Edit::InsertField(name, value) => {
                let space: &[u8] = if self.agreement.uses(negotiation::LEADING_SPACE) { b" " } else { b"" };
                put(negotiation::ADD_FIELD, b'i', &[&[0; 4], name.as_bytes(), b"\0", space, value.as_bytes(), b"\0"])
            }
            Edit::Quarantine(reason) => put(negotiation::QUARANTINE, b'q', &[reason.as_bytes(), b"\0"]),
            Edit::RemoveRecipient(raw) => put(negotiation::REMOVE_RECIPIENT, b'-', &[raw, b"\0"]),
        }
    }
}

/// The ESMTP parameters that follow an address.
fn words(parameters: &[u8]) -> impl Iterator<Item = &[u8]> {
    parameters.split(|&byte| byte == 0)
}

fn has_edits(answer: &Answer) -> bool {
    matches!(answer, Answer::Accept(edits) if !edits.is_empty())
}

/// A host name, login or id, cut to a length that no real one passes.
fn name(bytes: &[u8]) -> String {
    text::decode(&bytes[..bytes.len().min(512)]).into_owned()
}

fn client(mut payload: Payload) -> io::Result<Client> {
    let host = name(payload.string()?);
    let mut client =
        Client { name: Some(host).filter(|host| host != "unknown" && !host.starts_with('[')), ..Client::default() };
    if matches!(payload.bytes()?, [b'4' | b'6']) {
        let _port = payload.bytes::<2>()?;
        let address = name(payload.string()?).to_ascii_lowercase();
        let bare = address.trim_start_matches("ipv6:").split('%').next().unwrap_or_default();
        client.address = bare.parse().ok().map(|address: std::net::IpAddr| address.to_canonical());
    }
    Ok(client)
}
