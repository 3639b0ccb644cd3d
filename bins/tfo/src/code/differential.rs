//! Makes random expressions, and checks that each part of our value for one is either what
//! `terraform console` gives or unknown.
//!
//! `DIFFERENTIAL_BATCHES=200 DIFFERENTIAL_SEED=7 cargo test -p tfo differential` runs for longer.
//! `HALLPASS_TEST_TERRAFORM` names another Terraform to compare with.

use std::path::Path;
use std::process::Command;

use fastrand::Rng;
use icu_normalizer::DecomposingNormalizerBorrowed;
use serde_json::Value as Json;

use super::instance::{Evaluation, Instance};
use super::tree::Tree;
use super::{Dialect, FolderCache, Inputs};
use crate::hcl::{self, HOLE, Value, could_be_equal};

/// How many expressions go to one Terraform process.
const BATCH: usize = 3000;
const VARIABLES: usize = 60;

/// For each kind of expression: its letter, its simple forms and its compound forms, parted by `¦`.
/// In a form, `@S` stands for a random expression of kind `S`, and so on.
const GRAMMAR: [(char, &str, &str); 9] = [
    (
        'S',
        r#""a" ¦ "b" ¦ "" ¦ "Net/x_1" ¦ "2" ¦ "05" ¦ "1e1" ¦ "true" ¦ "1" ¦ " a b " ¦ "/a//b/" ¦ "../a" ¦ "a,b,,a"
         ¦ "e\u0301" ¦ "\u00e9" ¦ "\u0301" ¦ "ß" ¦ "İΣ" ¦ "🇩🇪" ¦ "a\r\n" ¦ var.no_text ¦ var.secret ¦ file("crlf.txt") ¦ file("bom.txt")"#,
        r#""${@P}-${@P}" ¦ "${@S}${@S}" ¦ "%{ if @B } x %{~ else ~} ${@P}%{ endif }" ¦ "%{ for k, v in @C }${k}=${v};%{ endfor }"
         ¦ (<<-E⏎    a ${@P}⏎⏎      b⏎    E⏎) ¦ (<<E⏎a⏎ ${~ @P ~} ⏎  b⏎E⏎) ¦ (<<-E⏎  %{ if @B ~}⏎  a⏎  %{ endif ~}⏎  E⏎)
         ¦ lower(@S) ¦ upper(@S) ¦ trimspace(@S) ¦ chomp(@S) ¦ trim(@S, @S) ¦ trimprefix(@S, @S) ¦ trimsuffix(@S, @S)
         ¦ substr(@S, @N, @N) ¦ replace(@S, @S, @S) ¦ replace(@S, "/${@R}/", "<$1|$0|$n>") ¦ regex(@R, @S) ¦ join(@S, @L) ¦ basename(@S)
         ¦ dirname(@S) ¦ tostring(@P) ¦ format(@F, @P) ¦ format("${@F}%%${@F}", @P, @P)"#,
    ),
    (
        'N',
        "0 ¦ 1 ¦ 2 ¦ 3 ¦ 10 ¦ (-1) ¦ (-7) ¦ 0.1 ¦ 2.5 ¦ 1e3 ¦ 1000000 ¦ 999999999999999 ¦ 9007199254740993 ¦ 1.00000000000000000001",
        "(@N + @N) ¦ (@N - @N * @N) ¦ (@N * @N) ¦ (@N / @N) ¦ (@N % @N) ¦ (- @N) ¦ length(@C) ¦ length(@S) ¦ tonumber(@P) ¦ abs(@N)
         ¦ ceil(@N) ¦ floor(@N) ¦ min(@N, @N) ¦ max(@L...) ¦ index(@L, @P)",
    ),
    (
        'B',
        r#"true ¦ false ¦ fileexists("crlf.txt") ¦ fileexists("none") ¦ fileexists(".")"#,
        "(@A == @A) ¦ (@P != @P) ¦ (@P == @P) ¦ (@N < @N) ¦ (@N >= @N) ¦ (@B && @B) ¦ (@B || @B && @B) ¦ (! @B) ¦ can(@A) ¦ can(@C)
         ¦ contains(@L, @P) ¦ startswith(@S, @S) ¦ endswith(@S, @S) ¦ strcontains(@S, @S) ¦ alltrue([@B, @B]) ¦ anytrue(@L) ¦ tobool(@P)",
    ),
    (
        'L',
        r#"[] ¦ ["b", "a", "b"] ¦ [10, 2] ¦ [1, "a"] ¦ var.no_texts ¦ var.no_set ¦ fileset(".", "*.txt") ¦ fileset(".", "/**/{bom,.x}.txt")"#,
        r#"[@P, @P] ¦ [@S, @S, @S] ¦ [@A] ¦ [@A, @A] ¦ [@M, @M] ¦ toset(@L) ¦ tolist(@L) ¦ concat(@L, @L) ¦ flatten([@L, @A]) ¦ reverse(@L) ¦ sort(@L)
         ¦ distinct(@L) ¦ compact(@L) ¦ slice(@L, @N, @N) ¦ keys(@M) ¦ values(@M) ¦ split(@S, @S) ¦ regexall(@R, @S) ¦ range(@N)
         ¦ range(@N, @N, @N) ¦ setunion(@L, @L) ¦ setsubtract(@L, @L) ¦ setintersection(@L, @L) ¦ setproduct(@L, @L) ¦ coalescelist(@L, @L)
         ¦ formatlist("%s-%v", @L, @A) ¦ [for k, v in @C : [k, v]] ¦ [for v in @C : v if v != @P] ¦ (@A)[*] ¦ (@L)[*].a ¦ (@L).*.b"#,
    ),
    (
        'M',
        r#"{} ¦ { a = "x", b = "y" } ¦ { a = 1 } ¦ { a = "x", b = 2 } ¦ var.no_numbers"#,
        r#"{ a = @P, b = @P } ¦ { a = @A, b = @A } ¦ { a = @L } ¦ { (@P) = @A, b = @P } ¦ tomap(@M) ¦ merge(@M, @M) ¦ zipmap(@L, @L)
         ¦ { for k, v in @C : k => v } ¦ { for k, v in @C : v => k... } ¦ yamldecode("a: ${@Y}\nb: [${@Y}]\n${@Y}: x")
         ¦ yamldecode("z: &z {a: ${@Y}, b: 1}\na: 2\n<<: *z\nb: 3") ¦ jsondecode("{\"a\": ${@N}, \"e\\u0301\": [null, 1.0]}")"#,
    ),
    (
        'F',
        r#""%s" ¦ "%v" ¦ "%d" ¦ "%t" ¦ "%q" ¦ "%03d" ¦ "%5s" ¦ "%05s" ¦ "%-3s" ¦ "%4v" ¦ "%6t" ¦ "%.1f" ¦ "%[1]s" ¦ "%[2]v" ¦ "%x" ¦ "a""#,
        "",
    ),
    (
        'R',
        r#""[a-z]+" ¦ "(a)|(b)" ¦ "(?P<n>\\w)" ¦ "(?P<n>a)(,)" ¦ "^" ¦ "b*" ¦ "." ¦ "\\s" ¦ "(?i)n" ¦ "\\d$" ¦ "a**" ¦ "[[:alpha:]]" ¦ "(""#,
        "",
    ),
    (
        'Y',
        r#""x" ¦ "12" ¦ "-3" ¦ "+1" ¦ "012" ¦ "0x1F" ¦ "0b11" ¦ "1_000" ¦ ".5" ¦ "1.0" ¦ "1e3" ¦ "-.inf" ¦ ".NaN" ¦ "1.2.3" ¦ "1-org" ¦ "10.0.0.0/8"
         ¦ "2001-02-03" ¦ "2001-2-3t4:05:06.7+01:00" ¦ "2001-02-03 04:05:06" ¦ "1:30" ¦ "on" ¦ "N" ¦ "~" ¦ "'y'" ¦ "!!str 1" ¦ "x\n---" ¦ "=""#,
        "",
    ),
    // These forms can give any kind. `@=` is the kind that is wanted.
    (
        '*',
        "null",
        r#"(@B ? @= : @=) ¦ (@B ? @= : @A) ¦ (@B ? @= : null) ¦ try(@=, @=) ¦ try(@A, @=) ¦ coalesce(@=, @A) ¦ lookup(@M, "a", @=) ¦ lookup(@M, "c", @=)
         ¦ (@M).a ¦ (@M)[@S] ¦ (@L)[@N] ¦ (@L)[0] ¦ element(@L, @N) ¦ one(@L) ¦ @V ¦ @V ¦ @V.a ¦ @V[0] ¦ @V.b.a"#,
    ),
];

