//! One row of the audit log. It is written at the latest when it is dropped, so no path through the
//! gate can skip or repeat it.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;
use serde::Serialize;

use super::Batch;
use crate::base::clip;
use crate::policy::{Caller, Decision, Reason, Tenant};

/// What has been verified about the caller.
pub(crate) enum Identity {
    Unknown,
    Caller(Arc<Caller>),
    /// The holder of a subject token at the exchange.
    Subject {
        iss: String,
        sub: String,
    },
}

/// The fields that only the row of a token exchange has.
#[derive(Default, Serialize)]
pub(crate) struct SubjectFacts {
    #[serde(flatten)]
    pub(crate) job: BTreeMap<&'static str, String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) reject_claims: Vec<String>,
    /// The minted token's layer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) layer: Option<String>,
}

/// The fields that only the row of an UpdateActionResult has.
#[derive(Serialize)]
pub(crate) struct ActionFacts {
    /// `HASH/SIZE`.
    pub(crate) action_digest: Option<String>,
    pub(crate) invocation_id: Option<String>,
}

pub(crate) struct Record<'a> {
    batch: &'a Batch,
    started: Timestamp,
    peer: IpAddr,
    /// The method's name, from a fixed set so that it can be a metric label.
    rpc: &'static str,
    unknown_method: Option<String>,
    pub(crate) identity: Identity,
    instance: Option<String>,
    /// The configured tenant that the call went to, or that a token was minted for.
    tenant: Option<Tenant>,
    minted: Option<(String, Vec<String>)>,
    pub(crate) subject: Option<Box<SubjectFacts>>,
    pub(crate) action: Option<Box<ActionFacts>>,
    /// The `HASH/SIZE` of the blob being uploaded. The row has it only if the call is refused.
    pub(crate) digest: Option<String>,
    /// Whether the row is left out of the log and only counted, as for an address that is past its
    /// rate limit.
    pub(crate) unwritten: bool,
    is_finished: bool,
    outcome: &'static str,
    reason: Option<Reason>,
}

#[derive(Serialize)]
struct Row<'a> {
    version: u8,
    ts: Timestamp,
    iss: Option<&'a str>,
    sub: Option<&'a str>,
    tenant: Option<&'a str>,
    jti: Option<&'a str>,
    rpc: &'a str,
    instance_name: Option<&'a str>,
    outcome: &'a str,
    reject_reason: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    worker_image_digest: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    layer: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    digest: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    scopes: Option<&'a [String]>,
    #[serde(flatten)]
    subject: Option<&'a SubjectFacts>,
    #[serde(flatten)]
    action: Option<&'a ActionFacts>,
    peer: IpAddr,
}

impl<'a> Record<'a> {
    /// Until an outcome is set, the row says that the caller left before a decision.
    pub(crate) fn new(
        batch: &'a Batch,
        started: Timestamp,
        peer: IpAddr,
        rpc: &'static str,
    ) -> Self {
        Self {
            batch,
            started,
            peer,
            rpc,
            unknown_method: None,
            identity: Identity::Unknown,
            instance: None,
            tenant: None,
            minted: None,
            subject: None,
            action: None,
            digest: None,
            unwritten: false,
            is_finished: false,
            outcome: "reject",
            reason: Some(Reason::Abandoned),
        }
    }

    pub(crate) fn set_unknown_method(&mut self, path: &str) {
        self.unknown_method = Some(clip(path).to_owned());
    }

    pub(crate) fn set_instance(&mut self, name: &str) {
        self.instance = Some(clip(name).to_owned());
    }

    /// Records that the call goes to `tenant`. In `warn` mode, `objection` is why `enforce` would
    /// have refused it.
    pub(crate) fn forwarded(&mut self, tenant: &Tenant, objection: Option<Reason>) {
        self.tenant = Some(tenant.clone());
        self.outcome = objection.map_or("accept", |_| "would_reject");
        self.reason = objection;
    }

    pub(crate) fn minted(&mut self, tenant: &Tenant, jti: String, scopes: Vec<String>) {
        self.forwarded(tenant, None);
        self.minted = Some((jti, scopes));
    }

    pub(crate) fn rejected(&mut self, reason: Reason) {
        self.outcome = "reject";
        self.reason = Some(reason);
    }

    fn row(&self) -> Row<'_> {
        let mut row = Row {
            version: 1,
            ts: self.started,
            iss: None,
            sub: None,
            tenant: None,
            jti: None,
            rpc: self.unknown_method.as_deref().unwrap_or(self.rpc),
            instance_name: self.instance.as_deref(),
            outcome: self.outcome,
            reject_reason: self.reason.map(Reason::name),
            worker_image_digest: None,
            layer: None,
            digest: self.digest.as_deref().filter(|_| self.outcome == "reject"),
            scopes: None,
            subject: self.subject.as_deref(),
            action: self.action.as_deref(),
            peer: self.peer,
        };
        match &self.identity {
            Identity::Unknown => {}
            Identity::Caller(caller) => {
                row.iss = Some(&caller.iss);
                row.sub = Some(&caller.sub);
                row.tenant = Some(caller.tenant.as_str());
                row.jti = Some(&caller.jti);
                row.worker_image_digest = caller.worker_image_digest.as_deref();
                row.layer = caller.layer.as_deref();
            }
            Identity::Subject { iss, sub } => {
                row.iss = Some(iss);
                row.sub = Some(sub);
            }
        }
        if let Some((jti, scopes)) = &self.minted {
            row.tenant = self.tenant.as_ref().map(Tenant::as_str);
            row.jti = Some(jti);
            row.scopes = Some(scopes);
        }
        row
    }

    /// Writes the row now and counts it in the metrics. Only the first call does anything.
    pub(crate) fn write(&mut self) {
        if std::mem::replace(&mut self.is_finished, true) {
            return;
        }
        let write = |rows: &mut Vec<u8>| {
            // Writing to memory can't fail.
            let _ = self
                .row()
                .serialize(&mut serde_json::Serializer::with_formatter(
                    &mut *rows, Ascii,
                ));
            rows.push(b'\n');
        };
        if !self.unwritten {
            self.batch.push(write);
        }
        (self.batch.count)(Decision {
            rpc: self.rpc,
            tenant: self.tenant.take(),
            outcome: self.outcome,
            reason: self.reason,
        });
    }
}

impl Drop for Record<'_> {
    fn drop(&mut self) {
        self.write();
    }
}

/// A JSON formatter that escapes everything but printable ASCII. Plain JSON leaves characters that
/// log readers take for line breaks and that terminals take for commands.
struct Ascii;

impl serde_json::ser::Formatter for Ascii {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        if text.bytes().fold(0, u8::max) < 0x7f {
            return out.write_all(text.as_bytes());
        }
        text.encode_utf16()
            .try_for_each(|unit| match u8::try_from(unit) {
                Ok(byte @ ..0x7f) => out.write_all(&[byte]),
                _ => write!(out, "\\u{unit:04x}"),
            })
    }
}
