//! The head of an HTTP/1 response, divided between hyper and the socket.

use std::time::SystemTime;

use http::{Response, header};
use hyper::body::Body;

use crate::net::lines::Lines;

/// Leaves the response only the fields that hyper acts on, and gives the others.
pub fn take_lines(response: &mut Response<impl Body>) -> Lines {
    // hyper writes a length that it knows, but for HEAD and 304 the length is not that of the body.
    let has_own_length = response.body().size_hint().exact().is_some_and(|length| length > 0);
    let headers = std::mem::take(response.headers_mut());
    let (mut lines, mut has_date) = (Lines::with_capacity(512), false);
    for (name, value) in &headers {
        match *name {
            header::CONTENT_LENGTH if has_own_length => {}
            header::CONNECTION | header::CONTENT_LENGTH | header::TRAILER | header::TRANSFER_ENCODING => {
                response.headers_mut().append(name, value.clone());
            }
            _ => lines.add_in_title_case(name, value),
        }
        has_date |= name == header::DATE;
    }
    if !has_date {
        lines.add(b"Date", httpdate::fmt_http_date(SystemTime::now()).as_bytes());
    }
    lines
}
