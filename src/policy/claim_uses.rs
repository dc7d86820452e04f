//! Which claims the rules read, and of a list, which members. A session keeps no more than that.

use std::collections::{BTreeMap, HashSet};

use serde_json::Value;

use crate::digest::fingerprint;
use crate::identity::{ClaimPath, Claims, claim_matches};

/// By the claim's path.
#[derive(Clone, Default)]
pub struct ClaimUses(BTreeMap<String, ClaimUse>);

#[derive(Clone)]
struct ClaimUse {
    path: ClaimPath,
    /// The only values that are looked for. None when the whole claim is read.
    members: Option<Vec<Value>>,
}

impl ClaimUses {
    pub fn add_whole(&mut self, path: &ClaimPath) {
        self.0.insert(path.to_string(), ClaimUse { path: path.clone(), members: None });
    }

    pub fn add_members(&mut self, path: &ClaimPath, wanted: &[Value]) {
        let new = || ClaimUse { path: path.clone(), members: Some(Vec::new()) };
        if let Some(members) = &mut self.0.entry(path.to_string()).or_insert_with(new).members {
            members.extend_from_slice(wanted);
            members.sort_by_cached_key(Value::to_string);
            members.dedup();
        }
    }

    pub fn top_names(&self) -> HashSet<String> {
        self.0.values().map(|used| used.path.top().to_owned()).collect()
    }

    /// The part of `claims` on which every rule gives the same answer as on all of them.
    pub fn select(&self, claims: &Claims) -> Claims {
        let mut kept = Claims::new();
        // Shortened lists first, so that a claim that is read whole replaces those inside it.
        let (lists, whole): (Vec<_>, Vec<_>) = self.0.values().partition(|used| used.members.is_some());
        for ClaimUse { path, members } in lists.into_iter().chain(whole) {
            match (path.find(claims), members) {
                (None, _) => {}
                (Some(Value::Array(items)), Some(wanted)) if !wanted.iter().any(Value::is_array) => {
                    path.set(&mut kept, items.iter().filter(|item| claim_matches(item, wanted)).cloned().collect());
                }
                (Some(value), _) => path.set(&mut kept, value.clone()),
            }
        }
        // The members of a list must keep their places.
        for top in self.0.values().filter(|used| used.path.has_index()).map(|used| used.path.top()) {
            kept.extend(claims.get(top).map(|value| (top.to_owned(), value.clone())));
        }
        kept
    }

    /// A short digest of each use, to store beside what [`Self::select`] kept.
    pub fn digests(&self) -> Vec<u32> {
        self.0.iter().map(|(path, used)| digest(path, used.members.as_deref())).collect()
    }

    /// Whether claims that were selected for `digests` serve these uses too.
    pub fn is_served_by(&self, digests: &[u32]) -> bool {
        let has = |path, members| digests.contains(&digest(path, members));
        self.0.iter().all(|(path, used)| has(path, None) || has(path, used.members.as_deref()))
    }
}

fn digest(path: &str, members: Option<&[Value]>) -> u32 {
    let [a, b, c, d, ..] = fingerprint(serde_json::json!([path, members]).to_string().as_bytes());
    u32::from_be_bytes([a, b, c, d])
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn uses(whole: &[&str], members: &[(&str, &str)]) -> ClaimUses {
        let mut uses = ClaimUses::default();
        members.iter().for_each(|(path, member)| uses.add_members(&ClaimPath::new(path), &[json!(member)]));
        whole.iter().for_each(|path| uses.add_whole(&ClaimPath::new(path)));
        uses
    }

    #[test]
    fn only_what_is_read_is_kept() {
        let claims =
            json!({"groups": ["a", "b"], "realm": {"roles": ["x", "y"], "other": 1}, "name": "n", "team": "t"});
        let kept = |uses: ClaimUses| Value::from(uses.select(claims.as_object().unwrap()));
        let members = [("groups", "b"), ("/realm/roles", "z"), ("team", "u")];
        assert_eq!(kept(uses(&["gone"], &members)), json!({"groups": ["b"], "realm": {"roles": []}, "team": "t"}));
        assert_eq!(kept(uses(&["realm"], &members[1..2])), json!({"realm": claims["realm"]}));
        assert_eq!(kept(uses(&[], &[("groups", "z"), ("/groups/1", "b")])), json!({"groups": ["a", "b"]}));
    }

    #[test]
    fn a_whole_claim_serves_any_members_but_members_serve_only_themselves() {
        let (a, b, whole) = (uses(&[], &[("groups", "a")]), uses(&[], &[("groups", "b")]), uses(&["groups"], &[]));
        assert!(a.is_served_by(&a.digests()) && a.is_served_by(&whole.digests()) && uses(&[], &[]).is_served_by(&[]));
        assert!(!a.is_served_by(&b.digests()) && !whole.is_served_by(&a.digests()));
    }
}
