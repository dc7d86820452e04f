//! The app's users, read from its database and held in memory.
//!
//! A user is read on first sight (`lookups`), kept as a record (`records`) and read again in the background for as
//! long as requests use it (`refresh`). Both kinds of reading are paced by the clock, so no amount of requests can
//! raise the number of queries past a fixed rate.

mod blacklist;
mod lookups;
pub mod password;
mod records;
mod refresh;
mod settings;
mod sql;
mod store;
mod user;

use std::net::IpAddr;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use tokio::task::JoinSet;

pub use blacklist::BlacklistCheck;
pub use records::UserHandle;
pub use settings::Needs;
pub use sql::IdType;
pub use user::User;

use crate::clock;
use crate::config::{self, Located, Problems};
use crate::identity::Claims;
use crate::observe::supervisor::supervise;
use crate::refusal::Refusal;
use lookups::{Freshness, Queue};
use records::Found;
use settings::Settings;
use store::Store;

/// What a user is looked up by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum By {
    Id,
    Username,
    /// Any of the `login_by` columns.
    Login,
    ApiKey,
}

impl By {
    const ALL: [Self; 4] = [Self::Id, Self::Username, Self::Login, Self::ApiKey];
}

/// One issuer's users. A value that fits several of them finds none.
pub struct Directory {
    store: Arc<Store>,
    running: OnceLock<Running>,
}

/// What [`Directory::resolve`] found.
pub enum Resolved {
    /// `namesake` is another user, whose login name is the same text.
    Id {
        user: Arc<User>,
        namesake: Option<Arc<User>>,
    },
    Name(Arc<User>),
    /// It is one user's username, and another's login name.
    Ambiguous,
    Nobody,
}

struct Running {
    /// One for each way of looking up, so that a flood of invented keys delays nothing else.
    queues: [Queue; 4],
    _tasks: JoinSet<()>,
}

impl Directory {
    /// Touches no database. Gives back `previous`, with the users it knows, when no setting has changed.
    /// Its users are also kept when only fewer claims are used.
    pub fn new(
        issuer: &str,
        config: &Located<config::users::Users>,
        needs: Needs,
        base: &Path,
        previous: Option<&Arc<Self>>,
        problems: &mut Problems,
    ) -> Option<Arc<Self>> {
        let settings = Settings::new(config, needs, base, problems)?;
        if let Some(previous) = previous.filter(|previous| previous.store.settings == settings) {
            return Some(previous.clone());
        }
        let mut store = problems.take(config.database.place, Store::new(issuer, settings))?;
        if let Some(previous) = previous.map(|it| &it.store).filter(|it| it.settings.has_users_of(&store.settings)) {
            match store.settings.claim_added_to(&previous.settings) {
                None => store.inherit(previous),
                // Without the claim, the users in memory would be judged by their tokens' own value.
                Some(claim) if previous.is_serving_through_outage() => {
                    let message = format!(
                        "the claim `{claim}` cannot be read while the user database is down; this file is applied \
                         when it is back"
                    );
                    problems.error(config.place, message);
                }
                Some(_) => {}
            }
        }
        Some(Arc::new(Self { store: Arc::new(store), running: OnceLock::new() }))
    }

    /// Begins to read, on the current runtime. Calling it again does nothing.
    pub fn start(&self) {
        self.running.get_or_init(|| {
            let mut tasks = JoinSet::new();
            let store = self.store.clone();
            store.health.load();
            tasks.spawn(supervise(format!("user refresh of issuer {}", store.issuer), move || {
                refresh::run(store.clone())
            }));
            let queues = By::ALL.map(|by| Queue::start(self.store.clone(), by, &mut tasks));
            Running { queues, _tasks: tasks }
        });
    }

    /// The user, from memory when it is there, with a handle that tells when it has changed.
    ///
    /// The cached user may be older than the `credential` (after a new password, say). So the first time that
    /// `judge` refuses a credential, the user is read again.
    pub async fn find_and_check(
        &self,
        by: By,
        value: &str,
        credential: &[u8],
        judge: impl Fn(&User) -> Result<(), Refusal>,
    ) -> Result<Option<UserHandle>, Refusal> {
        let Some(handle) = self.find(by, value, Freshness::Current).await? else { return Ok(None) };
        let Err(refusal) = judge(handle.user()) else { return Ok(Some(handle)) };
        if self.store.records.was_reread(credential) {
            return Err(refusal);
        }
        let found = self.find(by, value, Freshness::Fresh).await.or(Err(refusal))?;
        self.store.records.note_reread(credential);
        found.map(|handle| judge(handle.user()).map(|()| handle)).transpose()
    }

