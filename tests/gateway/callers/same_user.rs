//! Over random user tables: whoever logs in is who the app is told, and disabling them stops them and nobody else.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::*;
use crate::edge::scripted::{assert_mirrors, mirror};
use crate::token_endpoints::site::{ALL, ITSDANGEROUS, Library, PASSWORD, hash};

const USERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq)]
enum IdType {
    Integer,
    Uuid,
    Text,
}

#[derive(Clone, Debug)]
struct Table {
    id_type: IdType,
    /// `columns.id` is a column in which each user has the next user's primary key.
    has_other_id_column: bool,
    has_foreign_keys: bool,
    /// Each user's name is another user's id.
    has_ids_as_names: bool,
}

impl Table {
    /// As the app is told it.
    fn value(&self, index: usize) -> String {
        let number = index % USERS + 7;
        match self.id_type {
            IdType::Integer => number.to_string(),
            IdType::Uuid => format!("0a1b2c3d-0000-4000-8000-00000000abc{number}"),
            // All of these are 7 as integers.
            IdType::Text => format!("{:0width$}", 7, width = number - 6),
        }
    }

    fn stored(&self, index: usize) -> String {
        self.value(index).replace('-', "")
    }

    fn id(&self, user: usize) -> String {
        self.value(user + usize::from(self.has_other_id_column))
    }

    fn name(&self, user: usize) -> String {
        if self.has_ids_as_names { self.id(user + 1) } else { format!("user{user}") }
    }

    /// What an operator may type for the user. A name that is also an id means the user with that id.
    fn spellings(&self, user: usize) -> Vec<String> {
        let id = self.id(user);
        let mut spellings = match self.id_type {
            IdType::Integer => vec![format!("00{id}"), format!("+{id}")],
            IdType::Uuid => vec![id.to_uppercase(), id.replace('-', ""), format!("{{{id}}}")],
            IdType::Text => Vec::new(),
        };
        spellings.extend((!self.has_ids_as_names).then(|| self.name(user)));
        spellings.extend([format!("user{user}@example.com"), id]);
        spellings
    }

    fn sql(&self) -> String {
        let kind = ["integer", "char(32)", "varchar(20)"][self.id_type as usize];
        let user_id =
            format!("user_id {kind} {}", if self.has_foreign_keys { "REFERENCES auth_user (id)" } else { "" });
        let mut sql = format!(
            "CREATE TABLE auth_user (id {kind} PRIMARY KEY, badge {kind}, username text, email text, password text,
                 is_active bool DEFAULT 1);
             CREATE TABLE auth_group (id integer PRIMARY KEY, name text);
             CREATE TABLE auth_user_groups ({user_id}, group_id integer);
             CREATE TABLE authtoken_token (key text PRIMARY KEY, {user_id});"
        );
        for user in 0..USERS {
            let (key, badge, name) = (self.stored(user), self.stored(user + 1), self.name(user));
            let password = hash(&format!("{PASSWORD} {user}"), 1);
            sql += &format!(
                "INSERT INTO auth_user VALUES ('{key}', '{badge}', '{name}', 'user{user}@example.com', '{password}', 1);
                 INSERT INTO auth_group VALUES ({user}, 'group{user}');
                 INSERT INTO auth_user_groups VALUES ('{key}', {user});
                 INSERT INTO authtoken_token VALUES ('key{user}', '{key}');"
            );
        }
        sql
    }
}

