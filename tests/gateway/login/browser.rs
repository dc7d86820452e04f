//! A client that keeps cookies and follows redirects. It does not apply `SameSite`; the tests in Chromium do.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use crate::harness::*;

#[derive(Clone)]
pub struct Browser {
    /// Where a bare path leads.
    pub site: SocketAddr,
    /// The address of the page that is shown.
    pub url: String,
    /// By host, name and path.
    cookies: BTreeMap<(IpAddr, String, String), String>,
}

impl Browser {
    pub fn new(site: SocketAddr) -> Self {
        Self { site, url: format!("http://{site}/"), cookies: BTreeMap::new() }
    }

    /// Opens an address, and follows its redirects.
    #[track_caller]
    pub fn open(&mut self, url: &str) -> Reply {
        let reply = self.step(url);
        self.follow(reply, "never")
    }

    /// Opens an address, and follows no redirect.
    pub fn step(&mut self, url: &str) -> Reply {
        self.navigate("GET", url, "")
    }

    #[track_caller]
    pub fn submit(&mut self, url: &str, form: &str) -> Reply {
        let reply = self.navigate("POST", url, form);
        self.follow(reply, "never")
    }

    /// A request by a page's script.
    pub fn fetch(&mut self, path: &str) -> Reply {
        let reply = self.script(path).send();
        self.keep_cookies(self.site, &reply);
        reply
    }

    pub fn script(&self, path: &str) -> Request {
        self.request(self.site, "GET", path).header("Sec-Fetch-Mode", "cors")
    }

    #[track_caller]
    pub fn log_in(&mut self, path: &str, name: &str) -> Reply {
        let callback = self.callback(path, &format!("login={name}"));
        self.open(&callback)
    }

    /// Answers the provider's pages with `form`, and gives the address that it sends the browser back to.
    #[track_caller]
    pub fn callback(&mut self, path: &str, form: &str) -> String {
        let mut reply = self.step(path);
        for _ in 0..3 {
            reply = self.follow(reply, "/.tollgate/callback?");
            if let Some(location) = reply.header("Location") {
                return location.to_owned();
            }
            assert!(self.url.contains("/interaction/"), "{} at {}: {}", reply.status, self.url, reply.text());
            reply = self.navigate("POST", &self.url.clone(), form);
        }
        panic!("the provider does not send the browser back");
    }

    /// Presses the button on the provider's logout page.
    #[track_caller]
    pub fn confirm_logout(&mut self, page: &Reply) -> Reply {
        let text = page.text();
        let after = |start: &str| text.split_once(start).expect(&text).1.split('"').next().unwrap();
        self.submit(after("action=\""), &format!("xsrf={}&logout=yes", after("name=\"xsrf\" value=\"")))
    }

    /// The site's cookies whose names start so.
    pub fn cookies(&mut self, prefix: &str) -> Vec<&mut String> {
        let is_meant = |host: &IpAddr, name: &str| *host == self.site.ip() && name.starts_with(prefix);
        self.cookies.iter_mut().filter(|((host, name, _), _)| is_meant(host, name)).map(|(_, value)| value).collect()
    }

    pub fn add_cookie(&mut self, name: &str, value: &str) {
        self.cookies.insert((self.site.ip(), name.to_owned(), "/".to_owned()), value.to_owned());
    }

    pub fn request(&self, address: SocketAddr, method: &str, target: &str) -> Request {
        let sent = self.cookies.iter().filter(|((host, _, path), _)| *host == address.ip() && target.starts_with(path));
        let pairs: Vec<_> = sent.map(|((_, name, _), value)| format!("{name}={value}")).collect();
        let request = Request::new(address, method, target);
        if pairs.is_empty() { request } else { request.header("Cookie", &pairs.join("; ")) }
    }

    pub fn navigate(&mut self, method: &str, url: &str, form: &str) -> Reply {
        self.url = if url.starts_with('/') { format!("http://{}{url}", self.site) } else { url.to_owned() };
        let (address, target) = split(&self.url);
        let mut request = self.request(address, method, target).header("Accept", "text/html");
        if method == "POST" {
            request = request.header("Content-Type", "application/x-www-form-urlencoded").body(form);
            request = request.header("Origin", &format!("http://{address}"));
        }
        let reply = request.send();
        self.keep_cookies(address, &reply);
        reply
    }

    #[track_caller]
    fn follow(&mut self, mut reply: Reply, stop_before: &str) -> Reply {
        for _ in 0..20 {
            let Some(location) = reply.header("Location").filter(|it| !it.contains(stop_before)) else { return reply };
            let origin =
                if location.starts_with('/') { format!("http://{}", split(&self.url).0) } else { String::new() };
            reply = self.step(&format!("{origin}{location}"));
        }
        panic!("the redirects loop at {}", self.url);
    }

    fn keep_cookies(&mut self, from: SocketAddr, reply: &Reply) {
        for field in reply.all("Set-Cookie") {
            let (name, value) = field.split(';').next().unwrap().split_once('=').unwrap();
            assert!(name.len() + value.len() <= 4096, "a browser drops {name}");
            let path = field.split("; ").find_map(|it| it.strip_prefix("Path=").or(it.strip_prefix("path=")));
            let key = (from.ip(), name.to_owned(), path.unwrap_or("/").to_owned());
            if value.is_empty() {
                self.cookies.remove(&key);
            } else {
                self.cookies.insert(key, value.to_owned());
            }
        }
    }
}

fn split(url: &str) -> (SocketAddr, &str) {
    let rest = url.strip_prefix("http://").unwrap();
    let (address, target) = rest.split_at(rest.find('/').unwrap());
    (address.parse().unwrap(), target)
}
