//! A rate, a length of time or a size that is accepted prints as text that reads back as the same value.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use crate::config::{Rate, Size, TimeSpan};

pub fn check(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    round_trip::<TimeSpan>(text);
    round_trip::<Size>(text);
    if let Some(rate) = round_trip::<Rate>(text) {
        assert!(rate.period.as_secs() > 0);
    }
}

fn round_trip<T: FromStr<Err = String> + Display + Debug + PartialEq>(text: &str) -> Option<T> {
    let value: T = text.parse().ok()?;
    assert_eq!(value.to_string().parse().as_ref(), Ok(&value));
    Some(value)
}