/// Variables that hold typed nulls and typed empty collections. `secret` has a value only in
/// Terraform's run, so it is unknown to our evaluator.
const DECLARATIONS: &str = r#"
variable "secret" { type = string }
variable "no_text" {
  type    = string
  default = null
}
variable "no_set" {
  type    = set(string)
  default = null
}
variable "no_texts" {
  type    = list(string)
  default = []
}
variable "no_numbers" {
  type    = map(number)
  default = {}
}
"#;

fn pick<'a>(forms: &'a str, random: &mut Rng) -> &'a str {
    random
        .choice(Vec::from_iter(forms.split('¦')))
        .unwrap()
        .trim()
}

fn expression(kind: char, depth: u8, random: &mut Rng) -> String {
    let kind = match kind {
        'V' => return format!("var.v{}", random.usize(..VARIABLES)),
        'P' => random.choice(['S', 'S', 'N', 'B']).unwrap(),
        'C' => random.choice(['L', 'M']).unwrap(),
        // Now and then an argument is of the wrong kind.
        _ if kind == 'A' || "SNBLM".contains(kind) && random.u8(..25) == 0 => {
            random.choice(['S', 'N', 'B', 'L', 'M', '*']).unwrap()
        }
        _ => kind,
    };
    let (_, simple, compound) = GRAMMAR.iter().find(|row| row.0 == kind).unwrap();
    let forms = match random.u8(..8) {
        choice if depth == 0 || compound.is_empty() || choice < 2 => simple,
        2 | 3 => GRAMMAR[GRAMMAR.len() - 1].2,
        _ => compound,
    };
    let form = pick(forms, random).replace('⏎', "\n");
    let mut pieces = form.split('@');
    let mut text = pieces.next().unwrap().to_owned();
    for piece in pieces {
        let inner = piece.chars().next().filter(|&it| it != '=').unwrap_or(kind);
        text = text + &expression(inner, depth - 1, random) + &piece[1..];
    }
    text
}

