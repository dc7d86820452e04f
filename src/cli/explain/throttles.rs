//! The throttle step: each rate, the tier that chose it, and whose budget it is.

use super::conditions::{self, reading};
use super::page::{Mark, Page, join};
use super::steps::{Explanation, Step};
use crate::policy::Facts;
use crate::refusal::Refusal;
use crate::throttle::Throttle;

impl Explanation<'_, '_> {
    pub fn throttles(&self, page: &mut Page) {
        let mut shown = Vec::new();
        for reading in self.decision.readings() {
            let facts = self.facts(reading);
            for throttle in &reading.route.throttles {
                let charge = (&throttle.name, throttle.tier(&facts), self.budget_owner(throttle, &facts));
                if !shown.contains(&charge) {
                    shown.push(charge);
                    self.throttle(page, throttle, &facts);
                }
            }
        }
        if shown.is_empty() {
            page.mark(0, Mark::Idle, "the route has no throttle", "");
        }
    }

    fn throttle(&self, page: &mut Page, throttle: &Throttle, facts: &Facts) {
        let (written, tier) = (&self.environment.config.throttles[&*throttle.name], throttle.tier(facts));
        let allowance = throttle.allowance(tier);
        let burst = allowance.burst.map(|quota| format!(" in bursts of {}", quota.burst_size())).unwrap_or_default();
        let rate = match allowance.rates.is_empty() {
            true => "unlimited".to_owned(),
            false => format!("{}{burst} for {}", join(&allowance.rates, " and "), self.budget_owner(throttle, facts)),
        };
        let chosen = match tier {
            Some(tier) => format!(", by tier {}", tier + 1),
            None if throttle.tiers.is_empty() => String::new(),
            None => ", as no tier holds".to_owned(),
        };
        let fault = self.fault_at(Step::Throttle);
        let is_spent = matches!(fault, Some(Refusal::Throttled { throttle: name, .. }) if *name == throttle.name);
        let place = tier.map_or(written.place, |tier| written.tiers[tier].place);
        page.mark(0, (!is_spent).into(), &format!("{}: {rate}{chosen}", throttle.name), &self.at(place));
        for (index, (when, _)) in throttle.tiers.iter().enumerate().take(tier.map_or(usize::MAX, |tier| tier + 1)) {
            conditions::show_tier(page, index + 1, when, facts, self.tokens);
        }
    }

    fn budget_owner(&self, throttle: &Throttle, facts: &Facts) -> String {
        let caller = match facts.identity.and_then(|identity| identity.user.as_ref()) {
            Some(user) => format!("user {user:?}"),
            None => format!("address {}", facts.ip),
        };
        let Some(sources) = &throttle.by else { return caller };
        match sources.iter().find(|source| source.read(facts).is_none_or(|value| value.text().is_empty())) {
            Some(absent) => format!("{caller}, for want of {absent}"),
            None if sources.is_empty() => "all callers together".to_owned(),
            None => {
                let readings = sources.iter().filter_map(|source| reading(source, facts, self.tokens));
                format!("callers whose {}", join(readings, " and "))
            }
        }
    }
}
