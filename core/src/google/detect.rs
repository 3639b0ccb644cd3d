//! Chooses the flow, and finds its credentials.

use super::credential_file::{CredentialFile, EXTERNAL_ACCOUNT};
use super::identity::Identity;
use super::login_record::Record;
use super::provider::{Gcloud, Metadata, StoredUser, identity_in};
use super::settings::Settings;
use super::{Flow, Options, quota};
use crate::internal::text;
use crate::{Context, Error, ErrorKind, Result, gcloud, vars};

/// A flow's credentials, and the reason why they were chosen.
pub(super) struct Found {
    pub(super) flow: Flow,
    pub(super) reason: String,
    pub(super) identity: Identity,
    /// gcloud's own account, if `auth/impersonate_service_account` makes `identity` another.
    pub(super) before_impersonation: Option<Identity>,
}

/// The flow that the caller or the last login chose, or else the first flow that has credentials.
pub(super) fn choose(
    cx: &Context,
    options: &Options,
    settings: &Settings,
    login: &Record,
) -> Result<Found> {
    let chosen = options.flow.map(|flow| (flow, "chosen with --flow"));
    if let Some((flow, how)) = chosen.or(login.flow.map(|flow| (flow, "chosen at login"))) {
        let found = find(cx, flow, login, true)?.ok_or_else(|| absent(flow, how))?;
        return Ok(Found {
            reason: format!("{how}; {}", found.reason),
            ..found
        });
    }

    let mut order = order(settings);
    let position = |flow| order.iter().position(|&other| other == flow);
    if options.prefer_gcloud_account
        && let Some((adc, account)) = position(Flow::GcloudAdc).zip(position(Flow::Gcloud))
        && adc < account
        && settings.flow_order.is_none()
    {
        order.swap(adc, account);
    }
    for flow in order {
        if let Some(found) = find(cx, flow, login, false)? {
            return Ok(found);
        }
    }
    Err(Error::new(
        ErrorKind::NotAuthenticated,
        "not authenticated: found no Google credentials",
        format!(
            "run `gcp-auth login`, or set {}",
            vars::APPLICATION_CREDENTIALS
        ),
    ))
}

/// The order in which flows are tried.
pub(super) fn order(settings: &Settings) -> Vec<Flow> {
    settings
        .flow_order
        .clone()
        .unwrap_or_else(|| Flow::ALL.into())
}

/// One flow's credentials, or `None` if it has none. Invalid credentials are an error. `chosen`
/// means that the user named this flow, so the metadata server needn't be probed.
pub(super) fn find(
    cx: &Context,
    flow: Flow,
    login: &Record,
    chosen: bool,
) -> Result<Option<Found>> {
    let mut before_impersonation = None;
    let found = match flow {
        Flow::WorkloadIdentity | Flow::ServicePrincipal => named_file(cx, flow)?,
        Flow::Interactive => StoredUser::new(cx, login)?.map(|user| {
            (
                Identity::new(user),
                "`gcp-auth login` stored a login".to_owned(),
            )
        }),
        Flow::GcloudAdc => adc_file(cx)?,
        Flow::Gcloud => match Gcloud::find(cx)? {
            Some(gcloud) => {
                let identity = gcloud.identity(cx)?;
                let quota_project =
                    quota::project(cx, gcloud.before_impersonation.quota_project.clone())?;
                before_impersonation = (identity.chain() != gcloud.before_impersonation.chain())
                    .then_some(Identity {
                        quota_project,
                        ..gcloud.before_impersonation
                    });
                Some((identity, gcloud.reason))
            }
            None => None,
        },
        Flow::Metadata => {
            let server = Metadata::new(cx)?;
            let reason = format!("the metadata server is at {}", server.address());
            (chosen || server.is_there(cx)).then(|| (Identity::new(server), reason))
        }
    };
    cx.debug(format_args!(
        "flow {flow}: {}",
        found.as_ref().map_or("nothing", |(_, why)| why)
    ));
    let Some((mut identity, reason)) = found else {
        return Ok(None);
    };
    identity.quota_project = quota::project(cx, identity.quota_project)?;
    Ok(Some(Found {
        flow,
        reason,
        identity,
        before_impersonation,
    }))
}

/// The credentials in the file that a variable names, if that file's type belongs to `flow`.
fn named_file(cx: &Context, flow: Flow) -> Result<Option<(Identity, String)>> {
    let federated = flow == Flow::WorkloadIdentity;
    let variable = match cx.path(vars::EXTERNAL_ACCOUNT) {
        Some(_) if federated => vars::EXTERNAL_ACCOUNT,
        _ => vars::APPLICATION_CREDENTIALS,
    };
    let Some(path) = cx.credential_path(variable)? else {
        return Ok(None);
    };
    let load = || {
        let file = CredentialFile::read(cx, &path)?;
        let reason = format!("{variable} names {} ({})", path.display(), file.kind());
        match (file.kind() == EXTERNAL_ACCOUNT) == federated {
            true => Ok(Some((identity_in(cx, &file)?, reason))),
            false if variable == vars::EXTERNAL_ACCOUNT => Err(Error::invalid(
                format!(
                    "{} has the type `{}`, not `{EXTERNAL_ACCOUNT}`",
                    file.origin,
                    file.kind()
                ),
                format!("name it in {} instead", vars::APPLICATION_CREDENTIALS),
            )),
            false => Ok(None),
        }
    };
    load().map_err(|error: Error| error.during(variable))
}

/// gcloud's application default credentials (ADC).
fn adc_file(cx: &Context) -> Result<Option<(Identity, String)>> {
    let Some(folder) = gcloud::folder(cx) else {
        return Ok(None);
    };
    let path = folder.join("application_default_credentials.json");
    let Some(text) = text::read_if_present(&path)? else {
        return Ok(None);
    };
    let file = CredentialFile::parse(&text, &path)?;
    Ok(Some((
        identity_in(cx, &file)?,
        format!("{} exists ({})", path.display(), file.kind()),
    )))
}

fn absent(flow: Flow, how: &str) -> Error {
    let next_step = match flow {
        Flow::WorkloadIdentity => format!(
            "name an external_account file in {}",
            vars::EXTERNAL_ACCOUNT
        ),
        Flow::ServicePrincipal => format!(
            "name a service account key in {}",
            vars::APPLICATION_CREDENTIALS
        ),
        Flow::GcloudAdc => "run `gcloud auth application-default login`".to_owned(),
        Flow::Gcloud => "run `gcloud auth login`".to_owned(),
        Flow::Interactive | Flow::Metadata => "run `gcp-auth login`".to_owned(),
    };
    let cause = format!("not authenticated: the flow {flow} ({how}) has no credentials");
    Error::new(ErrorKind::NotAuthenticated, cause, next_step)
}
