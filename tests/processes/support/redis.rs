//! A Redis client that shows replies as they are on the wire.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use super::TIMEOUT;

pub struct Redis(pub BufReader<TcpStream>);

pub fn encode(words: &[&str]) -> String {
    words.iter().fold(format!("*{}\r\n", words.len()), |text, word| {
        format!("{text}${}\r\n{word}\r\n", word.len())
    })
}

impl Redis {
    pub fn connect(port: u16) -> Redis {
        Redis::at("127.0.0.1", port)
    }

    pub fn at(host: &str, port: u16) -> Redis {
        let socket = TcpStream::connect((host, port)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.set_nodelay(true).unwrap();
        Redis(BufReader::new(socket))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// Runs the words of `line`.
    pub fn run(&mut self, line: &str) -> String {
        self.call(&line.split(' ').collect::<Vec<_>>())
    }

    pub fn call(&mut self, words: &[&str]) -> String {
        self.try_call(words).expect("a reply")
    }

    pub fn try_call(&mut self, words: &[&str]) -> Option<String> {
        self.0.get_mut().write_all(encode(words).as_bytes()).ok()?;
        self.reply()
    }

    /// The next reply; `None` if the connection is closed. A bulk string is its bare text, an
    /// aggregate is `*[a b]`, and all else is its line, such as `+OK`, `:1` or `$-1`.
    pub fn reply(&mut self) -> Option<String> {
        let mut line = String::new();
        self.0.read_line(&mut line).ok()?;
        let line = line.strip_suffix("\r\n")?;
        match (line.split_at(1), line[1..].parse::<usize>()) {
            (("$" | "=", _), Ok(length)) => {
                let mut bytes = vec![0; length + 2];
                self.0.read_exact(&mut bytes).ok()?;
                Some(String::from_utf8_lossy(&bytes[..length]).into())
            }
            ((marker @ ("*" | "~" | "%" | ">"), _), Ok(count)) => {
                let count = if marker == "%" { 2 * count } else { count };
                let items: Option<Vec<_>> = (0..count).map(|_| self.reply()).collect();
                Some(format!("{marker}[{}]", items?.join(" ")))
            }
            _ => Some(line.into()),
        }
    }

    /// Runs lines of `COMMAND => REPLY`. A reply that ends in `...` need only begin so.
    #[track_caller]
    pub fn expect(&mut self, script: &str) {
        for line in script.lines().map(str::trim).filter(|line| !line.is_empty()) {
            let (command, expected) = line.split_once(" => ").unwrap();
            let reply = self.run(command.trim());
            let matches = expected
                .strip_suffix("...")
                .map_or(reply == expected, |start| reply.starts_with(start));
            assert!(matches, "{line}, but the reply is {reply}");
        }
    }
}
