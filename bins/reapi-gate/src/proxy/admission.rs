//! The first half of a call: authenticate, read its target, decide, and apply the limits.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::header::CONTENT_TYPE;
use http::request::Parts;

use super::capabilities::Offer;
use super::limits::{Account, Activity, Charge, InFlight};
use super::messages::{Frame, Reader};
use super::relay::Edit;
use super::target::{self, Target, malformed};
use super::upload::{Rest, Write};
use super::{CallerConnection, Proxy, Route, WorkerContext, fields, metadata};
use crate::audit::{Identity, Record};
use crate::base::clip;
use crate::policy::{Caller, Code, Mode, Reason, Refusal, Rpc, Verdict};
use crate::upstream::Upstream;

// A call that will be refused for its token is read only to name its instance in the audit log.
const STRANGER_BYTES: usize = 64 << 10;
const STRANGER_PATIENCE: Duration = Duration::from_secs(2);

type Authenticated = Result<Arc<Caller>, Refusal>;

/// A call that may go to its upstream.
pub(super) struct Admitted<'a> {
    pub(super) rpc: Rpc,
    pub(super) route: &'a Route,
    pub(super) upstream: &'a Upstream,
    pub(super) first: Frame,
    /// Present for a call with later messages.
    pub(super) rest: Option<Rest>,
    pub(super) edit: Option<Edit<'a>>,
    pub(super) _in_flight: InFlight<'a>,
}

/// A call at the door. If it is admitted, `head` has the headers for the backend.
pub(super) struct Admission<'a, 'b> {
    pub(super) proxy: &'a Proxy,
    pub(super) worker: &'a WorkerContext,
    pub(super) connection: &'a CallerConnection,
    pub(super) head: &'b mut Parts,
    pub(super) reader: &'b mut Reader<'a>,
    pub(super) record: &'b mut Record<'a>,
    /// The call's own memory, in the reader's account.
    pub(super) reservation: &'b mut Option<Charge>,
}

