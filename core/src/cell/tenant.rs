//! A tenant's name, which people may write without its `spoke-` prefix.

/// `spoke-web` for `web`. Any other name, such as `default` or `spoke-web`, comes back unchanged.
pub fn full_tenant_name(name: &str) -> String {
    let allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let is_short = (2..=63).contains(&name.len())
        && name.starts_with(|first: char| first.is_ascii_lowercase())
        && name.bytes().all(allowed)
        && !name.starts_with("spoke-")
        && !matches!(name, "default" | "system");
    match is_short {
        true => format!("spoke-{name}"),
        false => name.to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_short_name_gains_the_prefix() {
        assert_eq!(full_tenant_name("web-2"), "spoke-web-2");
        for name in [
            "spoke-web",
            "default",
            "system",
            "",
            "w",
            "Web",
            "2web",
            "a/b",
        ] {
            assert_eq!(full_tenant_name(name), name);
        }
    }
}
