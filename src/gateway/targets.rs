//! Where an allowed request goes, and whose `headers` it gets.

use std::cmp::Reverse;

use http::{HeaderValue, Method};
use smallvec::SmallVec;

use super::policy::{Policy, Reading};
use super::route::Target;
use crate::config::FieldName;
use crate::policy::{Fill, Trust};
use crate::refusal::Refusal;

/// The serving route's target, and those of other readings that lead to the same upstream. Another upstream's
/// headers may hold its secrets, and are left out.
pub(super) struct Targets<'d, 's> {
    pub serving: &'s Target,
    /// The longest path first.
    pub all: SmallVec<[(&'d Reading<'s>, &'s Target); 1]>,
}

/// One route's rule for one header.
struct Rule<'s> {
    /// In [`Targets::all`].
    index: usize,
    fill: &'s Fill,
    /// The highest wins: a route that spells the suffix out, the more trusted source, a route that is enforced.
    rank: (bool, Trust, bool),
}

impl<'d, 's> Targets<'d, 's> {
    /// `target_of` gives `None` for a second route that does not know the version, and need not.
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
        self.all.len() == 1 || self.winner(&self.all[index].0.method, name).is_some_and(|rule| rule.index == index)
    }

    /// Refuses readings whose headers cannot be merged. Either way, only the targets of `method` stay.
    pub fn settle_headers(&mut self, method: &Method) -> Result<(), Refusal> {
        if self.all.len() == 1 {
            return Ok(());
        }
        let outcome = self.check_override(method).and_then(|()| self.check_suffix());
        self.all.retain(|(reading, _)| reading.method == method);
        outcome
    }

    /// Nobody knows which method the app will go by, so the routes of both must tell it the same.
    fn check_override(&self, own: &Method) -> Result<(), Refusal> {
        let mut methods = self.all.iter().map(|(reading, _)| &reading.method);
        let Some(other) = methods.find(|method| *method != own) else { return Ok(()) };
        let fill = |method, name| self.winner(method, name).map(|rule| rule.fill);
        let mut names = self.all.iter().flat_map(|(_, target)| target.headers.names());
        if self.version(own) != self.version(other) || names.any(|name| fill(own, name) != fill(other, name)) {
            return Err(Refusal::BadRequest("the routes of the method and of its override set a header differently"));
        }
        Ok(())
    }

    /// Of two verified values for one header, neither is safe: a view may take one user's nickname for another's id.
    fn check_suffix(&self) -> Result<(), Refusal> {
        for (reading, target) in &self.all {
            for name in target.headers.names().filter(|name| target.headers.vouches_in(name)) {
                let Some(winner) = self.winner(&reading.method, name) else { continue };
                if self.rules(&reading.method, name).any(|rule| rule.rank == winner.rank && rule.fill != winner.fill) {
                    return Err(Refusal::AmbiguousPath(format!(
                        "the routes with and without the format suffix fill `{}` from different sources; \
                         say how your app reads it in `paths.suffix`",
                        name.spelling()
                    )));
                }
            }
        }
        Ok(())
    }

    /// Among rules of one rank, that of the longest path.
    fn winner(&self, method: &Method, name: &FieldName) -> Option<Rule<'s>> {
        self.rules(method, name).min_by_key(|rule| Reverse(rule.rank))
    }

    fn rules(&self, method: &Method, name: &FieldName) -> impl Iterator<Item = Rule<'s>> {
        self.all.iter().enumerate().filter_map(move |(index, &(reading, target))| {
            let fill = target.headers.fill(name).filter(|_| reading.method == method)?;
            Some(Rule { index, fill, rank: (reading.spells_suffix, fill.trust(), reading.route.enforce) })
        })
    }

    fn version(&self, method: &Method) -> Option<&'s HeaderValue> {
        self.all.iter().filter(|(reading, _)| reading.method == method).find_map(|(_, target)| target.version.as_ref())
    }
}

/// The view of `/users` serves `/users.json`, so it needs the headers of `/users` rather than those of `/`.
fn specificity(reading: &Reading) -> (usize, bool) {
    let path = &reading.route.matcher.path;
    (path.depth(), path.ends_in_literal())
}