impl<'a> Admission<'a, '_> {
    pub(super) async fn run(&mut self, rpc: Option<Rpc>) -> Result<Admitted<'a>, Refusal> {
        let Proxy { policy, memory, .. } = self.proxy;
        let caller = self.authenticate().await?;
        let account = match &caller {
            Ok(caller) => {
                self.record.identity = Identity::Caller(Arc::clone(caller));
                let route = self.proxy.routes.get(&caller.tenant);
                route.map_or(&memory.unrouted, |route| route.quota.account())
            }
            Err(_) if policy.mode != Mode::Enforce => &memory.anonymous,
            Err(refusal) if rpc.is_some_and(|rpc| policy.may_be_anonymous(refusal, rpc)) => {
                self.limit_peer(Activity::Anonymous)?;
                &memory.anonymous
            }
            Err(refusal) => return Err(Box::pin(self.turn_away(rpc, refusal)).await),
        };
        let rpc = self.served(rpc)?;
        self.sit(account)?;
        let first = self.first_message(rpc).await;
        match (
            first.and_then(|first| self.admit(rpc, &caller, first)),
            caller,
        ) {
            (Err(refusal), Err(_))
                if policy.mode == Mode::Enforce
                    && refusal.reason.code() != Code::ResourceExhausted =>
            {
                Err(self.limit_peer(Activity::Refused).err().unwrap_or(refusal))
            }
            (admitted, _) => admitted,
        }
    }

    /// The outer error is for a call that can't wait for its issuer's keys.
    async fn authenticate(&mut self) -> Result<Authenticated, Refusal> {
        let (proxy, worker) = (self.proxy, self.worker);
        if proxy.policy.mode == Mode::Off {
            return Ok(Err(Reason::MissingToken.because("")));
        }
        let headers = &self.head.headers;
        let mut check = pin!(proxy.verifier.authenticate(headers, || worker.cx.now()));
        if let Poll::Ready(caller) = poll_fn(|cx| Poll::Ready(check.as_mut().poll(cx))).await {
            return Ok(caller);
        }
        let inflow = &mut self.reader.inflow;
        inflow.account = &proxy.memory.anonymous;
        let _reservation = inflow.account.reserve_call(headers)?;
        inflow.during(check).await
    }

    /// Whatever else is wrong with a stranger's request, the answer is about its token.
    async fn turn_away(&mut self, rpc: Option<Rpc>, refusal: &Refusal) -> Refusal {
        self.reader.inflow.account = &self.proxy.memory.unauthenticated;
        let rpc = match self
            .limit_peer(Activity::Refused)
            .and_then(|()| self.served(rpc))
        {
            Ok(rpc) => rpc,
            Err(other) => return other,
        };
        self.reader.max_bytes = STRANGER_BYTES;
        if self.sit(&self.proxy.memory.unauthenticated).is_ok()
            && let Ok(Ok(first)) =
                tokio::time::timeout(STRANGER_PATIENCE, self.first_message(rpc)).await
        {
            let _ = self.read_target(rpc, &first);
        }
        refusal.clone()
    }

    fn limit_peer(&mut self, activity: Activity) -> Result<(), Refusal> {
        self.proxy
            .limit_peer(self.connection.peer, activity, self.record)
    }

    fn served(&mut self, rpc: Option<Rpc>) -> Result<Rpc, Refusal> {
        let path = self.head.uri.path();
        let unknown =
            || Reason::UnknownMethod.because(format!("the gate doesn't serve {}", clip(path)));
        rpc.ok_or_else(unknown)
            .and_then(|rpc| self.proxy.policy.check_served(rpc).map(|()| rpc))
            .inspect_err(|_| self.record.set_unknown_method(path))
    }

    /// Charges the call to `account` from now on.
    fn sit(&mut self, account: &'a Account) -> Result<(), Refusal> {
        let before = std::mem::replace(&mut self.reader.inflow.account, account);
        if self.reservation.is_none() || !before.is(account) {
            *self.reservation = Some(account.reserve_call(&self.head.headers)?);
        }
        Ok(())
    }

    /// The first message, which for most methods must be the only one.
    async fn first_message(&mut self, rpc: Rpc) -> Result<Frame, Refusal> {
        let malformed = |message: &str| Reason::MalformedRequest.because(message);
        let kind = self
            .head
            .headers
            .get(CONTENT_TYPE)
            .map(|kind| kind.as_bytes());
        if !matches!(kind, Some(b"application/grpc" | b"application/grpc+proto")) {
            return Err(malformed(
                "the gate takes only protobuf; send content-type application/grpc",
            ));
        }
        self.reader.idle_limit = Some(self.proxy.idle_time);
        let first = self.reader.next().await?;
        let first = first.ok_or_else(|| malformed("the request has no message"))?;
        if !rpc.takes_stream() && self.reader.next().await?.is_some() {
            return Err(malformed(&format!("{} takes one message", rpc.name())));
        }
        Ok(first)
    }

    /// Reads what the call is aimed at, and notes it for the audit log.
    fn read_target<'m>(
        &mut self,
        rpc: Rpc,
        first: &'m Frame,
    ) -> Result<(&'m str, Target<'m>), Refusal> {
        let given = target::given_name(rpc, first)?;
        let target = Target::parse(rpc, given, &self.proxy.operations)?;
        self.record.set_instance(target.instance());
        if rpc == Rpc::UpdateActionResult {
            let facts = fields::action_facts(first.message(), &self.head.headers);
            self.record.action = Some(Box::new(facts.map_err(malformed)?));
        }
        Ok((given, target))
    }

    fn admit(
        &mut self,
        rpc: Rpc,
        caller: &Authenticated,
        first: Frame,
    ) -> Result<Admitted<'a>, Refusal> {
        let proxy = self.proxy;
        let (given, target) = self.read_target(rpc, &first)?;
        let decide = |rpc| {
            proxy
                .policy
                .decide(caller.as_deref(), rpc, target.instance())
        };
        let (tenant, objection) = match decide(rpc) {
            Verdict::Accept(tenant) => (tenant, None),
            Verdict::WouldReject(tenant, refusal) => (tenant, Some(refusal.reason)),
            Verdict::Reject(refusal) => return Err(refusal),
        };
        let (route, upstream) = (proxy.routes.get(&tenant))
            .and_then(|route| Some((route, route.upstream(rpc.service())?)))
            .ok_or_else(|| Reason::UnknownTenant.because("the tenant has no upstream"))?;
        self.record.forwarded(&tenant, objection);

        let forwarded = target.forwarded(&route.names);
        let names = matches!(target, Target::Resource(_)).then_some((given, &*forwarded));
        metadata::rename_resource(&mut self.head.headers, names)?;
        // Anonymous callers can't use up the memory of the tenant's own.
        let is_anonymous = caller.is_err() && proxy.policy.mode == Mode::Enforce;
        if !is_anonymous {
            self.sit(route.quota.account())?;
        }
        let rest = match &target {
            Target::Resource(resource) if rpc == Rpc::Write => {
                let write = Write::new(given, &forwarded, resource, &first, &route.quota)?;
                Some(Rest::Write(write))
            }
            _ => rpc.takes_stream().then_some(Rest::Events),
        };
        if rpc == Rpc::BatchUpdateBlobs && route.quota.limits_blobs() {
            let largest = fields::largest_blob(first.message()).map_err(malformed)?;
            route.quota.check_blob(largest)?;
        }
        let in_flight = route.quota.admit(is_anonymous)?;

        metadata::prepare_for_backend(
            &mut self.head.headers,
            route,
            self.connection,
            caller.as_deref().ok(),
        );
        let edit = self.edit(rpc, route, |rpc| !matches!(decide(rpc), Verdict::Reject(_)));
        let renamed = (forwarded != given).then(|| target::renamed(&first, &forwarded));
        let first = match renamed.transpose().map_err(malformed)? {
            Some(renamed) => self.reader.replace(first, renamed)?,
            None => first,
        };
        Ok(Admitted {
            rpc,
            route,
            upstream,
            first,
            rest,
            edit,
            _in_flight: in_flight,
        })
    }

    /// `passes` says whether this caller could make another call on the same instance.
    fn edit(&self, rpc: Rpc, route: &'a Route, passes: impl Fn(Rpc) -> bool) -> Option<Edit<'a>> {
        match rpc {
            Rpc::GetCapabilities => Some(Edit::Capabilities(Offer {
                may_update: passes(Rpc::UpdateActionResult),
                may_execute: passes(Rpc::Execute),
                api_2_0: route.api_2_0,
                max_message_bytes: self.proxy.max_message_bytes,
            })),
            Rpc::Execute | Rpc::WaitExecution => Some(Edit::Operations {
                names: &self.proxy.operations,
                tenant: route.tenant().as_str(),
            }),
            _ => None,
        }
    }
}
