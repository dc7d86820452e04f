//! An exact sliding window in bounded memory.
//!
//! Requests that fall within a sixtieth of the period form a group, which stops counting when its last
//! member does. So room may come free a little late, and never early. Small limits need no groups.

use std::time::Duration;

use smallvec::SmallVec;

use super::RateLimitStatus;
use crate::config::Rate;

const GROUPS: u32 = 60;

/// Times are nanoseconds of uptime.
#[derive(Clone)]
pub struct Window {
    period_seconds: u32,
    total: u32,
    /// Until when the newest group takes members.
    open_until: u64,
    groups: SmallVec<[Group; 1]>,
    /// The fleet's count is known to be at least this, until it expires.
    fleet: Group,
}

#[derive(Clone, Copy, Default)]
struct Group {
    expires: u64,
    count: u32,
}

impl Window {
    pub fn new(rate: Rate) -> Self {
        Self {
            period_seconds: rate.period.as_secs() as u32,
            total: 0,
            open_until: 0,
            groups: SmallVec::new(),
            fleet: Group::default(),
        }
    }

    /// A caller keeps the count when a tier or a reload changes the limit but not the period.
    pub fn serves(&self, rate: Rate) -> bool {
        u64::from(self.period_seconds) == rate.period.as_secs()
    }

    pub fn has_room(&mut self, rate: Rate, now: u64) -> bool {
        let expired = self.groups.iter().take_while(|group| group.expires <= now).count();
        if expired > 0 {
            self.total -= self.groups.drain(..expired).map(|group| group.count).sum::<u32>();
        }
        self.total < rate.count && !self.is_full_in_fleet(rate, now)
    }

    /// Counts a request, and tells when it stops counting.
    pub fn admit(&mut self, rate: Rate, now: u64) -> u64 {
        let period = rate.period.as_nanos() as u64;
        // Workers read the clock before they take the lock, so `now` may be slightly behind.
        let expires = self.groups.last().map_or(0, |newest| newest.expires).max(now + period);
        self.total += 1;
        match self.groups.last_mut() {
            Some(newest) if rate.count > GROUPS && now < self.open_until => {
                *newest = Group { expires, count: newest.count + 1 };
            }
            _ => {
                self.groups.push(Group { expires, count: 1 });
                self.open_until = now + period / u64::from(GROUPS);
            }
        }
        expires
    }

    /// Stops counting a request that was admitted at `admitted`.
    pub fn refund(&mut self, rate: Rate, admitted: u64) {
        let expires = admitted + rate.period.as_nanos() as u64;
        let Some(index) = self.groups.iter().position(|group| group.expires >= expires) else { return };
        self.total -= 1;
        self.groups[index].count -= 1;
        if self.groups[index].count == 0 {
            self.groups.remove(index);
            // The group before it must not take members again.
            self.open_until = if index == self.groups.len() { 0 } else { self.open_until };
        }
    }

    pub fn note_full(&mut self, rate: Rate, until: u64) {
        self.fleet = Group { expires: until, count: rate.count };
    }

    fn is_full_in_fleet(&self, rate: Rate, now: u64) -> bool {
        now < self.fleet.expires && self.fleet.count >= rate.count
    }

    pub fn status(&self, rate: Rate, now: u64, admitted: bool) -> RateLimitStatus {
        if self.is_full_in_fleet(rate, now) {
            let reset = Duration::from_nanos(self.fleet.expires - now).min(rate.period);
            return RateLimitStatus { remaining: 0, reset, refused: !admitted };
        }
        let mut left = self.total;
        let frees_room = self.groups.iter().find(|group| {
            left -= group.count;
            left < rate.count
        });
        RateLimitStatus {
            remaining: rate.count.saturating_sub(self.total),
            reset: frees_room.map_or(rate.period, |group| Duration::from_nanos(group.expires - now).min(rate.period)),
            refused: !admitted && self.total >= rate.count,
        }
    }
}
