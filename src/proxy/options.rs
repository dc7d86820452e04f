//! How one request is to be forwarded.

use std::sync::Arc;

use super::added::Added;
use super::hop::Received;
use super::reserved::Reserved;
use crate::config::{Limits, Size};

pub struct Terms<'a> {
    pub received: Received,
    pub added: Added,
    pub max_body: Option<Size>,
    pub limits: &'a Limits,
    pub reserved: &'a Arc<Reserved>,
}
