//! People log in with a browser: at a real OpenID provider, and on the password page.

mod browser;
mod chromium;
mod form;
mod forward_auth;
mod logout;
mod openid;
mod provider;
mod renewal;
mod setup;

use browser::Browser;
use provider::Provider;

use crate::harness::*;

const LOGIN: &str = "client_id: gateway, client_secret: gateway-secret";

/// A gateway whose issuer `sso` is a real provider.
struct Sso {
    gateway: Gateway,
    provider: Provider,
}

impl Sso {
    fn start(rest: &str) -> Self {
        Self::with(LOGIN, rest)
    }

    fn with(login: &str, rest: &str) -> Self {
        let port = free_port();
        let provider = Provider::start(port);
        Self { gateway: Gateway::start(&provider.yaml(port, login, rest)), provider }
    }

    fn browser(&self) -> Browser {
        Browser::new(self.gateway.address)
    }

    #[track_caller]
    fn signed_in(&self, name: &str) -> Browser {
        let mut browser = self.browser();
        assert_eq!(browser.log_in("/", name).status, 200);
        browser
    }
}

/// The status of one of the gateway's pages, and the code that it shows.
#[track_caller]
fn page_verdict(page: &Reply) -> String {
    let text = page.text();
    let shown = text.split_once("<p class=\"code\">").and_then(|(_, rest)| rest.split_once('<'));
    let shown = shown.unwrap_or_else(|| panic!("{} is no refusal's page: {text}", page.status)).0;
    assert!(shown.starts_with(&page.status.to_string()));
    shown.to_owned()
}

#[track_caller]
fn assert_says(reply: &Reply, words: &str) {
    assert!(reply.text().contains(words), "{words:?} is not in {}", reply.text());
}
