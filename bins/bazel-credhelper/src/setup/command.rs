//! The arguments of `setup`, and its steps in order.

use hallpass_core::cell::{Cell, CellClaims, CellSource, full_tenant_name};
use hallpass_core::internal::cli;
use hallpass_core::{Context, Error, Result};
use url::Url;

use super::address::Address;
use super::config::Config;
use super::document::Document;
use super::{bazelrc_text, flags, other_services, route};
use crate::bazelrc::{self, Bazelrc};
use crate::certificates;
use crate::routes::{self, CellRoute};
use crate::workspace;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The cell, as in grpcs://cache.example.com
    url: String,
    /// The workspace's tenant [default: $GF_REAPI_TENANT, else the one that the cell gives you]
    #[arg(long, value_parser = one_line)]
    tenant: Option<String>,
    /// Bazel's --remote_instance_name [default: the tenant]
    #[arg(long, visible_alias = "instance", value_name = "NAME", value_parser = one_line)]
    instance_name: Option<String>,
    /// The token exchange, when it isn't at the cell's own address
    #[arg(long, value_name = "URL")]
    exchange_url: Option<String>,
    /// The audience that a GitHub job asks for [default: the gate's URL, if the gate accepts that]
    #[arg(long, value_parser = one_line)]
    audience: Option<String>,
    /// Let a caller with no identity, such as a fork's job, call the cell without a token
    #[arg(long)]
    anonymous: bool,
    /// The Bazel config to put the cell's flags under
    #[arg(long, value_name = "NAME", default_value = "remote", value_parser = config_name)]
    config: String,
}

fn config_name(text: &str) -> std::result::Result<String, &'static str> {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    match !text.is_empty() && text.bytes().all(is_plain) {
        true => Ok(text.to_owned()),
        false => Err("expected letters, digits, `-`, `_` and `.`"),
    }
}

fn one_line(text: &str) -> std::result::Result<String, &'static str> {
    match text.trim() {
        text if text.is_empty() || text.contains(char::is_control) => Err("expected a name"),
        text => Ok(text.to_owned()),
    }
}

/// Not a `value_parser`, because clap shows a value that it refuses, and this one may hold a password.
fn web_address(text: &str) -> Result<Url> {
    let url = Url::parse(text).ok().filter(can_be_committed);
    url.ok_or_else(|| {
        Error::invalid(
            "--exchange-url is no URL to commit",
            "give an HTTP URL with no password and no query",
        )
    })
}

fn can_be_committed(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https") && url.password().is_none() && url.query().is_none()
}

pub(crate) fn run(cx: &Context, arguments: &Arguments) -> Result<()> {
    let address = Address::parse(cx, &arguments.url)?;
    let root = workspace::root()?;
    let mut route_file = Document::open(root.join(routes::FILE_NAME))?;
    let mut flag_file = Document::open(root.join(bazelrc::FILE_NAME))?;
    let old_route = route::current(&route_file, &address.target)?;
    let old_cell = old_route.as_ref().map(|route| &route.cell);
    let old_bazelrc = Bazelrc::committed(&root);
    let old_flags = Config::of_build(&old_bazelrc, &arguments.config);

    let cx = &certificates::for_hosts(cx, &root, vec![address.target.host().to_owned()]);
    let cell = cell(cx, arguments, &address, old_cell, &old_flags)?;
    other_services::check(cx, &root, &old_flags, &address)?;
    // Keep an existing `--remote_instance_name` if it was chosen for this same cache. If it is just
    // the old tenant's name, drop it, so that the new tenant's name replaces it.
    let old_tenant = old_cell.and_then(|cell| cell.tenant.as_deref());
    let kept = old_flags.value("remote_instance_name").filter(|&name| {
        old_flags.value("remote_cache") == Some(&address.remote_cache) && Some(name) != old_tenant
    });
    let named = arguments
        .instance_name
        .as_deref()
        .or(kept)
        .map(str::to_owned);
    let named = named.or_else(|| cell.tenant.as_deref().map(full_tenant_name));
    let instance = named.map_or_else(|| own_tenant(cx, &cell), Ok);

    let anonymous = arguments.anonymous || old_route.is_some_and(|route| route.anonymous);
    route::add(
        &mut route_file,
        &address.target,
        &CellRoute { cell, anonymous },
    )?;
    bazelrc_text::make_readable(&mut flag_file)?;
    let wanted = flags::DesiredFlags {
        config: &arguments.config,
        address: &address,
        instance: instance.as_deref().ok(),
    };
    flags::add(cx, &mut flag_file, &root, &old_bazelrc, &wanted);
    for file in [route_file, flag_file] {
        let outcome = if file.save()? { "Wrote" } else { "Unchanged" };
        cli::print(cli::fields([(
            outcome,
            Some(file.path.display().to_string()),
        )]))?;
    }
    match instance {
        Ok(_) => cli::print(format_args!(
            "Commit both, and build with `bazel build --config={} //...`",
            arguments.config
        )),
        Err(error) => {
            cli::say(format_args!(
                "warning: no instance name was written, so the cell may refuse every build: {}; run this again with --tenant NAME",
                error.reason()
            ));
            Ok(())
        }
    }
}

