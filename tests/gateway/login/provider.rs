//! `tests/oidc/login-provider.js`.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};

use crate::harness::*;

pub struct Provider {
    pub address: SocketAddr,
    child: Child,
}

impl Provider {
    /// For a gateway that browsers reach at `port`.
    pub fn start(port: u16) -> Self {
        let mut command = Command::new("node");
        command.arg(repository("tests/oidc/login-provider.js")).arg(tool("oidc"));
        command.arg(format!("http://127.0.0.1:{port}")).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().expect("node is not installed");
        let issuer = BufReader::new(child.stdout.take().unwrap()).lines().next().expect("the provider did not start");
        Self { address: issuer.unwrap().strip_prefix("http://").unwrap().parse().unwrap(), child }
    }

    pub fn issuer(&self, login: &str) -> String {
        format!("sso: {{discovery: 'http://{}', login: {{{login}}}}}", self.address)
    }

    pub fn yaml(&self, port: u16, login: &str, rest: &str) -> String {
        format!("listen: 127.0.0.1:{port}\nissuers: {{{}}}\n{rest}", self.issuer(login))
    }

    pub fn set(&self, settings: &str) {
        assert_eq!(Request::new(self.address, "POST", &format!("/control?{settings}")).body("").send().status, 200);
    }

    pub fn count(&self, name: &str) -> u64 {
        Request::new(self.address, "GET", "/control").send().json()["counts"][name].as_u64().unwrap_or(0)
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
