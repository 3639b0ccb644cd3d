//! Tests of partly unknown values, and of the limits on size and depth. Fully known values are
//! compared with Terraform's own in `code/differential.rs`.

use super::*;

/// Evaluates `code` to a string, with `?` for each unknown part. Any name, such as `x`, is unknown.
fn known_of(code: &str) -> String {
    let value = constant(&expression(code).unwrap(), &Budget::default());
    value.to_pattern().unwrap().replace(HOLE, "?")
}

#[test]
fn what_surrounds_an_unknown_stays_known() {
    for (code, expected) in [
        (r#""envs/${x}/net""#, "envs/?/net"),
        (r#"format("%s/%02d/%s", "a", 7, x)"#, "a/07/?"),
        (r#"lower(join("/", ["A", x, "B"]))"#, "a/?/b"),
        (r#"replace("a_${x}", "_", "-")"#, "a-?"),
        (r#"replace("ab${x}", "bc", "")"#, "?"),
        (r#"x ? "envs/dev/net" : "envs/prod/net""#, "envs/?/net"),
        (r#"(x ? { a = 1, b = 2 } : { a = 1, b = 3 }).a"#, "1"),
        (r#"merge({ a = x }, { b = "k" }).b"#, "k"),
        (r#"merge({ b = "k" }, x).b"#, "?"),
        (r#"try(x.a, "other")"#, "?"),
        (r#"try({}.a, "other")"#, "other"),
        (r#"coalesce("a${x}", "b")"#, "a?"),
        (r#"coalesce(x, "b")"#, "?"),
        (r#""a${x}" == "b""#, "false"),
        (r#""a${x}" == "ab""#, "?"),
        ("x && false", "false"),
        ("length([x, x])", "2"),
        ("length(toset([x, x]))", "?"),
        ("5 % 0", "?"),
        ("no_such_function(1)", "?"),
        (r#"try("envs/a${x.y}", "envs/b")"#, "envs/?"),
        (r#"try(length([x.y]), 0)"#, "?"),
        (r#"trimspace("a ${x}")"#, "?"),
        (r#"(true ? 1 : x) + 1"#, "2"),
        (r#"(true ? 1 : x) == 1"#, "?"),
    ] {
        assert_eq!(known_of(code), expected, "{code}");
    }
}

#[test]
fn patterns_match_only_what_they_could_become() {
    let could =
        |one: &str, other: &str| could_be_equal(&one.replace('?', "\0"), &other.replace('?', "\0"));
    assert!(
        could("a/?/c", "a/b/b/c") && could("a?", "?c") && could("?b?", "abc") && could("a?", "a")
    );
    assert!(
        !could("ab?ba", "aba") && !could("a?", "b?") && !could("?b?c?", "cb") && !could("a", "b")
    );
}

#[test]
fn the_debug_text_that_stored_fingerprints_hash_stays_the_same() {
    let value = constant(
        &expression(r#"{ a = ["b", 1, true] }"#).unwrap(),
        &Budget::default(),
    );
    let list = r#"List(Measured { items: [Text("b"), Number(1.0), Bool(true)], weight: 161, depth: 1, is_known: true })"#;
    let map = format!(
        r#"Map(Measured {{ items: {{"a": {list}}}, weight: 706, depth: 2, is_known: true }})"#
    );
    assert_eq!(format!("{value:?}"), map);
}

#[test]
fn an_error_gives_its_line() {
    for (text, line) in [
        ("a = 1\nb = \"x\ny\"", 2),
        ("a {\n  b = 1 2\n}", 2),
        ("a = <<E\nx\n", 3),
        ("a = \"%{ if x }\"", 1),
    ] {
        assert_eq!(file(text).unwrap_err(), SyntaxError::AtLine(line), "{text}");
    }
}

#[test]
fn nothing_that_nests_can_exhaust_the_stack() {
    on_deep_stack(|| {
        for opener in [
            "[",
            "(",
            "{a=",
            "!",
            "-",
            "f(",
            "x[",
            "\"${",
            "x?1:",
            "[for a in ",
        ] {
            assert_eq!(
                expression(&opener.repeat(100_000)).unwrap_err(),
                SyntaxError::TooDeep,
                "{opener}"
            );
        }
        assert_eq!(
            expression(&format!("\"{}\"", "%{if x}".repeat(1000))).unwrap_err(),
            SyntaxError::TooDeep
        );
        assert_eq!(file(&"a {".repeat(1000)).unwrap_err(), SyntaxError::TooDeep);
        assert_eq!(known_of(&("1".to_owned() + &"+1".repeat(99_999))), "100000");
        assert_eq!(
            known_of(&format!("length([1]{})", "[*]".repeat(100_000))),
            "?"
        );
    })
    .unwrap();
}

#[test]
fn a_value_that_multiplies_becomes_unknown() {
    let wide = "join(\"\", range(1000))";
    let aliases: String = (1..40)
        .map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\\n", n - 1))
        .collect();
    for code in [
        format!("replace(replace({wide}, \"\", {wide}), \"\", {wide})"),
        "length(setproduct(range(1000), range(1000), range(1000)))".to_owned(),
        "length([for a in range(1000) : [for b in range(1000) : [for c in range(1000) : c]]][0][0])".to_owned(),
        format!("length(flatten(yamldecode(\"a0: &a0 [x]\\n{aliases}\").a39))"),
    ] {
        assert_eq!(known_of(&code), "?", "{code}");
    }
}
