//! Where an allowed request goes, and whose `headers` it gets.

use std::cmp::Reverse;

use smallvec::SmallVec;

use super::policy::{Policy, Reading};
use super::route::Target;
use crate::config::FieldName;
use crate::refusal::Refusal;

/// The serving route's target, and those of other readings that lead to the same upstream. Another upstream's
/// headers may hold its secrets, and are left out.
pub(super) struct Targets<'d, 's> {
    pub serving: &'s Target,
    /// Where several set a header, the first wins.
    pub all: SmallVec<[(&'d Reading<'s>, &'s Target); 1]>,
}

impl<'d, 's> Targets<'d, 's> {
    /// `target_of` gives `None` for a second route on trial that does not know the version.
    pub fn choose(
        policy: &'d Policy<'s>,
        target_of: impl Fn(&Reading<'s>) -> Result<Option<&'s Target>, Refusal>,
    ) -> Result<Self, Refusal> {
        let mut all = SmallVec::<[(&Reading, &Target); 1]>::new();
        for reading in &policy.readings {
            let Some(target) = target_of(reading)? else { continue };
            if all.first().is_none_or(|(_, serving)| serving.has_same_destination(target)) {
                all.push((reading, target));
            }
        }
        let serving = all.first().ok_or(Refusal::NoRoute)?.1;
        all.sort_by_key(|(reading, _)| Reverse(specificity(reading)));
        Ok(Self { serving, all })
    }

    /// Whether the target at `index` has the say over a header that it names.
    pub fn sets(&self, index: usize, name: &FieldName) -> bool {
        !self.all[..index].iter().any(|(_, earlier)| earlier.headers.names().any(|other| other == name))
    }

    /// Nobody knows which method the app will go by, so the routes of both must tell it the same.
    pub fn check_override(&self) -> Result<(), Refusal> {
        let Some(((first, target), others)) = self.all.split_first() else { return Ok(()) };
        match others.iter().find(|(reading, _)| reading.method != first.method) {
            Some((_, other)) if target.contradicts(other) => {
                Err(Refusal::BadRequest("the routes of the method and of its override set a header differently"))
            }
            _ => Ok(()),
        }
    }
}

/// The view of `/users` serves `/users.json`, so it needs the headers of `/users` rather than those of `/`.
fn specificity(reading: &Reading) -> (usize, bool) {
    let path = &reading.route.matcher.path;
    (path.depth(), path.ends_in_literal())
}
