use std::sync::LazyLock;

use http::Method;
use proptest::prelude::*;

use super::apps::Model;
use super::lookup::Ambiguity;
use super::*;

fn table(paths: &[&str]) -> Table {
    let mut table = Table::new(Default::default(), &["json".to_owned()]);
    for path in paths {
        let path: PathPattern = path.parse().unwrap();
        let params = path.placeholders().map(|(index, name)| (index, name.clone())).collect();
        assert_eq!(table.add(Matcher { hosts: vec![HostPattern::Any], path, params, ..Matcher::default() }), None);
    }
    table
}

fn routes(table: &Table, path: &str) -> Result<Vec<usize>, Miss> {
    Ok(table.lookup("", path).find(&Method::GET)?.iter().map(|found| found.route).collect())
}

#[test]
fn the_longest_path_wins_then_the_first_literal() {
    let table = table(&["/", "/a", "/a/{x}", "/{y}/b", "/{y}/b/c"]);
    assert_eq!(routes(&table, "/ab"), Ok(vec![0]));
    assert_eq!(routes(&table, "/a/"), Ok(vec![1]));
    assert_eq!(routes(&table, "/a/b"), Ok(vec![2]));
    assert_eq!(routes(&table, "/z/b"), Ok(vec![3]));
    assert_eq!(routes(&table, "/a/b/c/d"), Ok(vec![4]));
}

#[test]
fn a_format_suffix_adds_the_rules_of_the_bare_path() {
    let table = table(&["/", "/users", "/openapi.json", "/report", "/report.json"]);
    assert_eq!(routes(&table, "/users.json"), Ok(vec![0, 1]));
    assert_eq!(routes(&table, "/users/7.json"), Ok(vec![1]));
    assert_eq!(routes(&table, "/report.json"), Ok(vec![4, 3]));
    assert_eq!(routes(&table, "/openapi.json"), Ok(vec![2]));
}

#[test]
fn a_path_with_endless_readings_is_refused() {
    let path = format!("/{}", "/a;b%2F..%5C%2e%3B\\".repeat(2000));
    assert_eq!(routes(&table(&["/", "/x"]), &path), Err(Miss::Ambiguous(Some(0), Ambiguity::TooManyReadings)));
}

#[test]
fn the_work_on_a_path_is_bounded_by_its_length() {
    let rewrites = readings::Rewrites::new(Default::default());
    for repeats in [1, 10, 100, 2000] {
        let path = "/a;b%2F..%5C%2e%3B\\//%00%0A".repeat(repeats);
        let scanned = std::cell::Cell::new(0);
        let count = |scan: &scan::Scan| {
            scanned.update(|bytes| bytes + scan.path().len());
            true
        };
        assert!(!rewrites.readings(path.as_bytes(), count).is_complete);
        assert!(scanned.get() <= 3000 + 5 * path.len());
    }
}

fn odd_path() -> impl Strategy<Value = String> {
    let words = [
        "api",
        "admin",
        "api",
        "admin",
        "Admin",
        "%61dmin",
        "x",
        "..",
        ".",
        "%2e%2E",
        "",
        "admin;v",
        "..;",
        "admin.json",
        ".json",
        "admin%0A",
        "ad%00",
    ];
    let separators = ["/", "/", "/", "/", "/", "//", "%2F", "\\", "%5c", "%3B/", ""];
    let step = (prop::sample::select(words.to_vec()), prop::sample::select(separators.to_vec()));
    prop::collection::vec(step, 1..6)
        .prop_map(|steps| steps.into_iter().fold("/".to_owned(), |path, (word, separator)| path + word + separator))
}

static MODELS: LazyLock<Vec<Model>> = LazyLock::new(Model::all);

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, ..crate::testing::seeded() })]

    #[test]
    fn no_app_reaches_a_guarded_path_through_a_laxer_route(path in odd_path(), model in 1..MODELS.len()) {
        MODELS[0].check(&path);
        MODELS[model].check(&path);
    }

    #[test]
    fn decoding_agrees_with_the_usual_library(text in "[%2fFgé/]{0,8}") {
        prop_assert_eq!(segments::decode(text.as_bytes()), percent_encoding::percent_decode_str(&text).collect::<Vec<_>>());
    }

    #[test]
    fn the_readings_that_are_skipped_lead_to_the_same_routes(
        paths in prop::sample::subsequence(vec!["/", "/api", "/api/admin", "/admin/{id}", "/x/x/x", "/Admin.json"], 1..4),
        exact in any::<bool>(),
        path in odd_path(),
    ) {
        let mut table = table(&paths);
        if exact {
            table.add(Matcher { hosts: vec![HostPattern::Any], path: "/api".parse().unwrap(), exact, ..Matcher::default() });
        }
        let found = table.lookup("", &path).find(&Method::GET);
        if !matches!(found, Err(Miss::Ambiguous(..))) {
            for reading in table.rewrites.readings(path.as_bytes(), |_| true).list {
                let other = table.lookup("", str::from_utf8(&reading.path).unwrap()).find(&Method::GET);
                prop_assert!(other == found || matches!(other, Err(Miss::Ambiguous(_, Ambiguity::TooManyReadings))));
            }
        }
    }
}