/// The route's settings. Each comes from the arguments, else the old route, else a variable.
fn cell(
    cx: &Context,
    arguments: &Arguments,
    address: &Address,
    old: Option<&Cell>,
    old_flags: &Config,
) -> Result<Cell> {
    let configured = Cell::default().exchange_url(cx)?;
    let mut cell = match old {
        Some(old) => old.clone(),
        None => Cell {
            // Use the exchange from the environment only if it is on this cell's host. One on
            // another host may belong to another cell.
            exchange_url: configured
                .clone()
                .filter(|url| url.host() == address.origin.host() && can_be_committed(url)),
            tenant: variable(cx, "GF_REAPI_TENANT")?
                .as_deref()
                .map(full_tenant_name),
            audience: variable(cx, "GF_REAPI_AUDIENCE")?,
        },
    };
    if old.is_none() || configured.is_none() {
        cell.exchange_url.get_or_insert(address.origin.clone());
    }
    // If the exchange was at the cache's old address and only the port has changed, move the
    // exchange to the new port too.
    if let Some(Ok(before)) = old_flags
        .value("remote_cache")
        .map(|text| Address::parse(cx, text))
        && before.origin.host() == address.origin.host()
        && cell.exchange_url == Some(before.origin)
    {
        cell.exchange_url = Some(address.origin.clone());
    }
    let asked = arguments
        .exchange_url
        .as_deref()
        .map(web_address)
        .transpose()?;
    if old.is_none()
        && asked.is_none()
        && configured.is_some()
        && configured != cell.exchange_url(cx)?
    {
        cli::say(
            "warning: GF_REAPI_EXCHANGE_URL is not followed; if it is this cell's exchange, run this again with --exchange-url",
        );
    }
    cell.exchange_url = asked.or(cell.exchange_url);
    cell.tenant = (arguments.tenant.as_deref().map(full_tenant_name)).or(cell.tenant);
    cell.audience = arguments.audience.clone().or(cell.audience);
    // With the gate's URL as its audience, a job's token is of no use at another gate. An older
    // gate would refuse that audience, so it is written only if the gate says that it accepts it.
    if old.is_none() && cell.audience.is_none() {
        cell.audience = cell.gate(cx)?.and_then(|gate| gate.own_audience(cx));
    }
    Ok(cell)
}

fn variable(cx: &Context, name: &str) -> Result<Option<String>> {
    let value = cx.var(name).as_deref().map(one_line).transpose();
    value.map_err(|problem| Error::invalid(format!("{name}: {problem}"), "correct or unset it"))
}

/// The tenant of the user who runs `setup`: from `GF_REAPI_TENANT`, or else from their token.
fn own_tenant(cx: &Context, cell: &Cell) -> Result<String> {
    if let Some(tenant) = variable(cx, "GF_REAPI_TENANT")? {
        return Ok(full_tenant_name(&tenant));
    }
    let token = CellSource::resolve(cx, cell)?.token(cx)?;
    let tenant = CellClaims::of(&token)?.tenant;
    let tenant = tenant.and_then(|name| one_line(&name).ok());
    tenant.ok_or_else(|| Error::invalid("your token names no tenant", "pass --tenant"))
}
