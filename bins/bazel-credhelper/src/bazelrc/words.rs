//! Splits a bazelrc into words as Bazel does. This is not a shell's syntax: a backslash escapes inside
//! single quotes too, `#` starts a comment in the middle of a word, and a quote may stay open.

/// Whether a line ends in a carriage return with no line feed. Bazel doesn't treat that as the end
/// of a line, so it gets other flags than the author meant.
pub(crate) fn has_bare_carriage_return(text: &str) -> bool {
    text.lines().any(|line| line.trim_ascii().contains('\r'))
}

/// The words of each line that has any. Lines may end in LF, CRLF or CR.
pub(crate) fn lines(text: &str) -> Vec<Vec<String>> {
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let joined = text.replace("\\\n", "");
    let lines = joined.split('\n').map(|line| split(line.trim_ascii()));
    lines.filter(|words| !words.is_empty()).collect()
}

fn split(line: &str) -> Vec<String> {
    let (mut words, mut word) = (Vec::new(), String::new());
    let mut open_quote = None;
    let mut chars = line.chars();
    while let Some(c) = chars.next() {
        match (c, open_quote) {
            ('\\', _) => word.extend(chars.next()),
            (_, Some(quote)) if c == quote => open_quote = None,
            ('\'' | '"', None) => open_quote = Some(c),
            ('#', None) => break,
            (' ' | '\t', None) => words.push(std::mem::take(&mut word)),
            _ => word.push(c),
        }
    }
    words.push(word);
    words.retain(|word| !word.is_empty());
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_split_as_in_bazel() {
        for (text, expected) in [
            ("a  b\tc\r\n\n d", "a|b|c / d"),
            ("a 'b c'\"d\" ''", "a|b cd"),
            ("a b#c d", "a|b"),
            ("a '#' \\# '\\''", "a|#|#|'"),
            ("a \\\r\n b\\\nc", "a|bc"),
            ("# a \\\nb\nc", "c"),
            ("a 'b c\nd\\", "a|b c / d"),
        ] {
            let lines: Vec<_> = lines(text).iter().map(|words| words.join("|")).collect();
            assert_eq!(lines.join(" / "), expected, "{text:?}");
        }
    }
}
