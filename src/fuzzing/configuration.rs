//! A file is accepted, or refused with a reason, and the verdict is the same when Windows has saved it.

use crate::config::{Config, Report, YamlFile, text};
use crate::gateway::Services;
use crate::server::Setup;

pub fn check(input: &[u8]) {
    // A secret's `file` is read while parsing, and the fuzzer must not wander the disk.
    let Some(text) = text::decode(input).ok().filter(|text| !text.to_ascii_lowercase().contains("file")) else {
        return;
    };
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let windows: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    if !text.starts_with('\0') {
        assert_eq!(text::decode(&windows).as_ref(), Ok(&text));
    }

    let shown = match load(YamlFile::from_text("gateway.yaml", text)) {
        Ok(warnings) => warnings.to_string(),
        Err(errors) => {
            assert!(errors.len() > 0, "refused without a reason");
            errors.to_string()
        }
    };
    assert!(!shown.contains('\u{1b}'), "the file's text can steer the terminal");
}

/// Compiles only what names no other file.
fn load(file: YamlFile) -> Result<Report, Report> {
    let (config, files): (Config, _) = file.parse()?;
    if !files.is_empty() || config.issuers.values().any(|issuer| issuer.jwks.is_some()) {
        return Ok(Report::default());
    }
    Ok(Setup::load(file, Services::offline(), None)?.warnings)
}
