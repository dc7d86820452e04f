//! Entra ID's tenants. They share one key set, so a good signature alone does not tell whose token it is.

/// Stands for any tenant, in the issuer of a shared endpoint or key.
pub const ANY_TENANT: &str = "{tenantid}";

/// Whether `issuer` is `pattern`, with one path segment in place of a tenant placeholder.
pub fn fits(pattern: &str, issuer: &str) -> bool {
    let Some((before, after)) = pattern.split_once(ANY_TENANT) else { return pattern == issuer };
    let tenant = issuer.strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
    tenant.is_some_and(|tenant| !tenant.is_empty() && !tenant.contains(['/', '{']))
}

/// Whether a key that is marked for `key_issuer` may sign a token from `iss`.
pub fn key_covers(key_issuer: &str, iss: &str) -> bool {
    // Version 1 tokens and External ID name the same tenants under other hosts than their keys do.
    let has_other_host = iss.starts_with("https://sts.") || iss.contains(".ciamlogin.com/");
    let tenants = tenant_of(key_issuer).zip(tenant_of(iss)).filter(|_| has_other_host);
    fits(key_issuer.trim_end_matches('/'), iss.trim_end_matches('/'))
        || tenants.is_some_and(|(own, named)| own == ANY_TENANT || own.eq_ignore_ascii_case(named))
}

/// Whether `tid` is another tenant than the one in `iss`. Other providers have URLs of the same shape and a `tid` of
/// their own, so Entra ID is told by a tenant that is a UUID, or by a key that `is_marked` with an issuer.
pub fn names_two_tenants(iss: &str, tid: &str, is_marked: bool) -> bool {
    tenant_of(iss)
        .is_some_and(|tenant| (is_marked || uuid::Uuid::try_parse(tenant).is_ok()) && !tenant.eq_ignore_ascii_case(tid))
}

/// The tenant in `https://HOST/TENANT/v2.0`, or in version 1's `https://sts.HOST/TENANT/`.
fn tenant_of(iss: &str) -> Option<&str> {
    let (host, path) = iss.split_once("://")?.1.split_once('/')?;
    let (tenant, version) = path.split_once('/')?;
    (version == "v2.0" || (version.is_empty() && host.starts_with("sts."))).then_some(tenant)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenant_placeholder_stands_for_one_segment() {
        let pattern = "https://id.example/{tenantid}/v2.0";
        assert!(fits(pattern, "https://id.example/1234/v2.0"));
        for issuer in ["https://id.example//v2.0", "https://id.example/a/b/v2.0", "https://id.example/1234", pattern] {
            assert!(!fits(pattern, issuer), "{issuer}");
        }
    }

    #[test]
    fn a_key_covers_its_tenant_in_either_token_version() {
        let issuers =
            ["https://id.example/a/v2.0", "https://sts.example/a/", "https://sts.example/b/", "https://x.example"];
        let covered = |key| issuers.map(|iss| key_covers(key, iss));
        assert_eq!(covered("https://id.example/a/v2.0"), [true, true, false, false]);
        assert_eq!(covered("https://id.example/{tenantid}/v2.0"), [true, true, true, false]);
        assert_eq!(covered("https://x.example/"), [false, false, false, true]);
    }
}
