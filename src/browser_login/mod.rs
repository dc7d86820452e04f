//! The pages under `/.tollgate/`, by which people log in and out with a browser.

mod attempt;
mod backchannel;
mod callback;
mod login;
mod logout;
mod me;
mod pages;
mod paths;
mod providers;
mod refusals;
mod reply;
mod site;
mod visit;

use bytes::Bytes;
use http::{HeaderValue, Method, Response};

pub use paths::Page;
pub use site::BrowserLogin;
pub use visit::Visit;

use crate::refusal::Refusal;

impl Visit<'_> {
    /// For the log, the response's extensions have the `Refusal` and the `UserLabel`, if there are any.
    pub async fn answer(&self, page: Page, body: Bytes) -> Response<Bytes> {
        let is_post = self.head.method == Method::POST;
        let is_read = matches!(self.head.method, Method::GET | Method::HEAD);
        let outcome = match page {
            Page::Login if is_post => self.check_password(&body).await,
            Page::Login if is_read => self.begin_login().await,
            Page::Callback if self.head.method == Method::GET => self.finish_login().await,
            Page::Logout if is_post => self.log_out(&body).await,
            Page::Logout if is_read => self.offer_logout().await,
            Page::BackchannelLogout if is_post => return self.take_logout_token(&body).await,
            Page::Me if is_read => return self.describe_caller().await,
            _ => Err(Refusal::MethodNotAllowed { allow: HeaderValue::from_static(page.methods()) }.into()),
        };
        outcome.unwrap_or_else(|rejection| self.fail(rejection, &pages::Action::try_again(&self.next(), None)))
    }
}
