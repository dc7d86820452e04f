//! Lengths of time and sizes, as people write them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::problem::did_you_mean;
use super::shapes::from_text;

/// Milliseconds in each unit, and its spellings. The first is the one that is printed.
const TIME_UNITS: [(u64, &[&str]); 6] = [
    (604_800_000, &["week", "w", "wk", "weeks"]),
    (86_400_000, &["day", "d", "days"]),
    (3_600_000, &["hour", "h", "hr", "hrs", "hours"]),
    (60_000, &["min", "m", "mins", "minute", "minutes"]),
    (1_000, &["s", "sec", "secs", "second", "seconds"]),
    (1, &["ms"]),
];

const SIZE_UNITS: [(u64, &[&str]); 7] = [
    (1 << 30, &["GiB", "G"]),
    (1 << 20, &["MiB", "M"]),
    (1 << 10, &["KiB", "K"]),
    (1_000_000_000, &["GB"]),
    (1_000_000, &["MB"]),
    (1_000, &["kB"]),
    (1, &["B", "bytes", ""]),
];

/// Keeps sums of times far from overflow.
const MAX_SPAN: Duration = Duration::from_secs(100 * 366 * 86_400);

/// Past this, an `f64` skips whole numbers.
const MAX_EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// A length of time, such as `30s` or `7day`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TimeSpan(pub Duration);

/// A number of bytes, such as `64KiB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

from_text!(TimeSpan, Size);

impl TimeSpan {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl Size {
    pub fn bytes(self) -> usize {
        usize::try_from(self.0).unwrap_or(usize::MAX)
    }
}

impl FromStr for TimeSpan {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim() == "0" {
            return Ok(Self::seconds(0));
        }
        let span = Duration::from_millis(quantity(text, &TIME_UNITS, "a length of time, such as 30s or 5min")?);
        if span > MAX_SPAN {
            return Err(format!("`{text}` is longer than 100 years"));
        }
        Ok(Self(span))
    }
}

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        quantity(text, &SIZE_UNITS, "a size, such as 64KiB or 10MiB").map(Self)
    }
}

impl fmt::Display for TimeSpan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.0.as_millis() as u64 {
            0 => f.write_str("0s"),
            millis => write_quantity(f, millis, &TIME_UNITS),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write_quantity(f, self.0, &SIZE_UNITS)
    }
}

fn quantity(text: &str, units: &[(u64, &[&str])], what: &str) -> Result<u64, String> {
    let trimmed = text.trim();
    let digits = trimmed.find(|c: char| !c.is_ascii_digit() && c != '.' && c != '_');
    let (number, unit) = trimmed.split_at(digits.unwrap_or(trimmed.len()));
    let number: f64 = number.replace('_', "").parse().map_err(|_| format!("`{text}` is not {what}"))?;
    let unit = unit.trim();
    match units.iter().find(|(_, names)| names.iter().any(|name| name.eq_ignore_ascii_case(unit))) {
        Some((scale, _)) if number * *scale as f64 > MAX_EXACT => Err(format!("`{text}` is too large")),
        Some((scale, _)) => Ok((number * *scale as f64).round() as u64),
        None if unit.starts_with(',') => Err(format!("`{text}` has a comma; write numbers as 1.5 or 1000")),
        None if unit.is_empty() => Err(format!("`{text}` needs a unit; expected {what}")),
        None => {
            let hint = did_you_mean(unit, units.iter().map(|(_, names)| names[0]));
            Err(format!("unknown unit `{unit}`{hint}"))
        }
    }
}

fn write_quantity(f: &mut fmt::Formatter, amount: u64, units: &[(u64, &[&str])]) -> fmt::Result {
    let fits = |(scale, _): &&(u64, &[&str])| amount.is_multiple_of(*scale) && (amount > 0 || *scale == 1);
    units.iter().find(fits).map_or(Ok(()), |(scale, names)| write!(f, "{}{}", amount / scale, names[0]))
}
