//! A milter that stands for a virus scanner. It refuses the recipient `refused@`, and bodies with `VIRUS`.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

/// Returns its socket, as Postfix names one.
pub fn start() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = format!("inet:{}", listener.local_addr().unwrap());
    std::thread::spawn(move || listener.incoming().flatten().for_each(|mta| drop(std::thread::spawn(|| serve(mta)))));
    socket
}

fn serve(mut mta: TcpStream) -> io::Result<()> {
    loop {
        let mut length = [0; 4];
        mta.read_exact(&mut length)?;
        let mut packet = vec![0; u32::from_be_bytes(length) as usize];
        mta.read_exact(&mut packet)?;
        let has = |text| String::from_utf8_lossy(&packet).contains(text);
        let reply: &[u8] = match packet[0] {
            b'O' => b"O\0\0\0\x06\0\0\0\0\0\0\0\0",
            b'D' | b'A' | b'Q' | b'K' => continue,
            b'R' if has("refused@") => b"r",
            b'B' if has("VIRUS") => b"r",
            _ => b"c",
        };
        mta.write_all(&[&(reply.len() as u32).to_be_bytes(), reply].concat())?;
    }
}
