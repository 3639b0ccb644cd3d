//! Pieces of TOML, as text.

use hallpass_core::internal::one_line;

pub(super) fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

pub(super) fn pattern(path: &str) -> String {
    quoted(&globset::escape(path))
}

pub(super) fn patterns<'a>(paths: impl IntoIterator<Item = &'a str>) -> String {
    format!(
        "[{}]",
        paths
            .into_iter()
            .map(pattern)
            .collect::<Vec<_>>()
            .join(", ")
    )
}

pub(super) fn commented(text: &str) -> String {
    text.lines()
        .map(|line| format!("# {}\n", one_line(line)))
        .collect()
}
