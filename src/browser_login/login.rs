//! `login`: starts a login, offers the choice of issuers, and checks the password form.

use http::StatusCode;
use http::header::ORIGIN;

use super::attempt::Retry;
use super::pages::{self, PasswordForm, SignIn};
use super::paths::{Page, Target};
use super::site::LoginIssuer;
use super::visit::{Fields, Outcome, Visit};
use super::{providers, reply};
use crate::auth::session::{Session, SessionKind, password_stamp};
use crate::auth::{self, Rejection};
use crate::config;
use crate::refusal::Refusal;

impl<'a> Visit<'a> {
    pub(super) async fn begin_login(&self) -> Outcome {
        // Only a person can finish a login, and each one that is begun leaves a cookie.
        if self.is_script() {
            return Err(Refusal::NotAuthenticated.into());
        }
        let (offered, next) = (self.offered_issuers(&self.query())?, self.next());
        let mut ended = None;
        for login in &offered {
            match self.check_session(*login).await {
                // As after the back button.
                Some(Ok(caller)) => return Ok(reply::go_on(StatusCode::FOUND, &next, &caller, Vec::new())),
                Some(Err(refusal)) if login.issuer.config.has_form_login() => ended = Some(why_ended(&refusal)),
                _ => {}
            }
        }
        let mut providers = offered.iter().filter_map(|login| self.authenticator.provider_login(login.issuer));
        // The provider may still know the user, and would sign them straight back in.
        if let Some(earlier) =
            self.just_signed_out().filter(|_| providers.clone().any(|it| providers::after_logout(it) == next.as_str()))
        {
            return Ok(reply::redirect(StatusCode::FOUND, &Page::Logout.link(&earlier, []), Vec::new()));
        }
        let retry = if self.query().get("prompt").is_some_and(|it| it == "login") { Retry::Fresh } else { Retry::No };
        match providers.next().filter(|_| offered.len() == 1) {
            Some(provider) => self.send_to_provider(provider, &next, retry).await,
            None => {
                let mut page = self.sign_in_page(&offered, &next);
                page.form = page.form.map(|form| PasswordForm { error: ended.as_deref(), ..form });
                Ok(reply::page(StatusCode::OK, pages::sign_in(&page)))
            }
        }
    }

    pub(super) async fn check_password(&self, body: &[u8]) -> Outcome {
        // The browser would drop the cookie, and show the form again without a word.
        if self.is_https() && self.head.headers.get(ORIGIN).is_some_and(|it| it.as_bytes().starts_with(b"http:")) {
            let cause = format!("This form was sent over plain HTTP. Sign in at {}.", self.origin()?.url);
            return Err(Refusal::LoginFailed(cause).into());
        }
        // Another site could otherwise sign a visitor in to an account of its choice.
        if !self.is_own_page {
            return Err(Refusal::LoginFailed("This form was sent from another site.".to_owned()).into());
        }
        let form = Fields(body);
        let named_in = if form.get("issuer").is_some() { &form } else { &self.query() };
        let login = self.offered_issuers(named_in)?.into_iter().find(|login| login.issuer.config.has_form_login());
        let login = login.ok_or(Refusal::LoginFailed("No issuer here has a password form.".to_owned()))?;
        let next = if form.get("next").is_some() { self.next_in(&form) } else { self.next() };
        let (name, password) = (form.get("username").unwrap_or_default(), form.get("password").unwrap_or_default());
        let is_remembered =
            form.get("remember_me").is_some_and(|value| !["false", "off", "0", "no"].contains(&&*value));

        let opened = async {
            let session = self.session_for(login, name.trim(), &password, is_remembered).await?;
            self.open_session(login, self.admit(login, session).await?).await
        };
        let rejection = match opened.await {
            Ok((caller, cookies)) => return Ok(reply::go_on(StatusCode::SEE_OTHER, &next, &caller, cookies)),
            Err(rejection) => rejection,
        };
        let error = match &rejection.refusal {
            Refusal::WrongPassword => "The name or the password is wrong.".into(),
            Refusal::Throttled { wait, .. } => format!("Too many wrong passwords. Try again in {wait} seconds.").into(),
            other => other.detail(),
        };
        let mut page = self.sign_in_page(&[login], &next);
        page.form = page.form.map(|form| PasswordForm { name: &name, is_remembered, error: Some(&error), ..form });
        Ok(reply::refused(reply::page(rejection.refusal.status(), pages::sign_in(&page)), rejection.clone()))
    }

