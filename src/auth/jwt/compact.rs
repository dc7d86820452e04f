//! The compact form of a signed token (RFC 7515). Nothing that is read here can be trusted yet.

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::auth::keys::Signer;
use crate::auth::verdict::TokenLimits;
use crate::config::Algorithm;
use crate::identity::Claims;
use crate::refusal::TokenFault;

pub(super) const NOT_AN_OBJECT: TokenFault = TokenFault::Malformed("a part is not a JSON object");

/// The claims that some libraries put in the header.
pub(super) const HEADER_TIMES: [&str; 2] = ["iat", "exp"];

pub struct Jwt<'a> {
    pub header: Claims,
    pub claims: Claims,
    /// A payload that is no object, which only some issuers take.
    pub(super) bare: Option<Value>,
    /// `header.payload`, exactly as sent.
    pub(super) signed: &'a str,
    pub(super) signature: &'a str,
}

impl<'a> Jwt<'a> {
    pub fn parse(token: &'a [u8], limits: TokenLimits) -> Result<Self, TokenFault> {
        if token.is_empty() {
            return Err(TokenFault::Empty);
        }
        if token.len() > limits.size {
            return Err(TokenFault::TooLarge);
        }
        let token = str::from_utf8(token).map_err(|_| TokenFault::Malformed("it is not text"))?;
        if memchr::memchr2(b' ', b'\t', token.as_bytes()).is_some() {
            return Err(TokenFault::HasSpaces);
        }
        let mut parts = token.split('.');
        let [Some(header), Some(payload), Some(signature), None] = std::array::from_fn(|_| parts.next()) else {
            return Err(TokenFault::Malformed("it does not have three parts"));
        };
        let Value::Object(members) = json(header, limits.depth)? else { return Err(NOT_AN_OBJECT) };
        let (claims, bare) = match json(payload, limits.depth)? {
            Value::Object(claims) => (claims, None),
            other => (Claims::new(), Some(other)),
        };
        Ok(Self {
            header: members,
            claims,
            bare,
            signed: &token[..header.len() + 1 + payload.len()],
            signature: unpadded(signature),
        })
    }

    /// `members` follow `alg` in the header.
    pub(super) fn sign(signer: &Signer, members: Claims, claims: &Claims) -> Result<String, String> {
        let mut header = json!({"alg": signer.algorithm()});
        members.into_iter().for_each(|(name, value)| header[name] = value);
        if let Some(kid) = signer.kid() {
            header["kid"] = kid.into();
        }
        let encode = |json: String| BASE64_URL_SAFE_NO_PAD.encode(json);
        let signed = format!("{}.{}", encode(header.to_string()), encode(json!(claims).to_string()));
        Ok(format!("{signed}.{}", signer.sign(signed.as_bytes())?))
    }

    /// `none` is not among the algorithms, so an unsigned token ends here.
    pub(super) fn algorithm(&self) -> Result<Algorithm, TokenFault> {
        let name = self.header.get("alg").filter(|name| name.is_string());
        name.and_then(|name| Algorithm::deserialize(name).ok()).ok_or(TokenFault::Algorithm)
    }

    pub(super) fn kid(&self) -> Option<&str> {
        self.header.get("kid").and_then(crate::identity::id_text)
    }
}

fn json(part: &str, max_depth: usize) -> Result<Value, TokenFault> {
    let json =
        BASE64_URL_SAFE_NO_PAD.decode(unpadded(part)).map_err(|_| TokenFault::Malformed("a part is not base64url"))?;
    // Few tokens have even that many brackets, and counting them is quick.
    if memchr::memchr2_iter(b'{', b'[', &json).nth(max_depth).is_some() && depth(&json) > max_depth {
        return Err(TokenFault::TooDeep);
    }
    serde_json::from_slice(&json).map_err(|_| NOT_AN_OBJECT)
}

/// Some libraries pad. No more than real padding is dropped, so that one token has few spellings.
fn unpadded(part: &str) -> &str {
    part.strip_suffix("==").or(part.strip_suffix('=')).unwrap_or(part)
}

/// How deeply the JSON nests, found without recursion.
fn depth(json: &[u8]) -> usize {
    let (mut level, mut deepest, mut in_string) = (0usize, 0, false);
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (in_string, byte) {
            (_, b'"') => in_string = !in_string,
            (true, b'\\') => drop(bytes.next()),
            (false, b'{' | b'[') => {
                level += 1;
                deepest = deepest.max(level);
            }
            (false, b'}' | b']') => level = level.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}
