//! The PROXY protocol, versions 1 and 2, by which a load balancer names the client of a TCP connection.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use tokio::io::{AsyncRead, AsyncReadExt};

const V2_SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";
const V1_MAX_LENGTH: usize = 107;

/// Reads the header and not a byte more. `None` when it names no client, as in a health check.
pub async fn read_source(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<IpAddr>> {
    let mut start = [0; 12];
    stream.read_exact(&mut start).await?;
    let source = if start == *V2_SIGNATURE {
        let (command, family) = (stream.read_u8().await?, stream.read_u8().await?);
        let mut addresses = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut addresses).await?;
        parse_v2(command, family, &addresses)
    } else if start.starts_with(b"PROXY ") {
        let mut line = start.to_vec();
        while !line.ends_with(b"\r\n") && line.len() < V1_MAX_LENGTH {
            line.push(stream.read_u8().await?);
        }
        parse_v1(&line)
    } else {
        None
    };
    source.ok_or(ErrorKind::InvalidData.into())
}

fn parse_v1(line: &[u8]) -> Option<Option<IpAddr>> {
    match str::from_utf8(line).ok()?.strip_suffix("\r\n")?.split(' ').collect::<Vec<_>>()[..] {
        [_, "TCP4" | "TCP6", source, _, _, _] => source.parse().ok().map(Some),
        [_, "UNKNOWN", ..] => Some(None),
        _ => None,
    }
}

fn parse_v2(command: u8, family: u8, addresses: &[u8]) -> Option<Option<IpAddr>> {
    const LOCAL: u8 = 0x20;
    const PROXY: u8 = 0x21;
    match (command, family >> 4) {
        (PROXY, 1) => addresses.first_chunk::<4>().map(|octets| Some((*octets).into())),
        (PROXY, 2) => addresses.first_chunk::<16>().map(|octets| Some((*octets).into())),
        (PROXY | LOCAL, _) => Some(None),
        _ => None,
    }
}
