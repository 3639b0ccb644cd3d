//! The cell's route in `.hallpass.toml`.

use hallpass_core::cell::Cell;
use hallpass_core::internal::{cli, text};
use hallpass_core::{Error, Result};

use super::document::Document;
use crate::routes::{RouteFile, Source};
use crate::target::Target;

fn parse(file: &Document) -> Result<RouteFile> {
    let text = text::decode(file.bytes(), file.path.display())?;
    RouteFile::parse(&text, &file.path)
}

/// The cell that the file gives `target` a token for.
pub(super) fn current(file: &Document, target: &Target) -> Result<Option<Cell>> {
    let routes = parse(file)?;
    Ok(
        match routes.route_for(target).map(|(_, route)| &route.source) {
            Some(Source::Cell(route)) => Some(route.cell.clone()),
            _ => None,
        },
    )
}

/// Makes `cell` the route for `target`, unless it is already.
pub(super) fn add(file: &mut Document, target: &Target, cell: &Cell) -> Result<()> {
    let before = current(file, target)?;
    if before.as_ref() == Some(cell) {
        return Ok(());
    }
    let lines = lines(target, cell);
    if file.bytes().trim_ascii().is_empty() {
        // Without a file the built-in routes applied, and they must go on doing so.
        file.append(
            &[
                "# Which credential bazel-credhelper gives to which host. The first match is used.",
                "version = 1",
                "built_in_routes = true",
            ]
            .map(String::from),
        );
    }
    match parse(file)?.route_for(target) {
        Some((earlier, _)) => file.insert_above("[[", earlier, &lines),
        None => file.append(&lines),
    }
    if current(file, target).ok().flatten().as_ref() != Some(cell) {
        return Err(Error::invalid(
            format!("can't add a route to {}", file.path.display()),
            "write its routes as `[[routes]]` tables, and run this again",
        ));
    }
    if before.is_some() {
        cli::say(format_args!(
            "note: the new route for {} comes ahead of an older one, which is kept",
            target.host()
        ));
    }
    Ok(())
}

fn lines(target: &Target, cell: &Cell) -> Vec<String> {
    let exchange_url = cell.exchange_url.as_ref().map(|url| match url.path() {
        "/" => url.as_str().trim_end_matches('/'),
        _ => url.as_str(),
    });
    let keys = [
        ("host", Some(target.url().authority())),
        ("source", Some("cell")),
        ("exchange_url", exchange_url),
        ("tenant", cell.tenant.as_deref()),
        ("audience", cell.audience.as_deref()),
    ];
    // A JSON string is a TOML string too.
    let line = |(key, value): (&str, Option<&str>)| {
        Some(format!("{key} = {}", serde_json::Value::from(value?)))
    };
    let header = "[[routes]]".to_owned();
    [header]
        .into_iter()
        .chain(keys.into_iter().filter_map(line))
        .collect()
}
