use std::io::{self, Read, Write};

use super::packet::put;
use super::*;
use crate::base::sync::Mutex;
use crate::base::testing::Rng;

/// Gives its input in pieces of random size.
struct Script<'a>(&'a [u8], Rng, &'a mut Vec<u8>);

impl Read for Script<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let longest = self.1.pick(&[3, 50, 100_000]);
        let length = buffer.len().min(1 + self.1.below(longest));
        self.0.read(&mut buffer[..length])
    }
}

impl Write for Script<'_> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.2.write(buffer)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Transport for Script<'_> {}

/// Does as the sender's name says, and notes each message that it reads to the end.
struct Recorder<'a>(&'a Mutex<Vec<String>>);

impl Filter for Recorder<'_> {
    fn judge(&self, message: Message, body: &mut dyn Body) -> Answer {
        match message.envelope.sender.as_str() {
            "accept" => Answer::Accept(Vec::new()),
            "refuse" => Answer::Refuse("550 5.7.1 100%".into()),
            "edit" => Answer::Accept(vec![Edit::RemoveRecipient(b"<A>".into())]),
            _ => {
                let mut copy = [message.envelope.queue_id.as_bytes(), message.headers.as_bytes()].concat();
                let read = body.stream(&mut |chunk| {
                    copy.extend(chunk);
                    true
                });
                self.0.lock().extend(read.ok().map(|()| String::from_utf8_lossy(&copy).into()));
                Answer::Discard
            }
        }
    }
}

fn run(input: &[u8], seed: u64) -> (io::Result<()>, Vec<u8>, Vec<String>) {
    let (seen, mut output) = (Mutex::default(), Vec::new());
    let bounds = Bounds { recipients: 9, header_bytes: 9999, buffered_bytes: usize::MAX };
    let result = serve(Script(input, Rng::new(seed), &mut output), &Recorder(&seen), bounds);
    (result, output, seen.lock().clone())
}

fn offer(version: u32, protocol: u32) -> Vec<u8> {
    let mut out = Vec::new();
    put(&mut out, b'O', &[&[version, 0x1ff, protocol].map(u32::to_be_bytes).concat()]);
    out
}

#[test]
fn any_dialogue_gets_exactly_the_answers_owed() {
    let mut rng = Rng::new(8);
    for seed in 0..400 {
        let modern = rng.one_in(2);
        let mut input = if modern { offer(6, 0x1f_ffff) } else { offer(2 + rng.below(4) as u32, 0x7f) };
        let (mut owed, mut held) = (run(&input, seed).1, Vec::new());
        let mut step = |command, payload: &str, answers: &[(u8, &str)]| {
            put(&mut input, command, &[payload.as_bytes()]);
            answers.iter().for_each(|(answer, payload)| put(&mut owed, *answer, &[payload.as_bytes()]));
        };
        let carry_on: &[(u8, &str)] = if modern { &[] } else { &[(b'c', "")] };
        step(b'C', "[::1]\x006\0\0IPv6:::1\0", carry_on);
        for number in 0..rng.below(5) {
            let sender = rng.pick(&["accept", "refuse", "edit", "hold", "abandon"]);
            let queue_id = if rng.one_in(2) { format!("Q{number}") } else { String::new() };
            step(b'D', &format!("M{{i}}\0{queue_id}\0"), &[]);
            step(b'M', &format!("<{sender}>\0SIZE=1\0"), carry_on);
            step(b'R', "<A>\0", carry_on);
            step(b'L', if modern { "X\0 a\n\tb\0" } else { "X\0a\n\tb\0" }, carry_on);
            let body = "b".repeat(rng.pick(&[0, 10, 65_535]));
            match sender {
                "accept" => step(b'N', "", &[(b'a', "")]),
                "refuse" => step(b'N', "", &[(b'y', "550 5.7.1 100%%\0")]),
                _ => {
                    step(b'N', "", &[(b'c', "")]);
                    step(b'B', &body, &[(if modern && sender == "edit" { b's' } else { b'c' }, "")]);
                }
            }
            if sender == "edit" {
                step(b'E', "", &[(b'-', "<A>\0"), (b'a', "")]);
            } else if sender == "hold" {
                step(b'E', "end", &[(b'd', "")]);
                held.push(format!("{queue_id}X: a\r\n\tb\r\n{body}end"));
            }
            if rng.one_in(2) {
                step(rng.pick(b"AK"), "", &[]);
            }
        }
        let (result, output, seen) = run(&input, seed);
        result.unwrap();
        assert_eq!((output, seen), (owed, held));
    }
}

#[test]
fn malformed_packets_end_the_connection() {
    for (packet, cause) in [
        (&b"\0\0\0\0"[..], "claims 0 bytes"),
        (b"\xff\xff\xff\xffL", "claims 4294967295 bytes"),
        (b"\0\0\0\x09M<a", "ended inside a packet"),
        (b"\0\0\0\x02Ma", "no NUL"),
        (b"\0\0\0\x01E", "out of order"),
        (b"\0\0\0\x01Z", "unexpected command 'Z'"),
    ] {
        let error = run(&[&offer(6, 0), packet].concat(), 0).0.unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
    assert!(run(&offer(1, 0), 0).0.is_err());
}

#[test]
fn the_answer_never_exceeds_the_offer() {
    assert_eq!(run(&offer(2, 0x7f), 0).1[4..], [b'O', 0, 0, 0, 2, 0, 0, 0, 0x39, 0, 0, 0, 0]);
    assert_eq!(run(&offer(9, !0), 0).1[4..17], [b'O', 0, 0, 0, 6, 0, 0, 1, 0x39, 0, 0x11, 0xf5, 0x80]);
}
