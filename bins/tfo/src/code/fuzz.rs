//! Mutates code at random and reads it as a root module. A panic or a stack overflow fails it.
//!
//! `FUZZ_SECONDS=300 FUZZ_CORPUS=FOLDER cargo test -p tfo fuzz -- --ignored` adds the `.tf` files
//! below a folder to the seeds. `FUZZ_SEED` picks another sequence.

use std::path::Path;
use std::time::{Duration, Instant};

use super::{Code, Dialect, FolderCache, Inputs};
use crate::{disk, hcl};

const SEED: &str = r#"
variable "v" {
  type    = map(object({ a = optional(string, "d"), s = optional(set(number), [1]) }))
  default = { k = {}, l = { a = "é" } }
}
locals {
  a = [for k, v in var.v : "${k}/%{ for n in v.s ~}${n * 2}%{ endfor }" if v.a != ""]
  b = { for x in local.a : upper(x) => x... }
  c = <<-E
    ${format("%02d-%[1]s", length(local.b))} %{ if true }y%{ else }n%{ endif }
    E
  d = try(yamldecode("a: &x [1, {b: c}]\nz: {<<: {k: *x}}").a[1].b, jsondecode("[1]")[0], file("main.tf"))
  e = replace(join("/", flatten([local.a, split(",", "a,b")])), "/(a)/", "$1") == "" ? local.c : substr(local.d, -1, 1)
}
module "m" {
  source   = "./child"
  for_each = toset(local.a)
  v        = var.v
}
data "terraform_remote_state" "s" {
  count   = length(setproduct(local.a, range(2)))
  backend = "gcs"
  config  = { bucket = local.e, prefix = "${local.c}${values(var.v)[*].a[count.index % 2]}" }
}
output "o" { value = data.terraform_remote_state.s.*.outputs.x }
"#;

const JSON_SEED: &str = r#"{"variable": {"v": {"type": "list(string)", "default": ["a"]}}, "locals": [{"a": "${var.v[0]}"}],
"data": {"terraform_remote_state": {"s": [{"backend": "local", "config": {"path": "../${local.a}/%{ if true }x%{ endif }"}}]}}}"#;

const WORDS: &str = r#""${ } " %{ ~} [ ] ( ) { ... , . [*] .* ? : = => - ! * / % < == && 0 -1 1e9 0.5 null true "" [] {} é \u0000 <<E for in if
local.a local.b local.c local.e var.v module.m.o each.key count.index path.module "s3" "local" "azurerm" "cloud" ../ ./
format( formatlist( join( split( replace( regex( regexall( substr( trim( basename( dirname( element( slice( range( lookup( merge( zipmap(
concat( flatten( distinct( compact( coalesce( contains( index( one( toset( setproduct( setsubtract( tonumber( yamldecode( jsondecode(
fileset( abspath( try( can( min("#;

fn mutate(text: &str, seeds: &[String], random: &mut fastrand::Rng) -> String {
    let words: Vec<_> = WORDS.split_whitespace().collect();
    let mut text = text.to_owned();
    let span = |text: &str, random: &mut fastrand::Rng| {
        let start = text.floor_char_boundary(random.usize(..=text.len()));
        start..text.floor_char_boundary(start + random.usize(..24))
    };
    for _ in 0..random.usize(1..3) {
        let (at, other) = (span(&text, random), &seeds[random.usize(..seeds.len())]);
        let word = words[random.usize(..words.len())];
        // Find the name or number at the start of `at`. Replacing one usually leaves the code
        // valid.
        let is_word = |c: char| c.is_alphanumeric() || c == '_' || c == '.';
        let end = text[at.start..]
            .find(|c| !is_word(c))
            .map_or(text.len(), |length| at.start + length);
        let name = text[..at.start].trim_end_matches(is_word).len()..end;
        match random.u8(..8) {
            0 => text.replace_range(at, ""),
            1 => text.insert_str(at.start, word),
            2 => text.replace_range(at, &other[span(other, random)]),
            3 => text.insert_str(at.start, &text[at.clone()].repeat(random.usize(..600))),
            4 if word.ends_with('(') => {
                text.replace_range(name.clone(), &format!("{word}{})", &text[name]))
            }
            _ => text.replace_range(name, word.trim_end_matches('(')),
        }
    }
    text
}

fn corpus(folder: &Path) -> Vec<String> {
    let listing = disk::list(folder).unwrap();
    let files = Dialect::Terraform
        .code_files(&listing.files)
        .into_iter()
        .filter_map(|file| std::fs::read_to_string(file).ok());
    files
        .chain(listing.folders.iter().flat_map(|inner| corpus(inner)))
        .collect()
}

#[test]
#[ignore = "runs for minutes"]
fn fuzz() {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let deadline = Instant::now() + Duration::from_secs(number("FUZZ_SECONDS", 60));
    let mut random = fastrand::Rng::with_seed(number("FUZZ_SEED", 1));
    let mut seeds =
        std::env::var("FUZZ_CORPUS").map_or(Vec::new(), |folder| corpus(Path::new(&folder)));
    seeds.extend(std::iter::repeat_n(SEED.to_owned(), 8 + 2 * seeds.len()));
    let made = tempfile::tempdir().unwrap();
    let root = made.path().canonicalize().unwrap();
    std::fs::create_dir(root.join("child")).unwrap();
    std::fs::write(root.join("child/main.tf"), SEED).unwrap();
    let (mut runs, mut parsed, mut slowest) = (0, 0, Duration::ZERO);
    hcl::on_deep_stack(|| {
        while Instant::now() < deadline {
            let place = random.usize(..seeds.len());
            let text = mutate(&seeds[place], &seeds, &mut random);
            std::fs::write(root.join("main.tf"), &text).unwrap();
            std::fs::write(
                root.join("child/more.tf.json"),
                mutate(JSON_SEED, &seeds, &mut random),
            )
            .unwrap();
            let inputs = Inputs::of_folder(&root);
            let started = Instant::now();
            Code::read(&FolderCache::new(Dialect::Terraform, &root), &inputs);
            (runs, slowest) = (runs + 1, slowest.max(started.elapsed()));
            // Code that still parses is mutated further.
            if hcl::file(&text).is_ok() {
                parsed += 1;
                if text.len() < 20_000 && random.u8(..4) == 0 {
                    seeds[place] = text;
                }
            }
        }
    })
    .unwrap();
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?
            .split_whitespace()
            .next()?
            .parse::<u64>()
            .ok()
    });
    hallpass_core::internal::cli::say(format_args!(
        "{runs} inputs, {parsed} parsed, the slowest in {slowest:?}, peak memory {peak:?} kB"
    ));
    assert!(parsed > 0 && peak.is_none_or(|kilobytes| kilobytes < 256_000));
}