/// A type, and the pattern of a value for it. Each `#` is a string or a number.
fn type_and_value(depth: u8, random: &mut Rng) -> (String, String) {
    if depth == 0 {
        return (
            pick("string ¦ any ¦ any", random).to_owned(),
            "#".to_owned(),
        );
    }
    let (kind, value) = type_and_value(random.u8(..depth), random);
    let forms = "list(T) => [V, V] ¦ set(T) => [V, V, V] ¦ map(T) => { a = V, b = V } ¦ any => { a = V, b = V } ¦ any => [V, V]
        ¦ tuple([T, number]) => [V, \"7\"] ¦ object({ a = T, b = optional(bool, \"true\") }) => { a = V }";
    let (outer_kind, outer_value) = pick(forms, random).split_once(" => ").unwrap();
    (
        outer_kind.replace('T', &kind),
        outer_value.replace('V', &value),
    )
}

fn variable(number: usize, random: &mut Rng) -> String {
    let (kind, mut value) = type_and_value(random.u8(1..4), random);
    while value.contains('#') {
        value = value.replacen('#', pick(r#""a" ¦ "2" ¦ 2 ¦ 10 ¦ 1"#, random), 1);
    }
    format!("variable \"v{number}\" {{\n  type = {kind}\n  default = {value}\n}}\n")
}

/// Terraform's value for each of `expressions`, or `None` for an error or an unknown value.
/// If Terraform refuses the whole module, the error is what it printed.
fn ask_terraform(
    terraform: &Path,
    folder: &Path,
    expressions: &[String],
) -> Result<Vec<Option<Json>>, String> {
    let attempts = expressions
        .iter()
        .map(|it| format!("try(urlencode(jsonencode({it})), null),\n"));
    let code = format!(
        "locals {{\n  all = [\n{}]\n}}\n",
        String::from_iter(attempts)
    );
    std::fs::write(folder.join("oracle.tf"), code).unwrap();
    std::fs::write(folder.join("question"), "local.all").unwrap();
    let output = Command::new(terraform)
        .args(["console", "-no-color", "-var=secret=a"])
        .current_dir(folder)
        .env_clear()
        .env("HOME", folder)
        .env("CHECKPOINT_DISABLE", "1")
        .stdin(std::fs::File::open(folder.join("question")).unwrap())
        .output()
        .unwrap();
    std::fs::remove_file(folder.join("oracle.tf")).unwrap();
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    let printed = String::from_utf8(output.stdout).unwrap();
    let parse = |line: &str| {
        let quoted = line.trim().strip_prefix('"')?.strip_suffix("\",")?;
        serde_json::from_str(&form_urlencoded::parse(quoted.as_bytes()).next()?.0).ok()
    };
    let items = printed.lines().filter(|line| line.ends_with(','));
    let answers: Vec<_> = items.map(parse).collect();
    assert_eq!(answers.len(), expressions.len(), "{printed}");
    Ok(answers)
}

fn our_values(folder: &Path, expressions: &[String]) -> Vec<Value> {
    let inputs = Inputs::of_folder(folder);
    let tree = Tree::grow(
        &FolderCache::new(Dialect::Terraform, folder),
        inputs.folder,
        inputs.data_dir,
    );
    let evaluate = |text: &String| {
        let evaluation = Evaluation::new(&tree, &inputs);
        Instance::root(&evaluation).evaluate(&hcl::expression(text).unwrap())
    };
    expressions.iter().map(evaluate).collect()
}

/// Whether every known part of our value `ours` matches Terraform's value `theirs`.
fn agrees(ours: &Value, theirs: &Json) -> bool {
    let entries = ours.entries().unwrap_or_default();
    match (ours, theirs) {
        (Value::Unknown, _) | (Value::Null, Json::Null) => true,
        (Value::List(_) | Value::Set(_), Json::Array(items)) => {
            let mut pairs = entries.iter().zip(items);
            entries.len() == items.len() && pairs.all(|((_, ours), theirs)| agrees(ours, theirs))
        }
        (Value::Map(_), Json::Object(members)) => {
            let has = |(key, ours): &(Value, Value)| {
                let theirs = members.get(&*key.to_pattern().unwrap());
                theirs.is_some_and(|theirs| agrees(ours, theirs))
            };
            entries.len() == members.len() && entries.iter().all(has)
        }
        (Value::Bool(_) | Value::Number(_), Json::String(_)) => false,
        (Value::Text(_), Json::Bool(_) | Json::Number(_)) => false,
        (_, Json::Null | Json::Array(_) | Json::Object(_)) => false,
        (_, scalar) => {
            let text = scalar.as_str().map_or(scalar.to_string(), str::to_owned);
            // A combining accent in an unknown part may merge with the known letter before it. So
            // strings with unknown parts are compared in decomposed form (NFD).
            let split = |text: &str| {
                DecomposingNormalizerBorrowed::new_nfd()
                    .normalize(text)
                    .into_owned()
            };
            let fits = |pattern: &str| match pattern.contains(HOLE) {
                true => could_be_equal(&split(pattern), &split(&text)),
                false => pattern == text,
            };
            ours.to_pattern().is_some_and(|pattern| fits(&pattern))
        }
    }
}

#[test]
fn every_value_is_terraforms_own_or_unknown() {
    let name = std::env::var("HALLPASS_TEST_TERRAFORM").unwrap_or("terraform".to_owned());
    let Ok(terraform) = which::which(&name) else {
        assert!(std::env::var_os("CI").is_none(), "{name} is missing");
        hallpass_core::internal::cli::say(format_args!("skipped: {name} is missing"));
        return;
    };
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let mut random = Rng::with_seed(number("DIFFERENTIAL_SEED", 1));
    let made = tempfile::tempdir().unwrap();
    let folder = made.path().canonicalize().unwrap();
    for (name, text) in [
        ("crlf.txt", "a\r\nb\r\n"),
        ("bom.txt", "\u{feff}a"),
        (".x.txt", ""),
    ] {
        std::fs::write(folder.join(name), text).unwrap();
    }

    let (mut valid, mut known, mut wrong) = (0, 0, Vec::new());
    for _ in 0..number("DIFFERENTIAL_BATCHES", 3) {
        let mut variables = Vec::from_iter((0..VARIABLES).map(|n| variable(n, &mut random)));
        let make = |_| expression('A', random.u8(1..5), &mut random);
        let expressions = Vec::from_iter((0..BATCH).map(make));
        // Terraform can't convert every random default to its type, so those are made again.
        let theirs = loop {
            std::fs::write(folder.join("main.tf"), variables.concat() + DECLARATIONS).unwrap();
            let errors = match ask_terraform(&terraform, &folder, &expressions) {
                Ok(values) => break values,
                Err(errors) => errors,
            };
            assert!(errors.contains("in variable \"v"), "{errors}");
            for n in (0..VARIABLES).filter(|n| errors.contains(&format!("variable \"v{n}\""))) {
                variables[n] = variable(n, &mut random);
            }
        };
        let ours = our_values(&folder, &expressions);
        // Skip the expressions that fail in Terraform, since such a module can't run in any order.
        // Error handling is still compared, through `try` and `can`.
        for ((text, ours), theirs) in expressions.iter().zip(ours).zip(theirs) {
            let Some(theirs) = theirs else { continue };
            valid += 1;
            known += usize::from(ours.is_known());
            if !agrees(&ours, &theirs) {
                wrong.push(format!("{text}\n  Terraform: {theirs}\n  ours: {ours:?}\n"));
            }
        }
    }
    let tally = format!(
        "{valid} valid expressions: {known} known, {} wrong",
        wrong.len()
    );
    hallpass_core::internal::cli::say(&tally);
    wrong.sort_by_key(String::len);
    wrong.truncate(40);
    assert!(wrong.is_empty(), "{tally}\n{}", wrong.concat());
    assert!(known * 2 > valid, "too little is known: {tally}");
}
