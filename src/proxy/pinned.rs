//! Connections to apps that belong to one client connection, and close with it.
//!
//! NTLM and Negotiate sign in a connection, not a request. In the shared pool, that login would pass to the next client.

use std::cell::{Cell, RefCell};
use std::net::IpAddr;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use super::connection::Connection;
use super::pool;
use super::server::Server;

/// An HTTP/2 client or a load balancer may sign in several.
const MAX_PINNED: usize = 16;
/// How long one may keep a new connection waiting, at an app that serves one at a time. Closing it costs a login.
const MAX_BLOCKING: Duration = Duration::from_secs(1);

thread_local! {
    /// This worker's client connections that have pinned one.
    static OWNERS: RefCell<Vec<Weak<PinnedConnections>>> = RefCell::default();
}

#[derive(Default)]
pub struct PinnedConnections {
    /// Each with its client's address, since a load balancer sends many clients' requests over one connection.
    idle: RefCell<Vec<(IpAddr, Box<Connection>)>>,
    is_in_owners: Cell<bool>,
}

impl PinnedConnections {
    /// The client's latest connection to one of `servers`, if it `fits` the request.
    pub(super) fn take<'s>(
        &self,
        client_ip: IpAddr,
        servers: &'s [Arc<Server>],
        fits: impl Fn(&Connection) -> bool,
    ) -> Option<(&'s Arc<Server>, Box<Connection>)> {
        let mut pinned = self.idle.borrow_mut();
        pinned.retain(|(_, connection)| connection.is_open(true));
        let (index, server) = pinned.iter().enumerate().rev().find_map(|(index, (owner, connection))| {
            let server = servers.iter().find(|server| server.id == connection.server)?;
            (*owner == client_ip && fits(connection)).then_some((index, server))
        })?;
        Some((server, pinned.remove(index).1))
    }

    pub(super) fn put(self: &Rc<Self>, client_ip: IpAddr, connection: Box<Connection>) {
        if pool::is_blocking(&connection, MAX_BLOCKING) {
            return;
        }
        if !self.is_in_owners.replace(true) {
            OWNERS.with_borrow_mut(|owners| owners.push(Rc::downgrade(self)));
        }
        let mut pinned = self.idle.borrow_mut();
        if pinned.len() == MAX_PINNED {
            pinned.remove(0);
        }
        pinned.push((client_ip, connection));
    }
}

/// Closes this worker's idle pinned connections that keep other clients from their app.
pub(super) fn close_blocking() {
    OWNERS.with_borrow_mut(|owners| {
        owners.retain(|owner| {
            let Some(owner) = owner.upgrade() else { return false };
            owner.idle.borrow_mut().retain(|(_, connection)| !pool::is_blocking(connection, MAX_BLOCKING));
            true
        });
    });
}
