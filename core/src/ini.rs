//! Parses the INI files of gcloud and AWS, in the dialect of Python's `configparser`.

use std::collections::BTreeMap;

/// Every other section of the same file inherits this one's options.
const DEFAULTS: &str = "DEFAULT";
/// How deep `%(name)s` may nest.
const MAX_DEPTH: usize = 10;
/// How many `%(name)s` references one file may expand. They can multiply at each level of nesting.
const MAX_REFERENCES: usize = 1000;
const MAX_INHERITED_BYTES: usize = 64 << 20;

/// The options of one section, by name.
pub(crate) type Options = BTreeMap<String, String>;

/// The values by `section/name`, with references expanded. An error never quotes a value, which may
/// be a password.
pub(crate) fn parse(text: &str) -> Result<BTreeMap<String, String>, String> {
    let mut references = MAX_REFERENCES;
    let mut properties = BTreeMap::new();
    for (section, options) in &sections(text)? {
        let find = |name: &str| options.get(name).map(|value| value.trim_end());
        for name in options.keys() {
            let raw = find(name).unwrap_or_default();
            let value = expand(raw, &find, 1, &mut references).ok_or_else(|| {
                format!(
                    "`{section}/{name}` has a `%` that is neither `%%` nor another's `%(name)s`"
                )
            })?;
            properties.insert(format!("{section}/{name}"), value);
        }
    }
    Ok(properties)
}

/// The sections in the file's order, each with its own options and those of `[DEFAULT]`. No
/// `%(name)s` is expanded.
pub(crate) fn sections(text: &str) -> Result<Vec<(String, Options)>, String> {
    let mut order = Vec::new();
    let mut sections = BTreeMap::<&str, Options>::new();
    let mut section = None;
    // The last option and its indentation. A line that is indented further continues its value.
    let mut open: Option<(String, usize)> = None;
    for (index, line) in text.split(['\n', '\r']).enumerate() {
        let problem = |what| format!("line {} {what}", index + 1);
        let indent = line.chars().take_while(|c| c.is_whitespace()).count();
        let line = line.trim();
        if line.starts_with(['#', ';']) {
            continue;
        }
        let continued = open
            .as_ref()
            .filter(|(_, outer)| line.is_empty() || indent > *outer)
            .and_then(|(name, _)| sections.get_mut(section?)?.get_mut(name));
        if let Some(value) = continued {
            value.extend(["\n", line]);
        } else if let Some(name) = header(line) {
            if name != DEFAULTS && sections.contains_key(name) {
                return Err(problem("repeats a section"));
            }
            order.extend(Some(name).filter(|&name| name != DEFAULTS));
            sections.entry(name).or_default();
            (section, open) = (Some(name), None);
        } else if !line.is_empty() {
            let options = section.and_then(|name| sections.get_mut(name));
            let options = options.ok_or_else(|| problem("comes before any [section]"))?;
            let pair = line
                .split_once(['=', ':'])
                .filter(|(name, _)| !name.is_empty());
            let (name, value) = pair.ok_or_else(|| problem("is not `name = value`"))?;
            let name = name.trim_end().to_lowercase();
            if options
                .insert(name.clone(), value.trim().to_owned())
                .is_some()
            {
                return Err(problem("repeats a property"));
            }
            open = Some((name, indent));
        }
    }
    let defaults = sections.remove(DEFAULTS).unwrap_or_default();
    // Every section gets a copy of the defaults, which a crafted file could make enormous.
    let size: usize = defaults.iter().map(|(k, v)| k.len() + v.len() + 64).sum();
    if size.saturating_mul(order.len()) > MAX_INHERITED_BYTES {
        return Err(format!("[{DEFAULTS}] is too large for so many sections"));
    }
    let with_defaults = |name: &str| {
        let mut options = defaults.clone();
        options.extend(sections.remove(name).unwrap_or_default());
        (name.to_owned(), options)
    };
    Ok(order.into_iter().map(with_defaults).collect())
}

/// The name in a section's header. Whatever follows the last `]` is ignored.
fn header(line: &str) -> Option<&str> {
    let (name, _) = line.strip_prefix('[')?.rsplit_once(']')?;
    Some(name).filter(|name| !name.is_empty())
}

/// Replaces `%%` and each `%(name)s`. It is `None` for any other `%`, an unknown name, or too many
/// references.
fn expand<'a>(
    mut rest: &str,
    find: &impl Fn(&str) -> Option<&'a str>,
    depth: usize,
    references: &mut usize,
) -> Option<String> {
    let mut value = String::new();
    while let Some((before, after)) = rest.split_once('%') {
        if depth > MAX_DEPTH {
            return None;
        }
        value.push_str(before);
        if let Some(after) = after.strip_prefix('%') {
            value.push('%');
            rest = after;
        } else {
            let (name, after) = after.strip_prefix('(')?.split_once(')')?;
            *references = references.checked_sub(1)?;
            value += &expand(find(&name.to_lowercase())?, find, depth + 1, references)?;
            rest = after.strip_prefix('s')?;
        }
    }
    Some(value + rest)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn flat(text: &str) -> String {
        let pair = |(name, value)| format!("{name}={value:?}");
        parse(text).map_or_else(
            |problem| problem,
            |all| all.into_iter().map(pair).collect::<Vec<_>>().join(" "),
        )
    }

    #[test]
    fn odd_files_read_as_python_reads_them() {
        for (text, expected) in [
            ("[a] # note\rX : 1\r", r#"a/x="1""#),
            ("[a]\nx = 1 # kept\n;y = 2", r#"a/x="1 # kept""#),
            ("[a]\nx = 1\n\n  # gone\n  y = 2\n\n", r#"a/x="1\n\ny = 2""#),
            ("[a]\nx = 1\n [b]", r#"a/x="1\n[b]""#),
            (" [a]\n  x = u:p=1\n  y =", r#"a/x="u:p=1" a/y="""#),
            ("[a]\n[DEFAULT]\nx = 1\n[b]\nx = 2", r#"a/x="1" b/x="2""#),
            ("[a]\nx = 5%%\ny = <%(X)s>", r#"a/x="5%" a/y="<5%>""#),
            ("[ a ]\nx = 1", r#" a /x="1""#),
        ] {
            assert_eq!(flat(text), expected, "{text:?}");
        }
    }

    #[test]
    fn what_python_refuses_is_placed_and_not_quoted() {
        let percent = "`a/x` has a `%` that is neither `%%` nor another's `%(name)s`";
        for (text, expected) in [
            ("x = hunter2", "line 1 comes before any [section]"),
            ("[a]\nhunter2", "line 2 is not `name = value`"),
            ("[a]\n= hunter2", "line 2 is not `name = value`"),
            ("[a]\n[b]\n[a]", "line 3 repeats a section"),
            ("[a]\nx = 1\nX = 2", "line 3 repeats a property"),
            ("[a]\nx = hunter%2", percent),
            ("[a]\nx = %(y)s", percent),
            ("[a]\nx = %(x)s%(x)s", percent),
        ] {
            assert_eq!(flat(text), expected, "{text:?}");
        }
    }

    proptest! {
        #[test]
        fn line_ends_make_no_difference(text in r"\[a\]\n(( ?[a-c]=[%é()s a]{0,6}|\[[ab]\]|#|)\n){0,6}") {
            prop_assert_eq!(parse(&text), parse(&text.replace('\n', "\r")));
        }
    }
}
