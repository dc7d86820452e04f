//! Writes any value as an ASCII header value that percent-decoding gives back.

use super::source::{Value, json_text};

pub fn encode(out: &mut Vec<u8>, value: &Value) {
    match value {
        Value::Scopes(scopes) => join(out, scopes.iter().map(|scope| scope.as_bytes()), b' '),
        Value::Json(serde_json::Value::Array(items)) => join(out, items.iter().map(json_text), b','),
        _ => escape(out, &value.text(), None),
    }
}

fn join(out: &mut Vec<u8>, items: impl Iterator<Item = impl AsRef<[u8]>>, separator: u8) {
    for (index, item) in items.enumerate() {
        if index > 0 {
            out.push(separator);
        }
        escape(out, item.as_ref(), Some(separator));
    }
}

fn escape(out: &mut Vec<u8>, text: &[u8], separator: Option<u8>) {
    // HTTP drops the spaces around a value, so those are escaped and the inner ones are not.
    let start = text.iter().position(|&byte| byte != b' ').unwrap_or(text.len());
    let end = text.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
    let is_plain = |byte: u8| (b' '..=b'~').contains(&byte) && byte != b'%' && Some(byte) != separator;
    if (start, end) == (0, text.len()) && text.iter().copied().all(is_plain) {
        return out.extend_from_slice(text);
    }
    for (index, &byte) in text.iter().enumerate() {
        if is_plain(byte) && (start..end).contains(&index) {
            out.push(byte);
        } else {
            out.extend_from_slice(percent_encoding::percent_encode_byte(byte).as_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    fn encode(value: &serde_json::Value) -> String {
        let mut out = Vec::new();
        super::encode(&mut out, &Value::Json(value));
        http::HeaderValue::try_from(out).unwrap().to_str().unwrap().to_owned()
    }

    fn decode(text: &str) -> String {
        percent_encoding::percent_decode_str(text.trim()).decode_utf8().unwrap().into_owned()
    }

    #[test]
    fn only_what_is_unsafe_is_escaped() {
        assert_eq!(encode(&json!(" Zoë, 100%\r\nX: y ")), "%20Zo%C3%AB, 100%25%0D%0AX: y%20");
        assert_eq!(encode(&json!(["a,b", 7, true])), "a%2Cb,7,true");
        assert_eq!(encode(&json!({"a": [1, "é"]})), r#"{"a":[1,"%C3%A9"]}"#);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn text_survives_the_trip(text in "[ ,%a\\r\\n\\t]{0,3}(%41|%0a)?(?s:.){0,12}[ ,%]{0,2}") {
            prop_assert_eq!(decode(&encode(&json!(text))), text);
        }

        #[test]
        fn lists_survive_the_trip(items in prop::collection::vec("[ ,%]{0,2}(%2C)?(?s:.){0,6}[ ,]{0,2}", 1..5)) {
            prop_assert_eq!(encode(&json!(items)).split(',').map(decode).collect::<Vec<_>>(), items);
        }
    }
}
