//! Listeners, TLS, workers, reload and drain.
//!
//! Each worker is a thread with a single-threaded runtime, and keeps a connection for its whole life.
//! Everything else (accepting, reloading, the admin listener, key refresh) runs on the control runtime.

mod accept;
mod activity;
mod connection;
mod connection_table;
mod http1;
mod http2;
mod http2_stream;
mod reload;
mod session;
mod setup;
mod socket;
mod source;
mod tls;
mod worker;

use std::net::SocketAddr;
use std::sync::Arc;

use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::signal::unix::{self, SignalKind};
use tokio::sync::watch;

use accept::Listener;
use reload::Reloader;
pub use setup::{Setup, data_dir};
pub use source::ConfigSource;
use source::ConfigWatcher;
use worker::Workers;

use crate::admin::Admin;
use crate::auth::session::SessionServices;
use crate::config::{Config, Report, YamlFile};
use crate::gateway::Services;
use crate::observe::{access, log};
use crate::redis::Redis;
use crate::revocation::Revocations;
use crate::throttle::Budgets;

/// Serves until SIGTERM or SIGINT. `on_ready` gets the listeners' addresses once requests are taken.
pub async fn run(source: ConfigSource, on_ready: impl FnOnce(&Setup, &[SocketAddr])) -> Result<(), Report> {
    // Signals come first, so that none ends the process by its default action.
    let listen = |kind| unix::signal(kind).map_err(|error| Report::sentence(format!("cannot handle signals: {error}")));
    let (mut terminate, mut interrupt) = (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    let hang_up = listen(SignalKind::hangup())?;
    // With this one handled, a file size limit fails a write and not the process.
    let _file_too_large = listen(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;

    let mut watcher = ConfigWatcher::new(source);
    let checked = Setup::load(watcher.open()?, Services::offline(), None)?;
    log::start(checked.config.log.format);
    let outcome = async {
        let listeners = accept::bind_all(&checked)?;
        let admin_socket = checked.config.admin.as_ref().map(|admin| accept::bind(admin.listen.0)).transpose()?;
        let services = open_services(&checked.config, &checked.file).await.map_err(Report::sentence)?;
        let setup = Setup::load(checked.file.clone(), services, None)?;
        drop(checked);
        setup.warnings.lines().for_each(|warning| tracing::warn!("{warning}"));

        let (publish, setups) = watch::channel(Arc::new(setup));
        let setup = setups.borrow().clone();
        let background = setup.snapshot.start();
        let workers = Workers::start(setup.workers(), raise_file_limit(), &setups).map_err(Report::sentence)?;
        let admin = Admin::new(setup.admin_view());
        // The listeners already queue connections.
        admin.set_ready(true);
        if let Some((socket, address)) = admin_socket {
            tracing::info!("admin listener on http://{address}");
            tokio::spawn(admin.clone().serve(socket));
        }
        let addresses: Vec<_> = listeners.iter().map(|listener| listener.address).collect();
        let configs = listeners.iter().map(Listener::config).collect();
        watcher.follow(&setup.files);
        tokio::spawn(
            Reloader { watcher, publish, background, listeners: configs, admin: admin.clone() }.follow(hang_up),
        );
        listeners.iter().for_each(|listener| tracing::info!("listening on {listener}"));
        on_ready(&setup, &addresses);
        drop(setup);

        let stop = async {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            admin.set_ready(false);
        };
        accept::until(stop, listeners, &workers).await;
        let limit = setups.borrow().config.limits.drain_timeout;
        tracing::info!("draining for at most {limit}");
        tokio::select! {
            () = workers.drain(limit.0) => {}
            _ = interrupt.recv() => tracing::warn!("interrupted while draining"),
        }
        Ok(())
    };
    let outcome = outcome.await;
    access::flush();
    log::flush();
    outcome
}

async fn open_services(config: &Config, file: &YamlFile) -> Result<Services, String> {
    let redis = config.redis.as_ref().map(|settings| Redis::new(settings)).transpose()?;
    let revocations = Revocations::open(&data_dir(config, file), redis.clone()).await?;
    let sessions = SessionServices::new(data_dir(config, file), redis.clone());
    let budgets = Budgets::new(redis);
    budgets.start();
    Ok(Services::new(revocations, budgets, Some(sessions)))
}

/// Raises the soft limit on open files to the hard one, and returns it.
fn raise_file_limit() -> u64 {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // Where that is refused, the soft limit stands.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
