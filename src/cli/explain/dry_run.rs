//! Takes a request through the code that `serve` runs, and stops short of the app.

use std::sync::Arc;

use http::StatusCode;
use http::request::Parts;

use super::environment::{Environment, Prediction};
use super::sample::{AssumedCaller, SampleRequest, Tokens};
use super::steps::Explanation;
use crate::auth::{CredentialSource, Issuer};
use crate::clock::Now;
use crate::config::{Mode, did_you_mean};
use crate::gateway::{Context, Decision, Permit, forward_auth};
use crate::proxy::{Client, Peer};
use crate::random;
use crate::refusal::Refusal;
use crate::throttle::Budgets;

pub struct DryRun {
    pub prediction: Prediction,
    pub explanation: Option<String>,
}

impl Environment {
    /// Sends the request `times` times in one instant, on fresh budgets, and tells of the last.
    pub async fn dry_run(
        &mut self,
        sample: &SampleRequest,
        times: u32,
        wants_explanation: impl Fn(&Prediction) -> bool,
    ) -> Result<DryRun, String> {
        if !self.is_online {
            self.snapshot.authenticator.skip_directories();
        }
        let mut sample = sample.clone();
        if let Some(assumed) = sample.assumed.clone() {
            self.impersonate(&mut sample, &assumed).await?;
        }
        self.snapshot.services.budgets = Budgets::new(None);
        let now = Now::read();
        for _ in 1..times {
            self.decide_once(&sample, now, |_, _, _, _| ()).await?;
        }
        let tokens = Tokens::of(&sample.request, self.sources().map(|source| &source.location));
        self.decide_once(&sample, now, |decision, request, refusal, prediction| {
            let story = Explanation {
                environment: self,
                sample: &sample,
                tokens: &tokens,
                decision,
                request,
                refusal,
                prediction: &prediction,
            };
            DryRun { explanation: wants_explanation(&prediction).then(|| story.tell()), prediction }
        })
        .await
    }

    async fn decide_once<T>(
        &self,
        sample: &SampleRequest,
        now: Now,
        watch: impl FnOnce(&Decision, &Parts, Option<&Refusal>, Prediction) -> T,
    ) -> Result<T, String> {
        let snapshot = &self.snapshot;
        let (mut request, from) = match snapshot.trusted_proxies.first().filter(|_| self.mode == Mode::ForwardAuth) {
            Some(proxies) => (sample.as_forwarded()?, proxies.addr()),
            None => (sample.request.clone(), sample.ip),
        };
        let peer = Peer::new(from, sample.over_tls);
        let arrival = snapshot.receive(&mut request, &peer, self.mode);
        let received = arrival.clone().unwrap_or_default();
        let client = Client::new(&peer, &request.headers, &snapshot.trusted_proxies);
        let mut decision = Decision::new(Context { snapshot, client, received, mode: self.mode, now }, &request);
        let outcome = async {
            arrival?;
            let permit = decision.judge(&request).await?.throttle(&request).await?;
            self.pass(&permit, request.clone())
        };
        let (prediction, refusal) = match outcome.await {
            Ok(prediction) => (prediction, None),
            Err(refusal) => {
                decision.prepare_refusal(&refusal, &request).await;
                let (head, body) = decision.findings.response.refusal(&refusal).into_parts();
                (
                    Prediction { status: head.status, body, code: Some(refusal.code()), ..Prediction::default() },
                    Some(refusal),
                )
            }
        };
        let route = decision.findings.route.map(|route| route.name.clone());
        let would_refuse = decision.findings.waived.as_ref().map(Refusal::code);
        let is_preflight = decision.findings.is_preflight && refusal.is_none();
        Ok(watch(&decision, &request, refusal.as_ref(), Prediction { route, would_refuse, is_preflight, ..prediction }))
    }

    fn pass(&self, permit: &Permit, mut request: Parts) -> Result<Prediction, Refusal> {
        if permit.answers_preflight() {
            return Ok(Prediction { status: StatusCode::NO_CONTENT, ..Prediction::default() });
        }
        if self.mode == Mode::ForwardAuth {
            let target = request.uri.to_string();
            let reply = forward_auth::allow(permit, &mut request)?;
            let told = reply.headers().iter().filter(|(_, value)| !value.is_empty());
            let told = told.map(|(name, value)| (name.clone(), value.clone())).collect();
            return Ok(Prediction { forwarded: Some((target, told)), ..Prediction::default() });
        }
        if permit.target().endpoint.is_some() {
            return Ok(Prediction { is_endpoint: true, ..Prediction::default() });
        }
        let upstream = permit.target().upstream.as_ref().ok_or(Refusal::NoRoute)?;
        permit.rewrite(&mut request);
        let forwarded = Some((request.uri.to_string(), request.headers));
        Ok(Prediction { upstream: Some(upstream.name.clone()), forwarded, ..Prediction::default() })
    }

    /// Gives the request a made-up token that passes wherever its issuer's tokens do.
    async fn impersonate(&self, sample: &mut SampleRequest, assumed: &AssumedCaller) -> Result<(), String> {
        let issuer = self.issuer_for(sample, assumed).await?;
        let token = format!("made-up-{}", random::hex::<8>());
        let claims = assumed.claims_for(&self.config.issuers[&*issuer.name]);
        for route in &self.snapshot.routes {
            self.snapshot.authenticator.pretend(&route.issuer_set, issuer, token.as_bytes(), &claims);
        }
        let source = self.sources().find(|source| source.claim_issuers().any(|other| Arc::ptr_eq(other, issuer)));
        let source = source.ok_or_else(|| format!("no route takes signed tokens of issuer `{}`", issuer.name))?;
        sample.present(&token, &source.location)
    }

    async fn issuer_for(&self, sample: &SampleRequest, assumed: &AssumedCaller) -> Result<&Arc<Issuer>, String> {
        let issuers = &self.snapshot.authenticator.issuers;
        let of_the_route = |decision: &Decision, _: &Parts, _: Option<&Refusal>, _| {
            let guarded = decision.readings().iter().find(|reading| reading.is_guarded());
            let sources =
                guarded.into_iter().flat_map(|reading| &reading.route.issuer_set.sources).chain(self.sources());
            sources.flat_map(CredentialSource::claim_issuers).next().map(|issuer| issuer.name.to_string())
        };
        let name = match &assumed.issuer {
            Some(name) => name.clone(),
            None => self.decide_once(sample, Now::read(), of_the_route).await?.ok_or("no route takes signed tokens")?,
        };
        issuers.iter().find(|issuer| *issuer.name == name).ok_or_else(|| {
            let hint = did_you_mean(&name, issuers.iter().map(|issuer| &*issuer.name));
            format!("there is no issuer named `{name}`{hint}")
        })
    }

    fn sources(&self) -> impl Iterator<Item = &CredentialSource> {
        self.snapshot.routes.iter().flat_map(|route| &route.issuer_set.sources)
    }
}
