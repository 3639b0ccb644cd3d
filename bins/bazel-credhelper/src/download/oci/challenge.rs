//! The `WWW-Authenticate` header, in which a registry says how it wants to be authenticated.

use std::collections::BTreeMap;

use crate::quoting::quoted;

#[derive(Debug, PartialEq)]
pub(super) enum Challenge {
    Basic,
    Bearer {
        realm: String,
        service: Option<String>,
    },
}

impl Challenge {
    /// Reads `WWW-Authenticate`, which may offer several schemes. A token is preferred.
    pub(super) fn parse(header: &str) -> Option<Self> {
        let mut offers = BTreeMap::<String, BTreeMap<String, String>>::new();
        let (mut scheme, mut rest) = (String::new(), header);
        while !rest.is_empty() {
            let (word, after) = rest.split_at(rest.find([' ', ',', '=']).unwrap_or(rest.len()));
            let word = word.to_ascii_lowercase();
            rest = match after.trim_start().strip_prefix('=').map(str::trim_start) {
                Some(text) => {
                    let (value, after) = quoted(text).unwrap_or_else(|| {
                        let (value, after) = text.split_once(',').unwrap_or((text, ""));
                        (value.trim().to_owned(), after)
                    });
                    offers.get_mut(&scheme)?.insert(word, value);
                    after
                }
                None => {
                    offers.entry(word.clone()).or_default();
                    scheme = word;
                    after
                }
            }
            .trim_start_matches([' ', ',']);
        }
        match offers.remove("bearer") {
            Some(mut fields) => Some(Self::Bearer {
                realm: fields.remove("realm")?,
                service: fields.remove("service"),
            }),
            None => offers.contains_key("basic").then_some(Self::Basic),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_challenge_is_read_in_any_order_case_and_quoting() {
        let bearer = Challenge::Bearer {
            realm: "https://a/t".into(),
            service: Some("s".into()),
        };
        for header in [
            r#"Bearer realm="https://a/t",service="s""#,
            r#"bearer scope="a:pull,push", Service = s , realm="https:\//a/t""#,
            r#"Basic realm="x, Bearer realm=y", Bearer realm=https://a/t,service=s"#,
        ] {
            assert_eq!(Challenge::parse(header).as_ref(), Some(&bearer), "{header}");
        }
        assert_eq!(Challenge::parse("Basic realm=x"), Some(Challenge::Basic));
        for header in ["", "Bearer", "Negotiate", "realm=x"] {
            assert_eq!(Challenge::parse(header), None, "{header}");
        }
    }

    proptest! {
        #[test]
        fn a_realm_is_found_after_any_other_fields(fields in r#"([a-z]{1,3} ?= ?("([ ,=é]|\\")*"|[a-z]*), ?){0,4}"#) {
            let found = Challenge::parse(&format!("Bearer {fields}realm=r"));
            prop_assert_eq!(found, Some(Challenge::Bearer { realm: "r".into(), service: None }));
        }
    }
}
