//! The proxy as clients, apps and operators meet it: protocols, streams, reloads and limits.

mod access_log;
mod browser;
mod certificates;
mod cors;
mod drain;
mod floods;
mod framing;
mod grpc;
mod http2;
mod limits;
mod metrics;
pub mod peers;
mod pools;
mod proxy_protocol;
mod reload;
pub mod scripted;
mod streams;
mod tls;
mod transparency;
mod uploads;
mod websockets;
