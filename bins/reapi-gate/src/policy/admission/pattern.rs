//! A pattern for a claim's text: `*` stands for anything but `/` and `:`, and `**` for anything.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    Byte(u8),
    Star,
    DoubleStar,
}

impl Part {
    fn is_wild(self) -> bool {
        !matches!(self, Self::Byte(_))
    }

    /// Whether this is a wildcard that can match `other` as part of a longer run.
    fn absorbs(self, other: Self) -> bool {
        match self {
            Self::Byte(_) => false,
            Self::Star => !matches!(other, Self::Byte(b'/' | b':')),
            Self::DoubleStar => true,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern {
    text: String,
    parts: Vec<Part>,
}

impl Pattern {
    pub(crate) fn new(text: &str) -> Self {
        let mut parts = Vec::new();
        for byte in text.bytes() {
            match (byte, parts.last_mut()) {
                (b'*', Some(last @ (Part::Star | Part::DoubleStar))) => *last = Part::DoubleStar,
                (b'*', _) => parts.push(Part::Star),
                _ => parts.push(Part::Byte(byte)),
            }
        }
        Self {
            text: text.to_owned(),
            parts,
        }
    }

    /// A pattern that matches only `text`. A `*` in it is not a wildcard.
    pub(crate) fn exactly(text: &str) -> Self {
        Self {
            text: text.to_owned(),
            parts: text.bytes().map(Part::Byte).collect(),
        }
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn is_exact(&self) -> bool {
        !self.parts.iter().any(|part| part.is_wild())
    }

    pub(crate) fn is_all_wild(&self) -> bool {
        self.parts.iter().all(|part| part.is_wild())
    }

    pub(crate) fn matches(&self, text: &str) -> bool {
        match self.is_exact() {
            true => self.text == text,
            false => self.overlaps(&Self::exactly(text)),
        }
    }

    /// Whether some text matches both patterns. It uses dynamic programming, so its time is at most
    /// the product of their lengths.
    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        let (ours, theirs) = (&self.parts, &other.parts);
        // `row[j]` is true if some text matches both our first `i` parts and their first `j` parts.
        let mut row = vec![false; theirs.len() + 1];
        row[0] = true;
        for i in 0..=ours.len() {
            let our = ours.get(i).copied();
            for (j, &their) in theirs.iter().enumerate() {
                row[j + 1] |=
                    row[j] && (their.is_wild() || our.is_some_and(|our| our.absorbs(their)));
            }
            let Some(our) = our else { break };
            for j in (0..row.len()).rev() {
                let alone = our.is_wild() || theirs.get(j).is_some_and(|their| their.absorbs(our));
                let together = j > 0 && row[j - 1] && theirs[j - 1] == our;
                row[j] = (row[j] && alone) || together;
            }
        }
        row[theirs.len()]
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// A slow reference implementation of matching, which tries every split.
    fn says(pattern: &str, text: &str) -> bool {
        let mut splits = (0..=text.len()).filter_map(|at| text.split_at_checked(at));
        if let Some(rest) = pattern.strip_prefix("**") {
            return splits.any(|(_, tail)| says(rest, tail));
        }
        if let Some(rest) = pattern.strip_prefix('*') {
            return splits.any(|(head, tail)| !head.contains(['/', ':']) && says(rest, tail));
        }
        match pattern.chars().next() {
            None => text.is_empty(),
            Some(c) => {
                (text.strip_prefix(c)).is_some_and(|tail| says(&pattern[c.len_utf8()..], tail))
            }
        }
    }

    /// Every text of up to six of `a`, `b` and `/`.
    fn short_texts() -> Vec<String> {
        let mut texts = vec![String::new()];
        let mut next = 0;
        while texts[next].len() < 6 {
            texts.extend(["a", "b", "/"].map(|last| format!("{}{last}", texts[next])));
            next += 1;
        }
        texts
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(2000))]

        #[test]
        fn a_pattern_admits_what_it_says_and_nothing_more(
            pattern in "[aé/:.*]{0,6}",
            fills in prop::collection::vec("[aAé/:.*\n]{0,2}", 8),
            stray in prop::option::of((0..8usize, "[aA/:.]")),
        ) {
            // Texts that match or nearly do: the pattern with its wildcards filled in at random,
            // and perhaps one stray character.
            let mut pieces: Vec<String> = pattern.chars().zip(&fills)
                .map(|(c, fill)| if c == '*' { fill.clone() } else { c.to_string() })
                .collect();
            if let Some((at, stray)) = stray {
                pieces.insert(at.min(pieces.len()), stray);
            }
            let text = pieces.concat();
            prop_assert_eq!(Pattern::new(&pattern).matches(&text), says(&pattern, &text), "{}", text);
            prop_assert_eq!(Pattern::exactly(&pattern).matches(&text), pattern == text);
        }
    }

    proptest! {
        #[test]
        fn two_patterns_overlap_when_a_text_matches_both(a in "[ab/*]{0,4}", b in "[ab/*]{0,4}") {
            let shared = short_texts().iter().any(|text| says(&a, text) && says(&b, text));
            prop_assert_eq!(Pattern::new(&a).overlaps(&Pattern::new(&b)), shared);
        }
    }

    #[test]
    fn many_wildcards_dont_backtrack() {
        let pattern = Pattern::new(&format!("{}b", "**a".repeat(30)));
        assert!(!pattern.matches(&"a".repeat(16 << 10)));
    }
}