    async fn session_for(
        &self,
        login: LoginIssuer<'_>,
        name: &str,
        password: &str,
        is_remembered: bool,
    ) -> Result<Session, Rejection> {
        let (issuer, revocations) = (login.issuer, &self.authenticator.revocations);
        let directory =
            issuer.directory().filter(|_| !name.is_empty() && !password.is_empty()).ok_or(Refusal::WrongPassword)?;
        let user = directory.log_in(self.client, name, password).await?.ok_or(Refusal::WrongPassword)?;
        if !issuer.may_log_in(&user, auth::password_subject(&issuer.name, &user), revocations).await? {
            return Err(Rejection::of(Some(issuer.label(&user.id)), Refusal::WrongPassword));
        }
        let kind = SessionKind::Form { user: user.id.clone(), password: password_stamp(&user) };
        Ok(Session::new(kind, self.site.sessions.lifetime_of(is_remembered), is_remembered, self.origin()?.is_https))
    }

    /// Those that `fields` name, or else all.
    fn offered_issuers(&self, fields: &Fields) -> Result<Vec<LoginIssuer<'a>>, Refusal> {
        let named: Vec<_> = fields.all("issuer").filter(|name| !name.is_empty()).collect();
        let is_named = |login: &LoginIssuer| named.is_empty() || named.iter().any(|name| **name == *login.issuer.name);
        let offered: Vec<_> = self.site.issuers().filter(is_named).collect();
        if offered.is_empty() {
            Err(Refusal::LoginFailed("There is no such issuer to sign in with.".to_owned()))
        } else {
            Ok(offered)
        }
    }

    /// One password form is shown in place. Several are a choice like any other.
    fn sign_in_page<'p>(&'p self, offered: &[LoginIssuer<'p>], next: &'p Target) -> SignIn<'p> {
        let forms: Vec<_> = offered.iter().filter(|login| login.issuer.config.has_form_login()).collect();
        let form = <[_; 1]>::try_from(forms).ok().map(|[login]| PasswordForm {
            issuer: &login.issuer.name,
            name_label: name_label(&login.issuer.config),
            next: next.as_str(),
            name: "",
            is_remembered: false,
            error: None,
        });
        let others = offered
            .iter()
            .map(|login| &*login.issuer.name)
            .filter(|name| form.as_ref().is_none_or(|form| form.issuer != *name));
        SignIn { host: self.host(), choices: others.map(|name| (name, Page::Login.link(next, [name]))).collect(), form }
    }
}

fn why_ended(refusal: &Refusal) -> String {
    match refusal {
        Refusal::Revoked => "The session has been ended.".to_owned(),
        other => other.detail().into_owned(),
    }
}

/// Such as "Username or email".
fn name_label(issuer: &config::Issuer) -> String {
    let Some(users) = &issuer.users else { return String::new() };
    let name_column = users.columns.username.as_deref().unwrap_or("username");
    let columns =
        users.login_by.as_ref().map_or(vec!["username"], |columns| columns.iter().map(String::as_str).collect());
    let columns: Vec<_> =
        columns.into_iter().map(|column| if column == "username" { name_column } else { column }).collect();
    let label = columns.join(" or ").replace('_', " ");
    label.chars().take(1).flat_map(char::to_uppercase).chain(label.chars().skip(1)).collect()
}
