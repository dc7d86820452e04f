//! The PROXY protocol, versions 1 and 2, by which a load balancer names the client of a TCP connection.

use std::io::{self, ErrorKind};
use std::net::IpAddr;

use ipnet::IpNet;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::rate_limited_log::RateLimitedLog;
use super::rewind::Rewind;

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V2_SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";
const V1_MAX_LENGTH: usize = 107;

/// Reads the header, and returns the client's address. There is no way to answer a bad header, so it is logged.
pub async fn accept(stream: &mut (impl AsyncRead + Unpin), peer: IpAddr, trusted: &[IpNet]) -> io::Result<IpAddr> {
    static UNTRUSTED: RateLimitedLog = RateLimitedLog::new();
    static MALFORMED: RateLimitedLog = RateLimitedLog::new();
    if !trusted.iter().any(|network| network.contains(&peer.to_canonical())) {
        UNTRUSTED
            .warn(format_args!("{peer} is not in `trusted_proxies`, so a `proxy_protocol` listener turned it away"));
        return Err(ErrorKind::PermissionDenied.into());
    }
    let source = read_source(stream).await.inspect_err(|error| {
        if error.kind() == ErrorKind::InvalidData {
            MALFORMED.warn(format_args!("{peer} sent no valid PROXY header to a `proxy_protocol` listener"));
        }
    });
    Ok(source?.unwrap_or(peer))
}

/// Reads past the header, if the stream begins with one and not with an HTTP request.
pub async fn skip_if_present<S: AsyncRead + Unpin>(
    mut stream: S,
    peer: IpAddr,
    trusted: &[IpNet],
) -> io::Result<Rewind<S>> {
    let mut start = [0; 12];
    stream.read_exact(&mut start).await?;
    let mut stream = Rewind::new(start.to_vec().into(), stream);
    if start == *V2_SIGNATURE || start.starts_with(V1_SIGNATURE) {
        accept(&mut stream, peer, trusted).await?;
    }
    Ok(stream)
}

/// Reads the header and not a byte more. `None` when it names no client, as in a health check.
async fn read_source(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<IpAddr>> {
    let mut start = [0; 12];
    stream.read_exact(&mut start).await?;
    let source = if start == *V2_SIGNATURE {
        let (command, family) = (stream.read_u8().await?, stream.read_u8().await?);
        let mut addresses = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut addresses).await?;
        parse_v2(command, family, &addresses)
    } else if start.starts_with(V1_SIGNATURE) {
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
