//! Forward: the request goes to the app, and the reply comes back, as unchanged as is safe.

mod added;
mod buffer;
mod connection;
mod exchange;
mod forwarding;
mod health;
mod hop;
mod http1;
mod options;
mod origin;
mod outbound;
mod pool;
mod reply;
mod request;
mod request_id;
mod reserved;
mod server;
mod socket;
mod spellings;
mod tunnel;
mod upload;
mod upstream;

pub use added::Added;
pub use buffer::read_whole;
pub use exchange::{Forwarded, forward};
pub use forwarding::{Client, Peer, is_introduced};
pub use hop::{Received, is_hop_field, receive};
pub use options::Terms;
pub use pool::{close_all_links, close_idle_links};
pub use reply::ReplyBody;
pub use request::{ClientBody, Inbound, UploadState};
pub use request_id::RequestId;
pub use reserved::{METHOD_OVERRIDES, Reserved, is_rerouting, is_untrusted_forwarding};
pub use spellings::Spellings;
pub use tunnel::{Closing, Tunnel};
pub use upstream::Upstream;