fn start(table: &Table, library: Library, user_claim: Option<&str>) -> Login {
    let mut issuer = json!({
        "secret": "${JWT_SECRET}",
        "users": {
            "database": "sqlite:app.db", "api_tokens": true, "basic": true, "claims": ["groups"],
            "login_by": ["username", "email"], "columns": {"id": if table.has_other_id_column { "badge" } else { "id" }},
        },
        "endpoints": {"obtain": "/obtain/", "refresh": "/refresh/", "verify": "/verify/"},
    });
    let optional = [
        ("preset", Some(library.preset).filter(|preset| !preset.is_empty())),
        ("user_claim", user_claim),
        ("max_lifetime", (library == ITSDANGEROUS).then_some("1hour")),
    ];
    issuer
        .as_object_mut()
        .unwrap()
        .extend(optional.into_iter().filter_map(|(key, value)| Some((key.into(), value?.into()))));
    let site =
        Site::new(&format!("issuers: {{app: {issuer}}}\nheaders: {{X-User-Id: user, X-Groups: {{claim: groups}}}}"));
    sql(&site, &table.sql());
    library.serve(&site.app(mirror()))
}

/// One user's credentials, each with a WebSocket that it opened.
struct Caller {
    password: String,
    renewing_token: String,
    credentials: Vec<(String, Connection)>,
}

fn log_in(login: &Login, table: &Table, user: usize) -> Caller {
    let (name, password) = (table.name(user), format!("{PASSWORD} {user}"));
    let obtained = login.obtain(&name, &password);
    let renewed = login.refresh(&login.member(&obtained, login.library.renewing));
    let tokens = [&obtained, &renewed].map(|reply| format!("{} {}", login.library.scheme, login.access(reply)));
    let connect = |authorization: String| {
        assert_eq!(verdict_with(&login.gateway, &authorization), "200", "{authorization}");
        let seen = login.gateway.app().last();
        let told = ["x-user-id", "x-groups"].map(|name| seen.header(name).unwrap_or_default().to_owned());
        assert_eq!(told, [table.id(user), format!("group{user}")], "{authorization}");
        let websocket = open(&login.gateway, &handshake(&login.gateway, "/").header("Authorization", &authorization));
        (authorization, websocket)
    };
    let credentials = tokens.into_iter().chain([format!("Token key{user}"), basic(&name, &password)]).map(connect);
    let renewing_token = login.member(&login.obtain(&name, &password), login.library.renewing);
    Caller { credentials: credentials.collect(), password, renewing_token }
}

fn tables() -> impl Strategy<Value = Table> {
    (select(&[IdType::Integer, IdType::Uuid, IdType::Text][..]), any::<[bool; 3]>()).prop_map(
        |(id_type, [has_other_id_column, has_foreign_keys, has_ids_as_names])| Table {
            id_type,
            has_other_id_column,
            has_foreign_keys,
            has_ids_as_names,
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64, rng_seed: RngSeed::Fixed(12), failure_persistence: None, max_shrink_iters: 16, ..ProptestConfig::default()
    })]

    #[test]
    fn whoever_logs_in_is_who_the_app_is_told_and_only_they_are_disabled(
        table in tables(),
        library in select(&ALL[..]),
        user_claim in select(&[None, None, Some("username"), Some("preferred_username"), Some("user_id"), Some("/who/id")][..]),
        disabled in 0..USERS,
        spelling in any::<prop::sample::Index>(),
    ) {
        let login = start(&table, library, user_claim);
        let mut callers: Vec<_> = (0..USERS).map(|user| log_in(&login, &table, user)).collect();
        login.gateway.revoke(json!({"user": spelling.get(&table.spellings(disabled)), "disable": true}));

        for (user, caller) in callers.iter_mut().enumerate() {
            let may_pass = user != disabled;
            for (authorization, websocket) in &mut caller.credentials {
                let status = login.gateway.get("/").header("Authorization", authorization).send().status;
                prop_assert_eq!(status, if may_pass { 200 } else { 401 }, "{}", authorization);
                match may_pass {
                    true => assert_mirrors(websocket),
                    false => prop_assert_eq!(close_reason(websocket), "user_inactive"),
                }
            }
            let token = caller.credentials[0].0.split_once(' ').unwrap().1;
            let replies = [login.verify(token), login.refresh(&caller.renewing_token), login.obtain(&table.name(user), &caller.password)];
            prop_assert_eq!(replies.map(|reply| reply.status == library.success), [may_pass; 3]);
        }
    }
}
