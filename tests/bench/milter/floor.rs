//! The floor: a milter that reads the header and accepts, on threads that wait in accept(2) to be used again.
//! It negotiates the same events and macros as the product does without `auth`.

use std::io::{self, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

pub fn serve(port: u16, threads: usize) -> ! {
    let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
    socket2::SockRef::from(&listener).set_tcp_nodelay(true).unwrap();
    let work = || listener.incoming().for_each(|stream| drop(converse(&stream.unwrap())));
    std::thread::scope(|scope| (0..threads).for_each(|_| drop(scope.spawn(work))));
    unreachable!()
}

fn converse(mut stream: &TcpStream) -> io::Result<()> {
    let (mut reader, mut packet, mut answered) = (BufReader::new(stream), Vec::new(), true);
    loop {
        if !answered && reader.buffer().is_empty() {
            socket2::SockRef::from(stream).set_tcp_quickack(true)?;
        }
        let mut length = [0; 4];
        reader.read_exact(&mut length)?;
        packet.resize(u32::from_be_bytes(length) as usize, 0);
        reader.read_exact(&mut packet)?;
        answered = matches!(packet[0], b'O' | b'N');
        match packet[0] {
            b'O' => {
                let options = [6u32, 0x100, 0x11_f580].map(u32::to_be_bytes).concat();
                let macros = ["j", "{none}", "i {auth_authen} {mail_addr}", "{rcpt_addr}", "i", "{none}", "{none}"];
                let lists = macros
                    .iter()
                    .zip(0u32..)
                    .flat_map(|(names, stage)| [&stage.to_be_bytes(), names.as_bytes(), b"\0"].concat());
                let answer: Vec<u8> = [b'O'].into_iter().chain(options).chain(lists).collect();
                stream.write_all(&[&(answer.len() as u32).to_be_bytes()[..], &answer].concat())?;
            }
            b'N' => stream.write_all(b"\0\0\0\x01a")?,
            b'Q' => return Ok(()),
            _ => {}
        }
    }
}
