//! Takes a request through the code that `serve` runs, and stops short of the app.

use std::sync::Arc;

use http::StatusCode;
use http::request::Parts;

use super::environment::{Answer, Stage};
use super::sample::{Persona, Question, Tokens};
use super::steps::Story;
use crate::auth::{Door, Issuer};
use crate::clock::Now;
use crate::config::{Auth, Mode, did_you_mean};
use crate::gateway::{Decision, Permit, forward_auth};
use crate::proxy::{Client, Peer};
use crate::random;
use crate::refusal::Refusal;
use crate::throttle::Budgets;

pub struct Rehearsal {
    pub answer: Answer,
    pub explanation: Option<String>,
}

impl Stage {
    /// Sends the request `times` times in one instant, on fresh budgets, and tells of the last.
    pub async fn rehearse(
        &mut self,
        question: &Question,
        times: u32,
        wants_explanation: impl Fn(&Answer) -> bool,
    ) -> Result<Rehearsal, String> {
        if !self.is_online {
            self.snapshot.authenticator.skip_directories();
        }
        let mut question = question.clone();
        if let Some(persona) = question.persona.clone() {
            self.impersonate(&mut question, &persona).await?;
        }
        self.snapshot.services.budgets = Budgets::new(None);
        let now = Now::read();
        for _ in 1..times {
            self.play(&question, now, |_, _, _| ()).await?;
        }
        let tokens = Tokens::of(&question.request, self.doors().map(|door| &door.place));
        self.play(&question, now, |decision, refusal, answer| {
            let story = Story { stage: self, question: &question, tokens: &tokens, decision, refusal, answer: &answer };
            Rehearsal { explanation: wants_explanation(&answer).then(|| story.tell()), answer }
        })
        .await
    }

    async fn play<T>(
        &self,
        question: &Question,
        now: Now,
        watch: impl FnOnce(Decision, Option<&Refusal>, Answer) -> T,
    ) -> Result<T, String> {
        let snapshot = &self.snapshot;
        let (mut request, from) = match snapshot.trusted_proxies.first().filter(|_| self.mode == Mode::ForwardAuth) {
            Some(proxies) => (question.as_forwarded()?, proxies.addr()),
            None => (question.request.clone(), question.ip),
        };
        let peer = Peer::new(from, question.over_tls);
        let arrival = snapshot.receive(&mut request, &peer, self.mode);
        let received = arrival.clone().unwrap_or_default();
        let client = Client::new(&peer, &request.headers, &snapshot.trusted_proxies);
        let mut decision = Decision::new(snapshot, &request, client, received, now);
        let permit = match arrival {
            Ok(_) => decision.decide(self.mode).await,
            Err(refusal) => Err(refusal),
        };
        let (answer, refusal) = match permit.and_then(|permit| self.pass(&permit, request.clone())) {
            Ok(answer) => (answer, None),
            Err(refusal) => {
                let (head, body) = decision.manner().refusal(&refusal).into_parts();
                (Answer { status: head.status, body, code: Some(refusal.code()), ..Answer::default() }, Some(refusal))
            }
        };
        let route = decision.main_route().map(|route| route.name.clone());
        let would_refuse = decision.waived.as_ref().map(Refusal::code);
        Ok(watch(decision, refusal.as_ref(), Answer { route, would_refuse, ..answer }))
    }

    fn pass(&self, permit: &Permit, mut request: Parts) -> Result<Answer, Refusal> {
        if permit.answers_preflight() {
            return Ok(Answer { status: StatusCode::NO_CONTENT, is_preflight: true, ..Answer::default() });
        }
        if self.mode == Mode::ForwardAuth {
            let target = request.uri.to_string();
            let reply = forward_auth::allow(permit, &mut request)?;
            let told = reply.headers().iter().filter(|(_, value)| !value.is_empty());
            let told = told.map(|(name, value)| (name.clone(), value.clone())).collect();
            return Ok(Answer { forwarded: Some((target, told)), ..Answer::default() });
        }
        if permit.target.endpoint.is_some() {
            return Ok(Answer { is_endpoint: true, ..Answer::default() });
        }
        let upstream = permit.target.upstream.as_ref().ok_or(Refusal::NoRoute)?;
        permit.rewrite(&mut request);
        let forwarded = Some((request.uri.to_string(), request.headers));
        Ok(Answer {
            upstream: Some(upstream.name.clone()),
            forwarded,
            is_preflight: permit.is_preflight,
            ..Answer::default()
        })
    }

    /// Gives the request a made-up token that passes wherever its issuer's tokens do.
    async fn impersonate(&self, question: &mut Question, persona: &Persona) -> Result<(), String> {
        let issuer = self.issuer_for(question, persona).await?;
        let token = format!("made-up-{}", random::hex::<8>());
        let claims = persona.claims_for(&self.config.issuers[&*issuer.name]);
        for route in &self.snapshot.routes {
            self.snapshot.authenticator.pretend(&route.gate, issuer, token.as_bytes(), &claims);
        }
        let door = self.doors().find(|door| door.issuers.iter().any(|other| Arc::ptr_eq(other, issuer)));
        let door = door.ok_or_else(|| format!("no route takes signed tokens of issuer `{}`", issuer.name))?;
        question.present(&token, &door.place)
    }

    async fn issuer_for(&self, question: &Question, persona: &Persona) -> Result<&Arc<Issuer>, String> {
        let issuers = &self.snapshot.authenticator.issuers;
        let of_the_route = |decision: Decision, _: Option<&Refusal>, _| {
            let guarded = decision.checks.iter().find(|check| check.route.auth != Auth::Public);
            let doors = guarded.into_iter().flat_map(|check| &check.route.gate.doors).chain(self.doors());
            doors.flat_map(|door| &door.issuers).next().map(|issuer| issuer.name.to_string())
        };
        let name = match &persona.issuer {
            Some(name) => name.clone(),
            None => self.play(question, Now::read(), of_the_route).await?.ok_or("no route takes signed tokens")?,
        };
        issuers.iter().find(|issuer| *issuer.name == name).ok_or_else(|| {
            let hint = did_you_mean(&name, issuers.iter().map(|issuer| &*issuer.name));
            format!("there is no issuer named `{name}`{hint}")
        })
    }

    fn doors(&self) -> impl Iterator<Item = &Door> {
        self.snapshot.routes.iter().flat_map(|route| &route.gate.doors)
    }
}
