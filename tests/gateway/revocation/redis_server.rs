//! A real Redis that can be stopped, frozen and started again on the same port.

use std::process::Command;

use redis::FromRedisValue;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::*;

pub struct RedisServer {
    pub port: u16,
    folder: TempDir,
    options: Vec<String>,
    process: Option<Process>,
}

impl RedisServer {
    pub fn start() -> Self {
        Self::with(&[])
    }

    pub fn with(options: &[&str]) -> Self {
        let options = options.iter().map(|option| option.to_string()).collect();
        let mut server = Self { port: free_port(), folder: TempDir::new().unwrap(), options, process: None };
        server.restart();
        server
    }

    /// It comes back with what the last SAVE wrote, or empty. `REDIS_SERVER` names another program, such as Valkey.
    pub fn restart(&mut self) {
        self.stop();
        let mut command = Command::new(std::env::var("REDIS_SERVER").unwrap_or("redis-server".to_owned()));
        command.args(["--bind", "127.0.0.1", "--save", "", "--port", &self.port.to_string()]).args(&self.options);
        let process = Process::spawn(command.current_dir(self.folder.path()));
        eventually("Redis is ready", || process.stdout().contains("Ready to accept connections"));
        self.process = Some(process);
    }

    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::KILL);
            process.wait();
        }
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    #[track_caller]
    pub fn ask<T: FromRedisValue>(&self, line: &str) -> T {
        let words: Vec<_> = line.split(' ').collect();
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection).unwrap()
    }

    #[track_caller]
    pub fn run(&self, line: &str) {
        self.ask(line)
    }

    /// A node's folder, with a timeout that a busy machine does not reach.
    pub fn site(&self, yaml: &str) -> Site {
        Site::new(&format!("redis: {{url: '{}', timeout: 20s}}\n{yaml}", self.url()))
    }

    /// A node that has caught up.
    pub fn node(&self, yaml: &str) -> Gateway {
        connected(self.site(yaml).serve())
    }

    /// A node that logs in under a name of its own, so that it can be cut off alone.
    pub fn node_as(&self, user: &str) -> Gateway {
        self.run(&format!("ACL SETUSER {user} on >secret ~tollgate:* +@all -@dangerous"));
        let yaml = format!("redis: {{url: '{}', username: {user}, password: secret, timeout: 20s}}", self.url());
        connected(Gateway::start(&yaml))
    }

    pub fn cut_off(&self, user: &str) {
        self.run(&format!("ACL SETUSER {user} off"));
        self.run(&format!("CLIENT KILL USER {user}"));
    }

    pub fn readmit(&self, user: &str) {
        self.run(&format!("ACL SETUSER {user} on"));
    }
}

impl Drop for RedisServer {
    fn drop(&mut self) {
        self.stop();
    }
}

pub fn connected(node: Gateway) -> Gateway {
    eventually("the node has caught up", || {
        let decides = node.get("/").bearer(&token_for("newcomer")).send().status != 503;
        decides && node.metric("tollgate_redis_up", &[]) == 1.0
    });
    node
}
