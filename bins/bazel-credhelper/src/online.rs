//! `explain-uri --online`: asks the running gate which gRPC calls it would allow with the token.

use std::collections::BTreeSet;

use hallpass_core::cell::{Cell, Gate, Rights, Verdict};
use hallpass_core::internal::cli;
use hallpass_core::{Context, Error, ErrorKind, Result, Token};

use crate::bazelrc::Bazelrc;
use crate::target::Target;
use crate::workspace;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// Also ask the cell's gate which calls it would allow the token
    #[arg(long)]
    online: bool,
    /// The --remote_instance_name to ask about [default: the bazelrc's, else the token's tenant]
    #[arg(
        long,
        alias = "instance-name",
        value_name = "NAME",
        requires = "online"
    )]
    instance: Option<String>,
}

/// The gate that serves `uri`, over plain HTTP only where `uri` says that there is no TLS.
pub(crate) fn gate_at(uri: &str) -> Result<Gate> {
    let mut url = Target::parse(uri)?.url().clone();
    if uri.to_ascii_lowercase().starts_with("grpc://") {
        // Bazel's default port is 443 even without TLS.
        let port = url.port_or_known_default();
        let _ = url.set_scheme("http").and(url.set_port(port));
    }
    url.set_path("/");
    url.set_query(None);
    Ok(Gate::at(url))
}

impl Arguments {
    /// Says that `--online` has no effect on a URI that gets no cell token.
    pub(crate) fn warn_if_ignored(&self) {
        if self.online {
            cli::say("warning: --online asks a cell's gate, and this URI gets no cell token");
        }
    }

    /// With `--online`, asks the cell's gate, or else the one at `uri`, what it would allow
    /// `token`. Fails if it would refuse every call.
    pub(crate) fn ask(&self, cx: &Context, cell: &Cell, uri: &str, token: &Token) -> Result<()> {
        if !self.online {
            return Ok(());
        }
        let gate = cell.gate(cx)?.map_or_else(|| gate_at(uri), Ok)?;
        let (instance, origin) = match (&self.instance, instance_in_bazelrc(cx)?) {
            (Some(name), _) => (Some(name.clone()), "from --instance"),
            (None, Some(name)) => (Some(name), "from the bazelrc"),
            (None, None) => (None, "the token's tenant; builds must name it"),
        };
        let rights = gate.rights(cx, token, instance.as_deref())?;
        let granted = Some(rights.scopes.join(", ")).filter(|list| !list.is_empty());
        let heading = [
            ("Gate", Some(format!("{gate}, in {} mode", rights.mode))),
            ("Granted", granted),
            (
                "Instance",
                Some(format!("{:?} ({origin})", rights.instance)),
            ),
        ];
        cli::print(cli::fields(heading.into_iter().chain(verdicts(&rights))))?;
        if rights.calls.iter().any(|call| call.outcome != "reject") {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Refused,
            format!(
                "the gate would refuse every call to the instance {:?}",
                rights.instance
            ),
            "correct what the lines above name",
        ))
    }
}

/// The `--remote_instance_name` in the bazelrc files, if they have exactly one.
fn instance_in_bazelrc(cx: &Context) -> Result<Option<String>> {
    let bazelrc = Bazelrc::all(cx, &workspace::root()?);
    let mut names: BTreeSet<_> = (bazelrc.values("remote_instance_name"))
        .map(str::to_owned)
        .collect();
    Ok(names.pop_first().filter(|_| names.is_empty()))
}

/// A row for each set of calls that get the same answer, the allowed ones first.
fn verdicts(rights: &Rights) -> Vec<(&'static str, Option<String>)> {
    fn answer(call: &Verdict) -> (Option<&str>, &str) {
        (call.message.as_deref(), &call.outcome)
    }
    let mut calls: Vec<_> = rights.calls.iter().collect();
    calls.sort_by_key(|call| answer(call));
    let row = |same: &[&Verdict]| {
        let names: Vec<_> = same.iter().map(|call| call.rpc.as_str()).collect();
        let (message, outcome) = answer(same.first()?);
        let label = match outcome {
            "accept" => "Allowed",
            "would_reject" => "Only logged",
            _ => "Refused",
        };
        let why = message.map(|why| format!(" ({why})")).unwrap_or_default();
        Some((label, Some(names.join(", ") + &why)))
    };
    let groups = calls.chunk_by(|a, b| answer(a) == answer(b));
    groups.filter_map(row).collect()
}
