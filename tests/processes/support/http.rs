//! Single exchanges of bytes, and HTTP on top of that.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::TIMEOUT;

/// Sends `request`, and returns all that comes back until the connection ends.
pub fn exchange(port: u16, request: impl AsRef<[u8]>) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(("127.0.0.1", port)).unwrap(), Vec::new());
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let _ = socket.write_all(request.as_ref());
    if let Err(error) = socket.read_to_end(&mut reply) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&reply).into()
}

/// The code and the body of the answer to `line`, such as `GET /`, from the node with this client port.
pub fn http(port: u16, line: &str, headers: &[&str]) -> (u16, String) {
    let mut headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    if !headers.contains("Host:") {
        headers += &format!("Host: 127.0.0.1:{}\r\n", port + 1000);
    }
    let reply =
        exchange(port + 1000, format!("{line} HTTP/1.1\r\n{headers}Connection: close\r\n\r\n"));
    (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.into())
}
