//! Header fields that the gateway adds to a message. Unlike a `HeaderMap`, this keeps each name's spelling.

use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

#[derive(Clone, Default)]
pub struct Fields {
    /// All names and values, in one allocation.
    text: Vec<u8>,
    /// Where each field's name starts, its value starts, and its value ends.
    bounds: SmallVec<[[u32; 3]; 8]>,
}

impl Fields {
    /// The name and the value must be valid in HTTP.
    pub fn push(&mut self, name: &str, value: &[u8]) {
        self.push_with(name, |text| text.extend_from_slice(value));
    }

    /// `write_value` appends the value to the buffer that it is given.
    pub fn push_with(&mut self, name: &str, write_value: impl FnOnce(&mut Vec<u8>)) {
        if self.text.is_empty() {
            self.text.reserve(384);
        }
        let start = self.text.len();
        self.text.extend_from_slice(name.as_bytes());
        write_value(&mut self.text);
        self.bounds.push([start, start + name.len(), self.text.len()].map(|offset| offset as u32));
    }

    pub fn remove(&mut self, name: &HeaderName) {
        self.bounds.retain(|bounds| !field(&self.text, *bounds).0.eq_ignore_ascii_case(name.as_ref()));
    }

    /// Each name with its value.
    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.bounds.iter().map(|bounds| field(&self.text, *bounds))
    }

    pub fn append_to(&self, headers: &mut HeaderMap) {
        for (name, value) in self.iter() {
            if let (Ok(name), Ok(value)) = (HeaderName::from_bytes(name), HeaderValue::from_bytes(value)) {
                headers.append(name, value);
            }
        }
    }
}

fn field(text: &[u8], bounds: [u32; 3]) -> (&[u8], &[u8]) {
    let [name, value, end] = bounds.map(|offset| offset as usize);
    (&text[name..value], &text[value..end])
}
