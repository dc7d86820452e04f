//! When a path is given routes, every app that `paths` may describe reads it as a path of one of them.

use std::sync::LazyLock;

use http::Uri;

use crate::http1::escape_irregular;
use crate::route::apps::Model;

static MODELS: LazyLock<Vec<Model>> = LazyLock::new(Model::all);

/// The first byte chooses the value of `paths`.
pub fn check(input: &[u8]) {
    let Some((&choice, path)) = input.split_first() else { return };
    let Ok(target) = Uri::try_from(&*escape_irregular(&[b"/", path].concat())) else { return };
    MODELS[usize::from(choice) % MODELS.len()].check(target.path());
}
