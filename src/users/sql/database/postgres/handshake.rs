//! Gives tokio-postgres our TLS.

use std::io;

use futures_util::future::BoxFuture;
use tokio_postgres::tls::{ChannelBinding, TlsConnect, TlsStream};

use crate::net::stream::Stream;
use crate::users::sql::database::endpoint::Endpoint;
use crate::users::sql::database::tls::Tls;
use crate::users::sql::database::verifier::end_point_hash;

pub struct Handshake<'a> {
    pub tls: &'a Tls,
    pub endpoint: &'a Endpoint,
}

impl<'a> TlsConnect<Stream> for Handshake<'a> {
    type Stream = Stream;
    type Error = io::Error;
    type Future = BoxFuture<'a, io::Result<Stream>>;

    fn connect(self, stream: Stream) -> Self::Future {
        Box::pin(self.tls.handshake(self.endpoint, stream))
    }
}

impl TlsStream for Stream {
    fn channel_binding(&self) -> ChannelBinding {
        let Self::Tls(stream) = self else { return ChannelBinding::none() };
        let hash = stream.get_ref().1.peer_certificates().and_then(|chain| end_point_hash(chain.first()?));
        hash.map_or_else(ChannelBinding::none, ChannelBinding::tls_server_end_point)
    }
}
