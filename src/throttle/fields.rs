//! The `RateLimit` and `RateLimit-Policy` response fields.

use smallvec::SmallVec;

use super::RateLimitStatus;
use crate::config::Rate;
use crate::net::fields::Fields;

/// What the fields always say of one rate.
pub struct Notice {
    /// Such as `"api";r=`.
    opening: Box<[u8]>,
    /// Such as `"api";q=60;w=60`.
    policy: Box<[u8]>,
}

/// Where a caller stands in each rate that was counted.
#[derive(Default)]
pub struct RateLimitFields<'t>(SmallVec<[Item<'t>; 2]>);

struct Item<'t> {
    notice: &'t Notice,
    remaining: u32,
    reset_seconds: u32,
}

impl Notice {
    /// The shortest window takes the throttle's name, and the others add their period: `"api"`, `"api-day"`.
    pub(super) fn for_each_of(throttle: &str, rates: &[Rate]) -> Vec<Self> {
        let notice = |(index, rate): (usize, &Rate)| {
            let label = match rate.to_string().split_once('/') {
                Some((_, period)) if index > 0 => format!("\"{throttle}-{period}\""),
                _ => format!("\"{throttle}\""),
            };
            let policy = format!("{label};q={};w={}", rate.count, rate.period.as_secs());
            Self { opening: format!("{label};r=").into_bytes().into(), policy: policy.into_bytes().into() }
        };
        rates.iter().enumerate().map(notice).collect()
    }
}

impl<'t> RateLimitFields<'t> {
    pub(super) fn note(&mut self, notice: &'t Notice, standing: &RateLimitStatus) {
        let reset_seconds = standing.reset_seconds().try_into().unwrap_or(u32::MAX);
        self.0.push(Item { notice, remaining: standing.remaining, reset_seconds });
    }

    /// Both fields are lists, so any that the app sent can stay beside them.
    pub fn to_fields(&self) -> Fields {
        let mut fields = Fields::default();
        self.add_list(&mut fields, "RateLimit", |text, item| {
            text.extend_from_slice(&item.notice.opening);
            text.extend_from_slice(itoa::Buffer::new().format(item.remaining).as_bytes());
            text.extend_from_slice(b";t=");
            text.extend_from_slice(itoa::Buffer::new().format(item.reset_seconds).as_bytes());
        });
        self.add_list(&mut fields, "RateLimit-Policy", |text, item| text.extend_from_slice(&item.notice.policy));
        fields
    }

    fn add_list(&self, fields: &mut Fields, name: &str, write: impl Fn(&mut Vec<u8>, &Item)) {
        let Some((first, others)) = self.0.split_first() else { return };
        fields.push_with(name, |text| {
            write(text, first);
            for item in others {
                text.extend_from_slice(b", ");
                write(text, item);
            }
        });
    }
}
