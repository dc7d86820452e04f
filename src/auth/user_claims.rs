//! Which claim names a token's user, and whether by id or by name. Reading and minting both go by this.

use serde_json::Value;

use crate::config;
use crate::identity::{ClaimPath, Claims, id_text};
use crate::refusal::TokenFault;
use crate::users::By;

/// Claims that hold a name, where others hold an id.
const NAME_CLAIMS: [&str; 2] = ["username", "preferred_username"];

/// Where the gateway's own tokens keep the id, when they name their user by name and the library has no claim for it.
const OWN_ID_CLAIM: &str = "tollgate_uid";

pub struct UserClaims {
    /// Without a row, the first of these that a token has is its user. Never empty.
    stated: Vec<ClaimPath>,
    /// The first of these that a token has finds its row. Never empty.
    finders: Vec<(ClaimPath, By)>,
    /// Holds the id of a user who is found by name.
    pub id_beside_name: ClaimPath,
    /// A token is refused without one of these, if there are any.
    required: Vec<ClaimPath>,
}

impl UserClaims {
    pub fn new(issuer: &config::Issuer) -> Self {
        let (preset, stated) = (issuer.preset(), issuer.user_claims());
        let name_column = issuer.users.as_ref().and_then(|users| users.columns.username.as_deref());
        let by = |claim: &str| {
            if NAME_CLAIMS.contains(&claim) || name_column == Some(claim) { By::Username } else { By::Id }
        };
        let library_name = preset.username_claim.filter(|_| issuer.user_claim.is_none());
        let finders =
            library_name.filter(|_| name_column.is_some()).map_or_else(|| stated.clone(), |claim| vec![claim]);
        let by_default = preset.requires_user || issuer.user_claim.is_some() || issuer.users.is_some();
        let required = match issuer.require_user.as_ref().map_or(by_default, |required| required.value) {
            true => library_name.map_or_else(|| stated.clone(), |claim| vec![claim]),
            false => Vec::new(),
        };
        let library_id = preset.username_claim.and(preset.user_claims.first().copied());
        Self {
            finders: finders.into_iter().map(|claim| (ClaimPath::new(claim), by(claim))).collect(),
            stated: stated.into_iter().map(ClaimPath::new).collect(),
            id_beside_name: ClaimPath::new(library_id.unwrap_or(OWN_ID_CLAIM)),
            required: required.into_iter().map(ClaimPath::new).collect(),
        }
    }

    /// The user as the token writes it.
    pub fn stated<'a>(&self, claims: &'a Claims) -> Option<&'a str> {
        first_id(&self.stated, claims)
    }

    pub fn set_stated(&self, claims: &mut Claims, user: Value) {
        self.stated[0].set(claims, user);
    }

    /// What to look the token's row up by.
    pub fn find<'a>(&self, claims: &'a Claims) -> Option<(By, &'a str)> {
        self.finders.iter().find_map(|(claim, by)| Some((*by, id_text(claim.find(claims)?)?)))
    }

    /// The claim that a new token must fill for [`Self::find`] to give its user back, and with what.
    pub fn minted(&self) -> (&ClaimPath, By) {
        (&self.finders[0].0, self.finders[0].1)
    }

    /// The id that a token states beside the name that finds its user.
    pub fn id_stated_beside_name<'a>(&self, claims: &'a Claims) -> Option<&'a str> {
        self.find(claims).filter(|(by, _)| *by == By::Username).and(self.id_beside_name.find(claims)).and_then(id_text)
    }

    /// Every claim that is read to find the user.
    pub fn paths(&self) -> impl Iterator<Item = &ClaimPath> {
        self.stated.iter().chain(self.finders.iter().map(|(claim, _)| claim)).chain([&self.id_beside_name])
    }

    pub fn check(&self, claims: &Claims) -> Result<(), TokenFault> {
        let is_missing = !self.required.is_empty() && first_id(&self.required, claims).is_none();
        if is_missing { Err(TokenFault::NoUser) } else { Ok(()) }
    }
}

fn first_id<'a>(paths: &[ClaimPath], claims: &'a Claims) -> Option<&'a str> {
    paths.iter().find_map(|path| id_text(path.find(claims)?))
}
