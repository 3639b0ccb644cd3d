//! Adds the cell's route to `.hallpass.toml`.

use hallpass_core::internal::cli;
use hallpass_core::{Error, Result};
use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, value};

use super::document::Document;
use crate::routes::{CellRoute, RouteFile, Source};
use crate::target::Target;

/// The start of a new file. The built-in routes applied while there was no file, so it keeps them
/// on.
const PREAMBLE: &str = "\
# Which credential bazel-credhelper gives to which host. The first match is used.
version = 1
built_in_routes = true
";

/// The settings of the `cell` route that the file has for `target`.
pub(super) fn current(file: &Document, target: &Target) -> Result<Option<CellRoute>> {
    let routes = RouteFile::parse(&file.text()?, &file.path)?;
    let source = routes.route_for(target).map(|(_, route)| &route.source);
    Ok(match source {
        Some(Source::Cell(settings)) => Some(settings.clone()),
        _ => None,
    })
}

/// Makes `settings` the route for `target`, unless it is already. The new route goes just before
/// the one that matches `target` now, so that no other URI changes its route.
pub(super) fn add(file: &mut Document, target: &Target, settings: &CellRoute) -> Result<()> {
    let before = current(file, target)?;
    if before.as_ref() == Some(settings) {
        return Ok(());
    }
    let mut text = file.text()?;
    let routes = RouteFile::parse(&text, &file.path)?;
    let index = routes.route_for(target).map(|(index, _)| index);
    if text
        .lines()
        .all(|line| line.trim().is_empty() || line.trim().starts_with('#'))
    {
        text = format!("{}\n\n{PREAMBLE}", text.trim())
            .trim_start()
            .to_owned();
    }
    let edited = insert(&text, index, table(target, settings)).ok_or_else(|| {
        Error::invalid(
            format!("can't add a route to {}", file.path.display()),
            "write its routes as `[[routes]]` tables, and run this again",
        )
    })?;
    file.set_text(&edited);
    if before.is_some() {
        cli::say(format_args!(
            "note: the new route for {} comes ahead of an older one, which is kept",
            target.host()
        ));
    }
    Ok(())
}

/// `text` with `route` added at `index`, or last. Comments and layout are kept.
fn insert(text: &str, index: Option<usize>, mut route: Table) -> Option<String> {
    let mut document: DocumentMut = text.parse().ok()?;
    let last_comment = document.trailing().as_str().unwrap_or_default().to_owned();
    let routes = document
        .entry("routes")
        .or_insert(ArrayOfTables::new().into());
    match (routes, index) {
        (Item::ArrayOfTables(tables), Some(index)) => tables.insert(index, route),
        (Item::ArrayOfTables(tables), None) => {
            // A comment at the end of the file belongs to the text above it, so the new route goes
            // after it.
            let separator = if last_comment.is_empty() { "" } else { "\n" };
            let prefix = format!("{}{separator}\n", last_comment.trim_end());
            route.decor_mut().set_prefix(prefix);
            tables.push(route);
            document.set_trailing("");
        }
        (inline, _) => {
            let array = inline.as_array_mut()?;
            array.insert(index.unwrap_or(array.len()), route.into_inline_table());
        }
    }
    Some(document.to_string())
}

fn table(target: &Target, CellRoute { cell, anonymous }: &CellRoute) -> Table {
    let exchange_url = cell.exchange_url.as_ref().map(|url| match url.path() {
        "/" => url.as_str().trim_end_matches('/'),
        _ => url.as_str(),
    });
    let keys = [
        ("host", Some(value(target.authority()))),
        ("source", Some(value("cell"))),
        ("exchange_url", exchange_url.map(value)),
        ("tenant", cell.tenant.as_deref().map(value)),
        ("audience", cell.audience.as_deref().map(value)),
        ("anonymous", anonymous.then(|| value(true))),
    ];
    let given = keys
        .into_iter()
        .filter_map(|(key, item)| Some((key, item?)));
    let mut table = Table::new();
    for (key, item) in given {
        table.insert(key, item);
    }
    table
}