    /// The user as the database has it now.
    pub async fn read(&self, by: By, value: &str) -> Result<Option<Arc<User>>, Refusal> {
        Ok(self.find(by, value, Freshness::Fresh).await?.map(|handle| handle.user().clone()))
    }

    /// The user from memory when it is there, active or not.
    pub async fn get(&self, by: By, value: &str) -> Result<Option<UserHandle>, Refusal> {
        self.find(by, value, Freshness::Current).await
    }

    /// The user if it is in memory, however old. For the log only.
    pub fn peek(&self, by: By, value: &str) -> Option<Arc<User>> {
        self.store.records.peek(by, &self.canonical(by, value)?)
    }

    /// The user whom an operator means by `text`: an id in any spelling, or else a login name.
    pub async fn resolve(&self, text: &str) -> Result<Resolved, Refusal> {
        let (by_id, by_login, by_username) =
            tokio::try_join!(self.read(By::Id, text), self.read(By::Login, text), self.read(By::Username, text))?;
        let settings = &self.store.settings;
        let logs_in_by_username =
            settings.columns.username.as_ref().is_some_and(|name| settings.login_by.contains(name));
        Ok(match (by_id, by_username, by_login) {
            (Some(user), a, b) => {
                Resolved::Id { namesake: a.into_iter().chain(b).find(|other| other.id != user.id), user }
            }
            (None, Some(a), Some(b)) if a.id != b.id => Resolved::Ambiguous,
            // A login name that fits two rows finds neither.
            (None, Some(_), None) if logs_in_by_username => Resolved::Ambiguous,
            (None, a, b) => a.or(b).map_or(Resolved::Nobody, Resolved::Name),
        })
    }

    /// The user with this `name` and `password`, active or not. Wrong guesses are throttled.
    pub async fn log_in(&self, client: IpAddr, name: &str, password: &str) -> Result<Option<Arc<User>>, Refusal> {
        let attempt = self.store.guard.admit(client, name).await?;
        let user = self.read(By::Login, name).await?;
        let is_right = attempt.verify(password, user.as_ref().and_then(|user| user.password())).await?;
        Ok(user.filter(|_| is_right))
    }

    /// Known once any look-up has succeeded.
    pub fn id_type(&self) -> Option<IdType> {
        self.store.known_schema().map(|schema| schema.id_type())
    }

    /// The one spelling of `value` that the gateway uses. None if it can be nobody's, or the table is not known yet.
    pub fn canonical(&self, by: By, value: &str) -> Option<Box<str>> {
        self.store.known_schema()?.canonical(by, value)
    }

    /// None if the blacklist does not apply to the token. Ask after a look-up, which waits for the list.
    pub fn blacklist_check_for(&self, token: &[u8], claims: &Claims) -> Option<BlacklistCheck> {
        self.store.blacklist.as_ref()?.blacklist_check_for(token, claims)
    }

    /// Fails while the blacklist in memory cannot be relied on.
    pub async fn await_blacklist(&self) -> Result<(), Refusal> {
        self.running()?;
        self.store.check_recent().await
    }

    pub fn guard(&self) -> &password::PasswordGuard {
        &self.store.guard
    }

    fn running(&self) -> Result<&Running, Refusal> {
        self.running.get().ok_or(Refusal::Unavailable("the user database is not read offline".into()))
    }

    async fn find(&self, by: By, value: &str, freshness: Freshness) -> Result<Option<UserHandle>, Refusal> {
        let running = self.running()?;
        let Some(value) = self.store.schema().await?.canonical(by, value) else {
            return Ok(None);
        };
        let remembered = || match freshness {
            Freshness::Current => self.store.records.current(by, &value, clock::uptime()),
            Freshness::Fresh => None,
        };
        let known = match remembered() {
            Some(known) => known,
            // The failure may be the start of an outage, in which older records count again.
            None => {
                running.queues[by as usize].ask(&value, freshness).await.or_else(|error| remembered().ok_or(error))?
            }
        };
        Ok(match known {
            Found::User(handle) => Some(handle),
            Found::Nobody => None,
        })
    }
}
