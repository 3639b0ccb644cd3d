//! What `tfo` needs to know of one folder of Terraform files.
//!
//! Native syntax is converted to Terraform's JSON form first, so that both are read by one code.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use hallpass_core::internal::{parse, text};
use hallpass_core::{Error, Result};
use serde_json::{Map, Value};

/// The parser recurses, so deeper nesting is refused before it can exhaust the stack.
const MAX_NESTING: usize = 200;

#[derive(Default)]
pub(super) struct Facts {
    /// Each declared variable, and whether it is ephemeral.
    pub(super) variables: BTreeMap<String, bool>,
    pub(super) defaults: Map<String, Value>,
    pub(super) locals: Map<String, Value>,
    /// The backend's type and settings.
    pub(super) backend: Option<(String, Value)>,
    /// Each `terraform_remote_state`, by name.
    pub(super) remote_states: Vec<(String, Value)>,
    /// The `source` of each call to a local module.
    pub(super) local_calls: Vec<String>,
    /// The module calls and providers that `init` installs.
    pub(super) installs: BTreeSet<String>,
    pub(super) unreadable: Vec<Error>,
}

pub(super) fn is_terraform(path: &Path) -> bool {
    let name = path.as_os_str().as_encoded_bytes();
    [".tf", ".tf.json", ".tofu", ".tofu.json"]
        .iter()
        .any(|end| name.ends_with(end.as_bytes()))
}

impl Facts {
    /// `root` is what to leave out of the paths in errors.
    pub(super) fn read(files: &[PathBuf], root: &Path) -> Self {
        let mut facts = Self::default();
        let mut files: Vec<_> = files.iter().filter(|path| is_terraform(path)).collect();
        // As in Terraform, override files have the last word.
        files.sort_by_key(|path| {
            path.file_name()
                .is_some_and(|name| name.to_string_lossy().contains("override."))
        });
        for path in files {
            match load(path, path.strip_prefix(root).unwrap_or(path)) {
                Ok(body) => facts.add(&body),
                Err(error) => facts.unreadable.push(error),
            }
        }
        facts
    }

    fn add(&mut self, body: &Value) {
        for (name, block) in members(&body["variable"]) {
            let ephemeral = members(block).any(|(key, value)| key == "ephemeral" && value == true);
            *self.variables.entry(name.clone()).or_default() |= ephemeral;
            self.defaults.extend(
                block
                    .get("default")
                    .map(|value| (name.clone(), value.clone())),
            );
        }
        self.locals
            .extend(members(&body["locals"]).map(|(name, value)| (name.clone(), value.clone())));
        for (key, value) in members(&body["terraform"]) {
            match key.as_str() {
                "backend" => {
                    self.backend = members(value)
                        .next()
                        .map(|(kind, settings)| (kind.clone(), only(settings).clone()))
                }
                "cloud" => self.backend = Some((key.clone(), value.clone())),
                "required_providers" => drop(self.installs.insert(format!("providers {value}"))),
                _ => {}
            }
        }
        for (name, call) in members(&body["module"]) {
            let call = only(call);
            self.installs.insert(format!(
                "module {name} {} {}",
                call["source"], call["version"]
            ));
            let source = call["source"]
                .as_str()
                .filter(|s| s.starts_with("./") || s.starts_with("../"));
            self.local_calls.extend(source.map(str::to_owned));
        }
        for section in ["provider", "resource", "data", "ephemeral"] {
            for (kind, blocks) in members(&body[section]) {
                if section == "data" && kind == "terraform_remote_state" {
                    self.remote_states.extend(
                        members(blocks).map(|(name, block)| (name.clone(), only(block).clone())),
                    );
                }
                // A type's first word names its provider, and `terraform` is built in.
                let provider = kind
                    .split('_')
                    .next()
                    .filter(|&provider| provider != "terraform");
                self.installs
                    .extend(provider.map(|provider| format!("provider {provider}")));
            }
        }
    }
}

/// The members of a block, or of each block when it is repeated.
fn members(value: &Value) -> impl Iterator<Item = (&String, &Value)> {
    let blocks = value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice);
    blocks.iter().filter_map(Value::as_object).flatten()
}

/// A block that JSON may have wrapped in an array.
fn only(value: &Value) -> &Value {
    value.get(0).unwrap_or(value)
}

/// A `.tf`, `.tfvars` or JSON file, in the JSON form. Errors never quote it.
pub(super) fn load(path: &Path, shown: &Path) -> Result<Value> {
    let text = text::read(path)?;
    if path
        .extension()
        .is_some_and(|extension| extension == "json")
    {
        return parse::json(&text, shown.display());
    }
    let unparsed = |why: String| {
        Error::invalid(
            format!("can't parse {}{why}", shown.display()),
            "run `tfo check`",
        )
    };
    if nesting(&text) > MAX_NESTING {
        return Err(unparsed(": it is nested too deeply".to_owned()));
    }
    let body = hcl::parse(&text).map_err(|error| match error {
        hcl::Error::Parse(error) => unparsed(format!(" at line {}", error.location().line())),
        _ => unparsed(String::new()),
    })?;
    hcl::from_body(body).map_err(|_| unparsed(String::new()))
}

/// An upper bound on the parser's depth: open brackets, and runs of prefix operators.
fn nesting(text: &str) -> usize {
    let (mut open, mut prefixes, mut most) = (0_usize, 0, 0);
    for byte in text.bytes().filter(|byte| !byte.is_ascii_whitespace()) {
        match byte {
            b'(' | b'[' | b'{' => open += 1,
            b')' | b']' | b'}' => open = open.saturating_sub(1),
            _ => {}
        }
        prefixes = if byte == b'!' { prefixes + 1 } else { 0 };
        most = most.max(open + prefixes);
    }
    most
}
