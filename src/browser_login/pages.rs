//! The HTML. It needs no script and loads nothing. `html!` escapes all text.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::paths::{Page, Target};
use crate::auth::Principal;
use crate::refusal::Refusal;

/// On one line, since forward-auth passes a page in a header field.
static STYLE: LazyLock<String> = LazyLock::new(|| include_str!("style.css").lines().map(str::trim).collect());

/// It has no `form-action`, which browsers also apply to the redirects that follow a form, as to a provider.
pub static CONTENT_SECURITY_POLICY: LazyLock<String> = LazyLock::new(|| {
    let style = BASE64_STANDARD.encode(digest(&SHA256, STYLE.as_bytes()));
    format!("default-src 'none'; style-src 'sha256-{style}'; img-src data:; base-uri 'none'; frame-ancestors 'none'")
});

pub struct SignIn<'a> {
    pub host: &'a str,
    /// Each issuer's name, and the link that starts its login.
    pub choices: Vec<(&'a str, String)>,
    pub form: Option<PasswordForm<'a>>,
}

pub struct PasswordForm<'a> {
    pub issuer: &'a str,
    pub name_label: String,
    pub next: &'a str,
    pub name: &'a str,
    pub is_remembered: bool,
    pub error: Option<&'a str>,
}

/// What a refusal's page offers.
pub enum Action {
    None,
    Link(&'static str, String),
    ChangeAccount(Target),
}

impl Action {
    pub fn try_again(next: &Target, issuer: Option<&str>) -> Self {
        Self::Link("Try again", Page::Login.link(next, issuer))
    }
}

pub fn name_of(caller: &Principal) -> &str {
    let shown = caller.browser.as_ref().and_then(|extras| extras.display_name.as_deref());
    shown.or(caller.identity.user.as_deref()).unwrap_or_default()
}

pub fn sign_in(SignIn { host, choices, form }: &SignIn) -> Markup {
    let content = html! {
        @for (name, link) in choices {
            a.button.secondary href=(link) { "Continue with " (name) }
        }
        @if let Some(form) = form {
            @if !choices.is_empty() { p.or { "or" } }
            (password_form(form))
        }
    };
    layout(host, "Sign in", &content)
}

fn password_form(form: &PasswordForm) -> Markup {
    html! {
        // Without `action`, the browser keeps the fragment of the address that was asked for.
        form method="post" {
            @if let Some(error) = form.error { p.error role="alert" { (error) } }
            input type="hidden" name="issuer" value=(form.issuer);
            input type="hidden" name="next" value=(form.next);
            label for="username" { (form.name_label) }
            input #username name="username" type="text" value=(form.name) autocomplete="username" autocapitalize="none"
                spellcheck="false" required autofocus[form.name.is_empty()];
            label for="password" { "Password" }
            input #password name="password" type="password" autocomplete="current-password" required
                autofocus[!form.name.is_empty()];
            label.check { input type="checkbox" name="remember_me" value="true" checked[form.is_remembered]; "Remember me" }
            button.button { "Sign in" }
        }
    }
}

pub fn sign_out(host: &str, name: &str, next: &str) -> Markup {
    layout(host, "Sign out", &html! { (signed_in_as(name)) (logout_form("Sign out", next)) })
}

pub fn signed_out(host: &str, sign_in: &str) -> Markup {
    layout(host, "Signed out", &html! { p { "You are signed out." } a.button href=(sign_in) { "Sign in" } })
}

pub fn refusal(host: &str, refusal: &Refusal, caller: Option<&str>, action: &Action) -> Markup {
    let title = match refusal.status().as_u16() {
        _ if matches!(refusal, Refusal::NotAuthenticated) => "Not signed in",
        403 => "No access",
        429 => "Too many requests",
        500.. => "Try again shortly",
        _ => "That did not work",
    };
    let content = html! {
        p {
            @for (index, part) in refusal.detail().replace(char::is_control, " ").split('`').enumerate() {
                @if index % 2 == 1 { code { (part) } } @else { (part) }
            }
        }
        @if let Some(name) = caller { (signed_in_as(name)) }
        @match action {
            Action::None => {},
            Action::Link(text, link) => a.button href=(link) { (text) },
            Action::ChangeAccount(next) => (logout_form("Sign out and use another account", next.as_str())),
        }
        p.code { (refusal.status().as_u16()) " " (refusal.code()) }
    };
    layout(host, title, &content)
}

fn signed_in_as(name: &str) -> Markup {
    html! { p { "You are signed in as " strong { bdi { (name.replace(char::is_control, " ")) } } "." } }
}

fn logout_form(text: &str, next: &str) -> Markup {
    html! {
        form method="post" action=(Page::Logout.path()) {
            input type="hidden" name="next" value=(next);
            button.button { (text) }
        }
    }
}

fn layout(host: &str, title: &str, content: &Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta name="robots" content="noindex";
                // Without it, a browser asks the app for an icon.
                link rel="icon" href="data:,";
                title { (title) " - " (host) }
                style { (PreEscaped(&*STYLE)) }
            }
            body { main { p.host { (host) } h1 { (title) } (content) } }
        }
    }
}
