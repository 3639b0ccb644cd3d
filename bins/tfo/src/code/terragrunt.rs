//! Finds the Terraform code that a Terragrunt file runs. Nothing else of such a file is read.

use std::path::{Path, PathBuf};

use super::source;
use crate::disk;
use crate::hcl::{self, Body, Budget, Expr, HOLE, Scope, Step, Value, could_be_equal};

/// The file that makes its folder a Terragrunt unit.
const UNIT_FILE: &str = "terragrunt.hcl";

pub(crate) fn is_unit_file(file: &Path) -> bool {
    disk::file_name(file).trim_end_matches(".json") == UNIT_FILE
}

/// A folder that Terragrunt's `terraform { source = ... }` names.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    Folder(PathBuf),
    /// An absolute path with unknown parts. A remote source such as `URL//modules/vpc` also becomes
    /// a pattern for its subfolder, since the URL often points to this same repository.
    Pattern(String),
}

impl Source {
    /// Every source that `file` may name. The file is a unit's `terragrunt.hcl`, or one that units
    /// include.
    pub(crate) fn all_in(file: &Path) -> Vec<Self> {
        let parsed = source::read(file, file).and_then(|text| source::parse(&text, file));
        let Ok(body) = parsed else {
            // The source of a unit that we can't read could be any folder.
            return Vec::from_iter(is_unit_file(file).then(|| Self::Pattern(HOLE.into())));
        };
        let scope = FileScope {
            body: &body,
            // In an included file, paths start at whichever unit includes it.
            unit: file.parent().filter(|_| is_unit_file(file)),
            budget: Budget::default(),
        };
        let mut addresses = Vec::new();
        if let Some(expr) = scope.attribute("terraform", "source") {
            scope.add_alternatives(expr, &mut addresses);
        }
        let sources = addresses.iter().filter_map(Value::to_pattern);
        sources
            .filter_map(|address| Self::parse(&address, scope.unit))
            .collect()
    }

    fn parse(address: &str, unit: Option<&Path>) -> Option<Self> {
        let address = address.split('?').next()?;
        let is_remote = address.contains(':') || address.starts_with("github.com/");
        let path = match address.split_once("://").map_or(address, |(_, rest)| rest) {
            rest if is_remote => rest.split_once("//")?.1,
            path => path,
        };
        if let Some(unit) = unit.filter(|_| !is_remote && !path.starts_with(HOLE)) {
            let path = disk::real(&unit.join(path));
            let text = path.to_string_lossy().into_owned();
            return Some(if text.contains(HOLE) {
                Self::Pattern(text)
            } else {
                Self::Folder(path)
            });
        }
        let end = disk::clean(path.trim_start_matches([HOLE, '/', '.']));
        (end != ".").then(|| Self::Pattern(format!("{HOLE}/{end}")))
    }

    pub(crate) fn could_be(&self, folder: &Path) -> bool {
        match self {
            Self::Folder(path) => path == folder,
            Self::Pattern(pattern) => could_be_equal(pattern, &folder.to_string_lossy()),
        }
    }
}

/// Evaluates expressions with the locals of one Terragrunt file.
struct FileScope<'a> {
    body: &'a Body,
    unit: Option<&'a Path>,
    budget: Budget,
}

impl FileScope<'_> {
    fn attribute(&self, block_kind: &str, name: &str) -> Option<&Expr> {
        let mut blocks = self
            .body
            .blocks
            .iter()
            .filter(|block| block.kind == block_kind);
        blocks.find_map(|block| block.body.get(name))
    }

    fn local(&self, start: &str, steps: &[Step]) -> Option<&Expr> {
        self.attribute("locals", steps.first()?.name()?)
            .filter(|_| start == "local")
    }

    /// Adds the value of `expr`, or of both branches if it is a conditional.
    fn add_alternatives(&self, expr: &Expr, found: &mut Vec<Value>) {
        let reference = expr.as_reference().filter(|(_, steps)| steps.len() == 1);
        let local = reference.and_then(|(start, steps)| self.local(start, steps));
        self.budget.descend(|| match (expr, local) {
            (Expr::Conditional(parts), _) => parts[1..]
                .iter()
                .for_each(|branch| self.add_alternatives(branch, found)),
            (_, Some(local)) => self.add_alternatives(local, found),
            _ if found.len() < 64 => found.push(hcl::evaluate(expr, self, &self.budget)),
            _ => {}
        });
    }
}

impl Scope for FileScope<'_> {
    fn resolve(&self, start: &str, steps: &[Step]) -> (Value, usize) {
        match self.local(start, steps) {
            Some(expr) => (hcl::evaluate(expr, self, &self.budget), 1),
            None => (Value::Unknown, 0),
        }
    }

    fn call(&self, function: &str, _: &[Value]) -> Value {
        let unit = self.unit.filter(|_| function == "get_terragrunt_dir");
        unit.map_or(Value::Unknown, |unit| Value::text(&unit.to_string_lossy()))
    }
}
