//! What follows from an issuer's section once its preset is taken into account.

use crate::config::login::ProviderLogin;
use crate::config::{Algorithm, Issuer, Short};
use crate::preset::Preset;
use crate::revocation::RenewalLimits;

impl Issuer {
    pub fn preset(&self) -> &'static Preset {
        Preset::of(self.preset.as_deref().copied())
    }

    /// The first of these that a token has names its user.
    pub fn user_claims(&self) -> Vec<&str> {
        self.user_claim.as_deref().map_or_else(|| self.preset().user_claims.to_vec(), |claim| vec![claim])
    }

    /// The HMAC key that a secret stands for.
    pub fn hmac_key(&self, secret: &[u8]) -> Vec<u8> {
        let salted = self.preset().salted_key.zip(self.salt.as_ref());
        salted.map_or_else(|| secret.to_vec(), |(derive, salt)| derive(salt.as_bytes(), secret))
    }

    /// What a secret may be used with. Empty for all that fit.
    pub fn secret_algorithms(&self) -> &[Algorithm] {
        self.algorithms.as_ref().map_or(self.preset().secret_algorithm.as_slice(), |written| written)
    }

    pub fn impersonation_cookie(&self) -> Option<&str> {
        self.endpoints.as_ref()?.impersonation_cookie.as_deref().map(String::as_str)
    }

    /// None where only the app or a provider knows for how long it renews a login.
    pub fn renewal_limits(&self) -> Option<RenewalLimits> {
        let (endpoints, issuing) = (self.endpoints.as_ref()?, &self.preset().issuing);
        let is_known = endpoints.obtain.is_some() || endpoints.refresh.is_some() || endpoints.refresh_window.is_some();
        let lifetime = endpoints.lifetime.as_ref().map_or(issuing.lifetime, |span| span.0);
        let window = endpoints.refresh_window.as_ref().map_or(issuing.refresh_window, |span| span.0);
        is_known.then(|| RenewalLimits {
            window: endpoints.remember.as_ref().map_or(window, |remember| remember.0.max(window)),
            lifetime: self.max_lifetime.map_or(lifetime, |most| most.0.max(lifetime)),
        })
    }

    pub fn has_asymmetric_keys(&self) -> bool {
        !(self.public_key.is_empty() && self.private_key.is_empty() && self.jwks.is_none() && self.discovery.is_none())
    }

    pub fn takes_jwts(&self) -> bool {
        let has_own_secrets = self.users.as_ref().is_some_and(|users| users.secret_column.is_some());
        let only_logs_in = self.provider_login().is_some() && self.audience.is_empty();
        !only_logs_in && (!self.secret.is_empty() || self.has_asymmetric_keys() || has_own_secrets)
    }

    pub fn provider_login(&self) -> Option<&ProviderLogin> {
        self.login.as_deref().and_then(|login| if let Short::Full(provider) = login { Some(provider) } else { None })
    }

    pub fn has_form_login(&self) -> bool {
        self.login.is_some() && self.provider_login().is_none()
    }
}
