//! Everything that is made from one reading of the configuration. `check` makes it too, and so finds
//! all that `serve` would.

use std::path::PathBuf;
use std::sync::Arc;

use super::tls::Certificates;
use crate::admin;
use crate::config::{Config, Listener, Located, Mode, Problems, Report, YamlFile};
use crate::gateway::{Services, Snapshot};
use crate::redis::Redis;

const SHORT_ADMIN_TOKEN: usize = 16;

pub struct Setup {
    pub file: YamlFile,
    pub config: Arc<Config>,
    pub snapshot: Arc<Snapshot>,
    pub warnings: Report,
    /// For each listener.
    pub(super) certificates: Vec<Option<Arc<Certificates>>>,
    /// The other files that the configuration names.
    pub(super) files: Vec<PathBuf>,
}

impl Setup {
    /// Binds no port and uses no network.
    pub fn load(file: YamlFile, services: Services, previous: Option<&Self>) -> Result<Self, Report> {
        let mut problems = Problems::default();
        let (config, files): (Config, _) = file.parse_and_warn(&mut problems)?;
        let snapshot =
            Snapshot::compile(&config, file.directory(), services, previous.map(|old| &*old.snapshot), &mut problems);
        let load = |listener: &Located<Listener>| {
            listener.tls.as_ref().map(|pairs| Arc::new(Certificates::load(pairs, &mut problems)))
        };
        let certificates = config.listen.iter().map(load).collect();
        check_listeners(&config, &mut problems);
        if let Some(redis) = &config.redis {
            problems.take(redis.place, Redis::new(redis));
        }
        let has_errors = problems.has_errors();
        let report = file.report(problems);
        if has_errors {
            return Err(report);
        }
        Ok(Self { file, config: Arc::new(config), snapshot: Arc::new(snapshot), warnings: report, certificates, files })
    }

    pub(super) fn workers(&self) -> usize {
        let cores = || std::thread::available_parallelism().map_or(1, usize::from);
        self.config.workers.as_ref().map_or_else(cores, |workers| workers.get().into())
    }

    pub(super) fn admin_view(&self) -> admin::View {
        let token = self.config.admin.as_ref().and_then(|admin| admin.token.as_ref());
        let proxy_protocol = self.config.admin.as_ref().is_some_and(|admin| admin.proxy_protocol);
        admin::View { snapshot: self.snapshot.clone(), token: token.map(|token| token.value.clone()), proxy_protocol }
    }
}

pub fn data_dir(config: &Config, file: &YamlFile) -> PathBuf {
    config.data_directory(file.directory())
}

fn check_listeners(config: &Config, problems: &mut Problems) {
    if config.listen.is_empty() {
        problems.error(Default::default(), "`listen` needs at least one address");
    }
    for listener in config.listen.iter() {
        let mistake = if listener.redirect_https && (listener.tls.is_some() || listener.mode == Mode::ForwardAuth) {
            "`redirect_https` belongs on a plain listener in proxy mode"
        } else if listener.proxy_protocol && config.trusted_proxies.is_empty() {
            "`proxy_protocol` is taken only from `trusted_proxies`, and there are none"
        } else if listener.mode == Mode::ForwardAuth && config.trusted_proxies.is_empty() {
            "a forward-auth listener answers only `trusted_proxies`, and there are none"
        } else if listener.request_from.is_some() && listener.mode != Mode::ForwardAuth {
            "`request_from` belongs on a listener with `mode: forward-auth`"
        } else {
            continue;
        };
        problems.error(listener.place, mistake);
    }

    if let Some(admin) = config.admin.as_ref().filter(|admin| admin.proxy_protocol && config.trusted_proxies.is_empty())
    {
        problems.error(admin.listen.place, "`proxy_protocol` is taken only from `trusted_proxies`, and there are none");
    }

    let admin = config.admin.iter().map(|admin| (admin.listen.place, admin.listen.0));
    let addresses: Vec<_> =
        config.listen.iter().map(|listener| (listener.place, listener.address.0)).chain(admin).collect();
    for (index, (place, address)) in addresses.iter().enumerate() {
        let overlaps = |(_, other): &(_, std::net::SocketAddr)| {
            let covers =
                other.is_ipv4() == address.is_ipv4() && (other.ip().is_unspecified() || address.ip().is_unspecified());
            other.port() == address.port() && address.port() != 0 && (covers || other.ip() == address.ip())
        };
        if addresses[..index].iter().any(overlaps) {
            problems.error(*place, format!("another listener already takes port {}", address.port()));
        }
    }
    let token =
        config.admin.iter().flat_map(|admin| &admin.token).find(|token| token.expose().len() < SHORT_ADMIN_TOKEN);
    if let Some(token) = token {
        problems.warn(token.place, format!("an admin token under {SHORT_ADMIN_TOKEN} bytes can be guessed"));
    }
}
