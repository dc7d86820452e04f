//! The secret that a single node makes for itself, in `data_dir`.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use crate::random;

const FILE: &str = "session-secret";
/// The file is one line: this, a space, and the secret.
const FORMAT: &str = "tollgate-session-secret-1";

/// None if there is no such file.
pub fn read(data_dir: &Path) -> Result<Option<String>, String> {
    let path = data_dir.join(FILE);
    let text = match fs::read_to_string(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read.map_err(|error| format!("cannot read {}: {error}", path.display()))?,
    };
    let secret = text.trim().strip_prefix(FORMAT).and_then(|rest| rest.strip_prefix(' ')).filter(|it| it.len() == 64);
    let damaged = || format!("{} is damaged, or from a newer release; removing it signs everybody out", path.display());
    secret.map(|secret| Some(secret.to_owned())).ok_or_else(damaged)
}

pub fn read_or_create(data_dir: &Path) -> Result<String, String> {
    if let Some(secret) = read(data_dir)? {
        return Ok(secret);
    }
    let cannot = |cause| format!("cannot keep a secret in {}: {cause}; set `sessions.secret`", data_dir.display());
    create(data_dir).map_err(|error| cannot(error.to_string()))?;
    read(data_dir)?.ok_or_else(|| cannot("it was removed".to_owned()))
}

/// The file appears whole or not at all, and never replaces one that another process has just made.
fn create(data_dir: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(data_dir)?;
    let (path, draft) = (data_dir.join(FILE), data_dir.join(format!("{FILE}.new-{}", random::hex::<8>())));
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    let written = writeln!(file, "{FORMAT} {}", random::hex::<32>()).and_then(|()| file.sync_all());
    let linked = written.and_then(|()| match fs::hard_link(&draft, &path) {
        // Some file systems have no links.
        Err(error) if error.kind() != ErrorKind::AlreadyExists => fs::rename(&draft, &path),
        _ => Ok(()),
    });
    let _ = fs::remove_file(&draft);
    linked.and_then(|()| File::open(data_dir)?.sync_all())
}
