//! Replaces the configuration in force, without dropping a request or resetting a count.

use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::Signal;
use tokio::sync::watch;
use tokio::task::{JoinSet, block_in_place};
use tokio::time::sleep;

use super::connection::ListenerConfig;
use super::setup::Setup;
use super::source::ConfigWatcher;
use crate::admin::Admin;
use crate::config::{self, Config, Report, YamlFile};
use crate::observe::{health, metrics};

const RETRY: Duration = Duration::from_secs(2);

pub struct Reloader {
    pub watcher: ConfigWatcher,
    pub publish: watch::Sender<Arc<Setup>>,
    /// The work of the snapshot in force, which stops when it is replaced.
    pub background: JoinSet<()>,
    pub listeners: Vec<Arc<ListenerConfig>>,
    pub admin: Arc<Admin>,
}

impl Reloader {
    pub async fn follow(mut self, mut hang_up: Signal) {
        let count = |result| metrics::counter("reloads", "Reloads of the configuration", &[("result", result)]);
        let (applied, refused, health) = (count("applied"), count("refused"), health::Signal::new("configuration"));
        let started_with = self.publish.borrow().config.clone();
        let mut last_refused = None;
        loop {
            let in_force = self.publish.borrow().clone();
            self.watcher.follow(&in_force.files);
            let retried = tokio::select! {
                _ = hang_up.recv() => None,
                () = self.watcher.changed() => None,
                // It may name a file that had not been written yet.
                () = sleep(RETRY), if last_refused.is_some() => last_refused.clone(),
            };
            let is_retry = retried.is_some();
            let file = retried.map_or_else(|| self.watcher.open(), Ok);
            last_refused = file.as_ref().ok().cloned();
            match file.and_then(|file| self.apply(file, &in_force)) {
                Ok(setup) => {
                    last_refused = None;
                    setup.warnings.lines().for_each(|warning| tracing::warn!("{warning}"));
                    for key in needing_restart(&started_with, &setup.config) {
                        tracing::warn!("`{key}` has changed, and takes effect only after a restart");
                    }
                    applied.inc();
                    health.recover();
                    tracing::info!("configuration reloaded");
                }
                Err(_) if is_retry => {}
                Err(report) => {
                    // A mistake in the file must not hold up a renewed certificate.
                    let _ = self.apply(in_force.file.clone(), &in_force);
                    refused.inc();
                    health.degrade("the file on disk was refused, and is not the one in force");
                    report
                        .lines()
                        .for_each(|line| tracing::error!("reload refused, the running configuration stays: {line}"));
                }
            }
        }
    }

    fn apply(&mut self, file: YamlFile, in_force: &Setup) -> Result<Arc<Setup>, Report> {
        let setup = Arc::new(block_in_place(|| Setup::load(file, in_force.snapshot.services.clone(), Some(in_force)))?);
        // Each listener is taken once, since several may ask for port 0.
        let mut listeners: Vec<_> = setup.config.listen.iter().zip(&setup.certificates).collect();
        for config in &self.listeners {
            let index = listeners.iter().position(|(listener, _)| listener.address.0 == config.configured);
            let renewed = index.and_then(|index| listeners.remove(index).1.clone());
            config.tls.iter().zip(renewed).for_each(|(tls, certificates)| tls.renew(certificates));
        }
        self.background = setup.snapshot.start();
        self.admin.show(setup.admin_view());
        self.publish.send_replace(setup.clone());
        Ok(setup)
    }
}

fn needing_restart(old: &Config, new: &Config) -> impl Iterator<Item = &'static str> {
    let sockets = |config: &Config| -> Vec<_> {
        let socket = |listener: &config::Listener| {
            let role = (listener.mode, listener.request_from, listener.redirect_https);
            (listener.address, listener.tls.is_some(), listener.proxy_protocol, role)
        };
        config.listen.iter().map(|listener| socket(listener)).collect()
    };
    let admin = |config: &Config| config.admin.as_ref().map(|admin| admin.listen.value);
    let changes = [
        ("listen", sockets(old) != sockets(new)),
        ("workers", old.workers != new.workers),
        ("data_dir", old.data_dir != new.data_dir),
        ("redis", old.redis != new.redis),
        ("admin.listen", admin(old) != admin(new)),
        ("log.format", old.log.format != new.log.format),
    ];
    changes.into_iter().filter_map(|(key, has_changed)| has_changed.then_some(key))
}
