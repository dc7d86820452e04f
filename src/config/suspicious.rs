//! Values that are legal, but probably do not mean what their writer thinks.

use std::path::Path;

pub const COMMA_LIST: &str =
    "this is one value, commas and all; write several as a list, with a variable for each: [\"${A}\", \"${B}\"]";
pub const PATH_AS_SECRET: &str =
    "this looks like a path, but its text is the secret itself; to read the file, write {file: PATH}";

/// Whether the text reads as several values with commas between them, each at least `shortest` bytes long.
pub fn resembles_list(text: &str, shortest: usize) -> bool {
    // Sentences have spaces, and LDAP names have `key=value` parts.
    let is_value = |part: &str| {
        part.len() >= shortest && !part.contains(char::is_whitespace) && !part.trim_end_matches('=').contains('=')
    };
    text.contains(',') && text.split(',').map(str::trim).all(is_value)
}

/// The file need not exist where the configuration is checked. A base64 secret may start with a slash by chance.
pub fn resembles_path(text: &str, directory: &Path) -> bool {
    const STARTS: [&str; 13] = [
        "./",
        "../",
        "~/",
        "file:",
        "/etc/",
        "/home/",
        "/mnt/",
        "/opt/",
        "/run/",
        "/secrets/",
        "/srv/",
        "/tmp/",
        "/var/",
    ];
    const ENDS: [&str; 4] = [".key", ".pem", ".secret", ".txt"];
    let text = text.trim();
    // A database's URL is a secret too, and may end in a certificate's path.
    let is_named = STARTS.iter().any(|start| text.starts_with(start))
        || (!text.contains(':') && ENDS.iter().any(|end| text.ends_with(end)));
    is_named || directory.join(text).is_file()
}
