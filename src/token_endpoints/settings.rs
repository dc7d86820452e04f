//! The names of fields, and the settings that cannot work together.

use std::time::Duration;

use super::mint::Minter;
use crate::auth::Issuer;
use crate::config::endpoints::{Endpoints, FieldNames};
use crate::config::{self, Located, Problems, TimeSpan};
use crate::preset::{EndpointKind, Part, Preset, Renewal};

/// What the fields of a request are called.
pub struct Fields {
    pub username: String,
    pub password: String,
    pub token: String,
    pub refresh: String,
    renamed: FieldNames,
}

impl Fields {
    pub fn new(preset: &Preset, config: &config::Issuer, written: &Endpoints, problems: &mut Problems) -> Self {
        let name = |renamed: &Option<String>, default: &str| renamed.as_deref().unwrap_or(default).to_owned();
        let column = config.users.as_ref().and_then(|users| users.columns.username.as_deref());
        let fields = Self {
            username: name(&written.fields.username, column.unwrap_or("username")),
            password: name(&written.fields.password, "password"),
            token: name(&written.fields.token, "token"),
            refresh: name(&written.fields.refresh, "refresh"),
            renamed: written.fields.value.clone(),
        };
        let members: Vec<_> =
            preset.issuing.obtain.reply.iter().map(|(name, part)| fields.member(name, *part)).collect();
        if fields.username == fields.password || (1..members.len()).any(|at| members[..at].contains(&members[at])) {
            problems.error(written.fields.place, "two fields of one request or reply have the same name");
        }
        if written.fields.refresh.is_some() && !preset.issuing.renewal.is_pair() {
            problems.error(written.fields.place, "this preset has no refresh tokens, so `refresh` names nothing");
        }
        for (name, extra) in written.response.iter().filter(|(name, _)| members.contains(&name.as_str())) {
            problems.error(extra.place, format!("the reply already has a member `{name}`"));
        }
        fields
    }

    /// The name of a member of a reply, given the library's.
    pub fn member<'a>(&'a self, name: &'a str, part: Part) -> &'a str {
        match part {
            Part::Token => self.renamed.token.as_deref().unwrap_or(name),
            Part::RefreshToken => &self.refresh,
            Part::IssuedAt => name,
        }
    }
}

pub fn paths(written: &Endpoints) -> impl Iterator<Item = (EndpointKind, &Located<String>)> {
    let paths = [
        (EndpointKind::Obtain, &written.obtain),
        (EndpointKind::Refresh, &written.refresh),
        (EndpointKind::Verify, &written.verify),
        (EndpointKind::Logout, &written.logout),
        (EndpointKind::Impersonate, &written.impersonate),
    ];
    paths.into_iter().filter_map(|(kind, path)| Some((kind, path.as_ref()?)))
}

pub fn check(
    issuer: &Issuer,
    config: &config::Issuer,
    written: &Located<Endpoints>,
    minter: &Minter,
    problems: &mut Problems,
) {
    for (kind, path) in paths(written) {
        if let Some(need) = unmet_need(kind, issuer, config, minter) {
            problems.error(path.place, format!("`{}` needs {need}", kind.name()));
        }
    }
    for span in [&written.lifetime, &written.refresh_window, &written.remember].into_iter().flatten() {
        if span.0 < Duration::from_secs(1) || span.0.subsec_nanos() != 0 {
            problems.error(span.place, "tokens count time in whole seconds; give at least 1s");
        }
    }
    if let Some(rotate) = written.rotate.as_ref().filter(|rotate| rotate.value && written.refresh.is_none()) {
        problems.error(rotate.place, "`rotate` has no effect without a `refresh` endpoint");
    }
    if let Some(remember) = &written.remember {
        if written.obtain.is_none() {
            problems.error(remember.place, "`remember` has no effect without an `obtain` endpoint");
        } else if !minter.issues_pairs && config.max_lifetime.is_some_and(|most| most < remember.value) {
            problems.error(
                remember.place,
                "without a refresh token, the access token lasts this long, which `max_lifetime` refuses",
            );
        }
    }
    if let Some(logout) = written.logout.as_ref().filter(|_| config.renewal_limits().is_none()) {
        let message = "the gateway does not know for how long the app renews a login, so it keeps the logout of one for ever; \
                       set `refresh_window` to that time";
        // A simplejwt token tells when its login ends.
        if issuer.preset.issuing.logout_needs_caller {
            problems.warn(logout.place, message);
        }
    }
    if config.users.is_none() {
        for column in written.columns() {
            problems.error(column.place, "a column needs the issuer's `users`; write a constant as {value: ...}");
        }
    }
}

fn unmet_need(kind: EndpointKind, issuer: &Issuer, config: &config::Issuer, minter: &Minter) -> Option<String> {
    let signs = matches!(kind, EndpointKind::Obtain | EndpointKind::Refresh | EndpointKind::Impersonate);
    let has_passwords = config.users.as_ref().is_some_and(|users| users.columns.password.is_some());
    let is_told_by_lifetime = kind == EndpointKind::Refresh && issuer.preset.issuing.renewal == Renewal::LongerPair;
    Some(if signs && !issuer.can_sign() {
        "a `secret` or `private_key` to sign with".into()
    } else if matches!(kind, EndpointKind::Obtain | EndpointKind::Impersonate) && config.users.is_none() {
        "the issuer's `users`".into()
    } else if kind == EndpointKind::Obtain && !has_passwords {
        "a password column".into()
    } else if signs && config.max_lifetime.is_some_and(|most| most.0 < minter.lifetime) {
        format!("a `max_lifetime` of at least the `lifetime` of its tokens, {}", TimeSpan(minter.lifetime))
    } else if is_told_by_lifetime && config.max_lifetime.is_none_or(|most| most.0 >= minter.refresh_window) {
        "a `max_lifetime` shorter than `refresh_window`, to tell refresh tokens from access tokens".into()
    } else {
        return None;
    })
}
