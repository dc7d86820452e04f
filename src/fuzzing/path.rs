//! When a path is given a route, every app reads it as a path of that route.

use std::sync::LazyLock;

use http::{Method, Uri};

use crate::proxy::escape_irregular;
use crate::route::apps::App;
use crate::route::{HostPattern, Matcher, Table};

const GUARDED: [&[&str]; 2] = [&["admin"], &["api", "admin"]];

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    let mut table = Table::new(&["json".to_owned()]);
    for path in GUARDED.iter().map(|segments| segments.join("/")).chain([String::new()]) {
        let path = format!("/{path}").parse().unwrap();
        table.add(Matcher { hosts: vec![HostPattern::Any], path, ..Matcher::default() });
    }
    table
});

pub fn check(input: &[u8]) {
    let Ok(target) = Uri::try_from(&*escape_irregular(&[b"/", input].concat())) else { return };
    let Ok(matches) = TABLE.find("", target.path(), &Method::GET) else { return };
    for app in App::all() {
        for (route, segments) in GUARDED.iter().enumerate() {
            assert_eq!(app.reaches(target.path(), segments), matches[0].route == route, "{app:?}");
        }
    }
}
