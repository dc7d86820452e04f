//! How one request is to be forwarded.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::hop::RequestFlags;
use super::redirects::PublicBase;
use super::reserved::Reserved;
use crate::config::{Limits, Size};
use crate::net::fields::Fields;

pub struct ForwardOptions<'a> {
    pub flags: RequestFlags,
    pub client_ip: IpAddr,
    pub added: Fields,
    pub max_body: Option<Size>,
    /// The route's, in place of the upstream's.
    pub timeout: Option<Duration>,
    /// Present with `rewrite_redirects`.
    pub public_base: Option<Box<PublicBase>>,
    pub limits: &'a Limits,
    pub reserved: &'a Arc<Reserved>,
}
