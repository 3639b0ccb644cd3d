//! The entries of a token's `scopes`.

use std::fmt;

use super::Tenant;

/// A permission for one kind of call, such as `cas:Read`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verb {
    CasRead,
    CasWrite,
    ActionCacheRead,
    ActionCacheWrite,
    Run,
}

impl Verb {
    pub(crate) const ALL: [Self; 5] = [
        Self::CasRead,
        Self::CasWrite,
        Self::ActionCacheRead,
        Self::ActionCacheWrite,
        Self::Run,
    ];
    pub(crate) const READ_ONLY: [Self; 2] = [Self::CasRead, Self::ActionCacheRead];

    pub(crate) fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|verb| verb.name() == name)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::CasRead => "cas:Read",
            Self::CasWrite => "cas:Write",
            Self::ActionCacheRead => "actioncache:Read",
            Self::ActionCacheWrite => "actioncache:Write",
            Self::Run => "remoteexecution:Run",
        }
    }
}

/// `system:*` or `VERB tenant:NAME`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Scope {
    System,
    On(Verb, Tenant),
}

impl Scope {
    pub(crate) fn parse(text: &str) -> Option<Self> {
        if text == "system:*" {
            return Some(Self::System);
        }
        let (verb, name) = text.split_once(" tenant:")?;
        Some(Self::On(Verb::parse(verb)?, Tenant::parse_or_slug(name)?))
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::System => f.write_str("system:*"),
            Self::On(verb, tenant) => write!(f, "{} tenant:{tenant}", verb.name()),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_slug_and_its_full_name_are_one_scope(verb in 0..5usize, slug in "[a-z][a-z0-9-]{1,62}") {
            let verb = Verb::ALL[verb];
            let full = format!("{} tenant:spoke-{slug}", verb.name());
            let scope = Scope::parse(&full).unwrap();
            prop_assert_eq!(scope.to_string(), full);
            prop_assert_eq!(Scope::parse(&format!("{} tenant:{slug}", verb.name())), Some(scope));
        }

        #[test]
        fn one_foreign_character_anywhere_spoils_a_scope(
            at in 0..=25usize,
            foreign in "[ \t\n\0*/:,._A-Zé]",
        ) {
            let mut text = "cas:Read tenant:spoke-web".to_owned();
            text.insert_str(at, &foreign);
            prop_assert_eq!(Scope::parse(&text), None);
        }

        #[test]
        fn what_parses_reads_back_as_written(
            text in "(cas:Read|cas:|system:\\*|system:)?( tenant:| )?(spoke-|default|system)?[a-c1* -]{0,3}",
        ) {
            if let Some(scope) = Scope::parse(&text) {
                let shown = scope.to_string();
                prop_assert!(shown == text || shown == text.replace("tenant:", "tenant:spoke-"));
            }
        }
    }

    #[test]
    fn default_and_system_are_full_names() {
        for text in ["cas:Read tenant:default", "cas:Write tenant:system"] {
            assert_eq!(Scope::parse(text).unwrap().to_string(), text);
        }
    }
}
