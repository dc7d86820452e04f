//! Real databases with Django's tables. The gateway's account on a server may only read.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::harness::{Process, eventually, free_port};

pub const PASSWORD: &str = "the-readers-password";
const NOBODY: u32 = 65_534;

/// Users 1 to 4. Alice has one permission of her own, and one as an editor.
const DJANGO: &str = "
    CREATE TABLE auth_user (id integer PRIMARY KEY, password varchar(128) NOT NULL DEFAULT '!',
        username varchar(150) NOT NULL UNIQUE, email varchar(254), is_active bool DEFAULT true,
        is_staff bool NOT NULL DEFAULT false, is_superuser bool NOT NULL DEFAULT false);
    CREATE TABLE auth_group (id integer PRIMARY KEY, name varchar(150));
    CREATE TABLE django_content_type (id integer PRIMARY KEY, app_label varchar(100));
    CREATE TABLE auth_permission (id integer PRIMARY KEY, content_type_id integer, codename varchar(100));
    CREATE TABLE auth_group_permissions (id integer PRIMARY KEY, group_id integer, permission_id integer);
    CREATE TABLE auth_user_groups (id integer PRIMARY KEY, user_id integer, group_id integer);
    CREATE TABLE auth_user_user_permissions (id integer PRIMARY KEY, user_id integer, permission_id integer);
    CREATE TABLE authtoken_token (\"key\" varchar(40) PRIMARY KEY, created TIME_TYPE, user_id integer);
    INSERT INTO auth_user (id, username, email, is_active, is_staff, is_superuser) VALUES
        (1, 'alice', 'alice@example.com', true, true, false), (2, 'bob', NULL, true, false, false),
        (3, 'root', 'root@example.com', true, true, true), (4, 'idle', 'idle@example.com', false, false, false);
    INSERT INTO auth_group VALUES (1, 'editors'), (2, 'Zoë, and friends');
    INSERT INTO django_content_type VALUES (1, 'blog');
    INSERT INTO auth_permission VALUES (1, 1, 'add_post'), (2, 1, 'change_post'), (3, 1, 'delete_post');
    INSERT INTO auth_group_permissions VALUES (1, 1, 2);
    INSERT INTO auth_user_groups VALUES (1, 1, 1), (2, 1, 2);
    INSERT INTO auth_user_user_permissions VALUES (1, 1, 1)";

#[derive(Clone, Copy, PartialEq)]
pub enum Engine {
    Postgres,
    MariaDb,
    Sqlite,
}

pub struct Database {
    pub engine: Engine,
    server: Option<Process>,
    pub port: u16,
    /// Further arguments for the server.
    options: Vec<String>,
    folder: TempDir,
}

impl Database {
    pub fn new(engine: Engine) -> Self {
        let mut database =
            Self { engine, server: None, port: free_port(), options: Vec::new(), folder: TempDir::new().unwrap() };
        database.install();
        database.start();
        database.run(match engine {
            Engine::Postgres => {
                "CREATE ROLE reader LOGIN PASSWORD 'PASSWORD_TEXT'; ALTER ROLE reader SET log_statement = 'all';
                 ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO reader"
            }
            Engine::MariaDb => {
                "CREATE USER reader@'127.0.0.1' IDENTIFIED BY 'PASSWORD_TEXT'; GRANT SELECT ON app.* TO reader@'127.0.0.1'"
            }
            Engine::Sqlite => "PRAGMA journal_mode = WAL",
        });
        database.run(DJANGO);
        database
    }

    pub fn url(&self) -> String {
        match self.engine {
            Engine::Postgres => format!("postgres://reader:{PASSWORD}@127.0.0.1:{}/postgres", self.port),
            Engine::MariaDb => format!("mysql://reader:{PASSWORD}@127.0.0.1:{}/app", self.port),
            Engine::Sqlite => format!("sqlite:{}", self.data().display()),
        }
    }

    /// `UUID_TYPE` and `TIME_TYPE` stand for the types that Django uses on this engine.
    #[track_caller]
    pub fn run(&self, sql: &str) {
        let (uuid, time) = match self.engine {
            Engine::Postgres => ("uuid", "timestamptz"),
            Engine::MariaDb | Engine::Sqlite => ("char(32)", "datetime(6)"),
        };
        let sql = sql.replace("UUID_TYPE", uuid).replace("TIME_TYPE", time).replace("PASSWORD_TEXT", PASSWORD);
        let start = if self.engine == Engine::MariaDb { "CREATE DATABASE IF NOT EXISTS app; USE app; " } else { "" };
        self.ask(&format!("{start}{sql}"));
    }

    /// The gateway's queries so far, as the server counts them. SQLite has no server to count.
    pub fn queries(&self) -> Option<usize> {
        match self.engine {
            Engine::Postgres => Some(self.server.as_ref()?.stderr().matches("LOG:  statement: SET LOCAL").count()),
            Engine::MariaDb => self
                .ask("SELECT SUM(select_commands) FROM information_schema.user_statistics WHERE user = 'reader'")
                .parse()
                .ok(),
            Engine::Sqlite => None,
        }
    }

    pub fn start(&mut self) {
        let (data, port) = (self.data().display().to_string(), self.port.to_string());
        self.server = Some(match self.engine {
            Engine::Postgres => Process::spawn(
                self.command(postgres_tool("postgres"))
                    .args(["-D", &data, "-p", &port, "-h", "127.0.0.1", "-k", &data, "-F", "-c", "shared_buffers=8MB"])
                    .args(&self.options),
            ),
            Engine::MariaDb => Process::spawn(
                self.command("mariadbd")
                    .args(self.mariadb_options())
                    .args([
                        format!("--port={port}"),
                        format!("--socket={data}/socket"),
                        "--bind-address=127.0.0.1".into(),
                    ])
                    .args(&self.options),
            ),
            Engine::Sqlite => return,
        });
        eventually("the database answers", || self.try_run("SELECT 1 WHERE 1 = 0").is_ok());
    }

    pub fn restart_with(&mut self, options: &[String]) {
        self.stop();
        self.options = options.to_vec();
        self.start();
    }

    pub fn stop(&mut self) {
        if let Some(mut server) = self.server.take() {
            // On SIGTERM, PostgreSQL would wait for its clients.
            server.signal(if self.engine == Engine::Postgres { Signal::INT } else { Signal::TERM });
            server.wait();
        }
    }

    pub fn signal(&self, signal: Signal) {
        self.server.as_ref().unwrap().signal(signal);
    }

    fn install(&self) {
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(self.folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let output = match self.engine {
            Engine::Postgres => self
                .command(postgres_tool("initdb"))
                .args(["--no-sync", "--auth=trust", "--username=postgres", "--encoding=UTF8", "--locale=C"])
                .arg(self.data())
                .output(),
            Engine::MariaDb => self
                .command("mariadb-install-db")
                .args(self.mariadb_options())
                .args(["--auth-root-authentication-method=normal", "--skip-test-db"])
                .output(),
            Engine::Sqlite => return,
        };
        let output = output.expect("the server is missing; tests/run installs it");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    }

    /// What a server's own client prints.
    #[track_caller]
    pub fn ask(&self, sql: &str) -> String {
        self.try_run(sql).unwrap()
    }

    /// The server's own client, as its administrator, waiting for statements on standard input.
    pub fn client(&self) -> Command {
        let (data, port) = (self.data().display().to_string(), self.port.to_string());
        let mut client = Command::new(if self.engine == Engine::Postgres { "psql" } else { "mariadb" });
        match self.engine {
            Engine::Postgres => {
                client.args(["-XqAt", "-v", "ON_ERROR_STOP=1", "-U", "postgres", "-h", &data, "-p", &port])
            }
            _ => client
                .args(["--no-defaults", "-Nn", "-uroot", "--default-character-set=utf8mb4", "-S"])
                .arg(format!("{data}/socket")),
        };
        client.env("PGCLIENTENCODING", "UTF8").stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        client
    }

    fn try_run(&self, sql: &str) -> Result<String, String> {
        let sql = match self.engine {
            Engine::Postgres => format!("BEGIN; {sql}; COMMIT"),
            Engine::MariaDb => sql.replace('"', "`"),
            Engine::Sqlite => {
                let done = rusqlite::Connection::open(self.data()).and_then(|file| file.execute_batch(sql));
                return done.map(|()| String::new()).map_err(|error| error.to_string());
            }
        };
        let mut client = self.client().spawn().unwrap();
        // A client that cannot connect reads nothing, and says why below.
        let _ = client.stdin.take().unwrap().write_all(sql.as_bytes());
        let output = client.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8_lossy(bytes).trim().to_owned();
        if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
    }

    /// Neither server runs as root.
    pub fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        command.current_dir(self.folder.path()).env("PATH", format!("{}:/usr/sbin", std::env::var("PATH").unwrap()));
        if rustix::process::geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// The character set is the one without emoji, which many older databases have.
    fn mariadb_options(&self) -> Vec<String> {
        let small = ["--innodb-log-file-size=4M", "--innodb-buffer-pool-size=8M", "--innodb-flush-method=nosync"];
        let plain = ["--no-defaults", "--skip-name-resolve", "--userstat", "--character-set-server=utf8mb3"];
        let folders = [("datadir", self.data()), ("tmpdir", self.folder.path().to_owned())];
        let folders = folders.map(|(option, path)| format!("--{option}={}", path.display()));
        plain.into_iter().chain(small).map(String::from).chain(folders).collect()
    }

    pub fn data(&self) -> PathBuf {
        self.folder.path().join("data")
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.stop();
        }
    }
}

/// Debian keeps the server's programs off the path.
fn postgres_tool(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    versions
        .map(|version| version.path().join("bin").join(name))
        .filter(|path| path.exists())
        .max()
        .unwrap_or(name.into())
}
