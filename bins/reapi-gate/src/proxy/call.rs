//! The state of one call, which each stage reads and updates.

use http::header::CONTENT_TYPE;
use http::request::Parts;

use super::connection::CallerConnection;
use super::fields;
use super::limits::{Account, Activity, Charge};
use super::messages::{Frame, Reader};
use super::state::{Proxy, WorkerContext};
use super::target::{self, Target, malformed};
use crate::audit::Record;
use crate::base::clip;
use crate::policy::{Reason, Refusal, Rpc};

pub(super) struct Call<'a> {
    pub(super) proxy: &'a Proxy,
    pub(super) worker: &'a WorkerContext,
    pub(super) connection: &'a CallerConnection,
    /// The request's path and headers. After the rewrite stage, the headers are the backend's.
    pub(super) head: Parts,
    /// The request's messages.
    pub(super) reader: Reader<'a>,
    /// The call's row in the audit log.
    pub(super) record: Record<'a>,
    /// The memory reserved for the call's fixed overhead. It is charged to the same account as the
    /// reader's data.
    pub(super) reservation: Option<Charge>,
}

impl<'a> Call<'a> {
    /// Counts one `activity` against the rate limit of the caller's address.
    pub(super) fn limit_peer(&mut self, activity: Activity) -> Result<(), Refusal> {
        (self.proxy).limit_peer(self.connection.peer, activity, &mut self.record)
    }

    /// Refuses a method that the gate doesn't know, or that no tenant has a backend for.
    pub(super) fn served_method(&mut self, rpc: Option<Rpc>) -> Result<Rpc, Refusal> {
        let path = self.head.uri.path();
        let unknown =
            || Reason::UnknownMethod.because(format!("the gate doesn't serve {}", clip(path)));
        rpc.ok_or_else(unknown)
            .and_then(|rpc| self.proxy.policy.check_served(rpc).map(|()| rpc))
            .inspect_err(|_| self.record.set_unknown_method(path))
    }

    /// Reserves the call's memory in `account`, and charges its data there from now on.
    pub(super) fn charge_to(&mut self, account: &'a Account) -> Result<(), Refusal> {
        let before = std::mem::replace(&mut self.reader.inflow.account, account);
        if self.reservation.is_none() || !before.is(account) {
            self.reservation = Some(account.reserve_call(&self.head.headers)?);
        }
        Ok(())
    }

    /// Reads the first message. Unless the method takes a stream, it must be the only one.
    pub(super) async fn first_message(&mut self, rpc: Rpc) -> Result<Frame, Refusal> {
        let malformed = |message: &str| Reason::MalformedRequest.because(message);
        let kind = (self.head.headers.get(CONTENT_TYPE)).map(|kind| kind.as_bytes());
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

    /// Returns the name that `first` addresses, as written and parsed, and notes it in the audit row.
    pub(super) fn read_target<'m>(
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
}
