//! Connections to apps that belong to one client connection, and close with it.
//!
//! NTLM and Negotiate sign in a connection, not a request. In the shared pool, that login would pass to the next client.

use std::cell::RefCell;
use std::net::IpAddr;
use std::sync::Arc;

use super::connection::Connection;
use super::server::Server;

/// An HTTP/2 client or a load balancer may sign in several.
const MAX_PINNED: usize = 16;

/// Each with its client's address, since a load balancer sends many clients' requests over one connection.
#[derive(Default)]
pub struct PinnedConnections(RefCell<Vec<(IpAddr, Box<Connection>)>>);

impl PinnedConnections {
    /// The client's latest connection to one of `servers`, if it `fits` the request.
    pub(super) fn take<'s>(
        &self,
        client_ip: IpAddr,
        servers: &'s [Arc<Server>],
        fits: impl Fn(&Connection) -> bool,
    ) -> Option<(&'s Arc<Server>, Box<Connection>)> {
        let mut pinned = self.0.borrow_mut();
        pinned.retain(|(_, connection)| connection.is_open(true));
        let (index, server) = pinned.iter().enumerate().rev().find_map(|(index, (owner, connection))| {
            let server = servers.iter().find(|server| server.id == connection.server)?;
            (*owner == client_ip && fits(connection)).then_some((index, server))
        })?;
        Some((server, pinned.remove(index).1))
    }

    pub(super) fn put(&self, client_ip: IpAddr, connection: Box<Connection>) {
        let mut pinned = self.0.borrow_mut();
        if pinned.len() == MAX_PINNED {
            pinned.remove(0);
        }
        pinned.push((client_ip, connection));
    }
}
