//! Works out which state a backend or a `terraform_remote_state` names.

use std::path::{Path, PathBuf};

use hcl::eval::{Context, Evaluate};
use hcl::template::Element;
use serde_json::{Map, Value};

use super::facts::{self, Facts};
use super::tidy;

/// Where a state is kept.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Place {
    Gcs {
        bucket: String,
        prefix: String,
    },
    Local(PathBuf),
    /// A backend that we don't follow.
    Other,
}

/// The values that are known before Terraform runs: locals, defaults and automatic var-files.
pub(super) struct Scope<'a> {
    context: Context<'static>,
    /// The root module's folder, which relative paths start from.
    root: &'a Path,
}

impl<'a> Scope<'a> {
    /// With no known values, for a backend block, which can't refer to any.
    pub(super) fn empty(root: &'a Path) -> Self {
        Self {
            context: Context::new(),
            root,
        }
    }

    /// The scope of the module in `folder`, as used by the root module in `root`. `given` is
    /// [`Repository::variables`](super::Repository::variables).
    pub(super) fn new(
        facts: &Facts,
        folder: &Path,
        root: &'a Path,
        given: Option<&Map<String, Value>>,
    ) -> Self {
        let mut scope = Self::empty(root);
        let paths = serde_json::json!({"module": folder.to_string_lossy(), "root": root.to_string_lossy(), "cwd": root.to_string_lossy()});
        scope.declare("path", &paths);
        // A child's variables come from its caller, so its defaults prove nothing.
        if let Some(given) = given.filter(|_| folder == root) {
            let mut values = facts.defaults.clone();
            values.extend(given.clone());
            values.extend(var_files(root).flatten());
            scope.declare("var", &Value::Object(values));
        }
        // Locals may refer to each other, so go round until no more become known.
        let mut known = Map::new();
        loop {
            let before = known.len();
            for (name, value) in &facts.locals {
                if !known.contains_key(name) {
                    known.extend(scope.value(value).map(|value| (name.clone(), value)));
                }
            }
            if known.len() == before {
                return scope;
            }
            scope.declare("local", &Value::Object(known.clone()));
        }
    }

    fn declare(&mut self, name: &str, value: &Value) {
        self.context
            .declare_var(name, hcl::to_value(value).unwrap_or(hcl::Value::Null));
    }

    /// `None` when any part of it is unknown.
    fn value(&self, value: &Value) -> Option<Value> {
        match value {
            Value::Array(items) => items.iter().map(|item| self.value(item)).collect(),
            Value::String(text) if text.contains("${") || text.contains("%{") => {
                is_plain(text).then_some(())?;
                let template = hcl::Expression::from(hcl::TemplateExpr::QuotedString(text.clone()));
                serde_json::to_value(template.evaluate(&self.context).ok()?).ok()
            }
            Value::Object(fields) => fields
                .iter()
                .map(|(name, field)| Some((name.clone(), self.value(field)?)))
                .collect::<Option<_>>()
                .map(Value::Object),
            other => Some(other.clone()),
        }
    }

    /// The state that `backend` with `settings` names, or `None` when that isn't known yet.
    pub(super) fn place(&self, backend: &Value, settings: &Value) -> Option<Place> {
        let whole = settings.is_string().then(|| self.value(settings));
        let settings = match &whole {
            Some(evaluated) => evaluated.as_ref()?,
            None => settings,
        };
        let text = |key: &str, default: Option<&str>| match settings.get(key) {
            Some(value) => Some(self.value(value)?.as_str()?.to_owned()),
            None => default.map(str::to_owned),
        };
        Some(match self.value(backend)?.as_str()? {
            "gcs" => Place::Gcs {
                bucket: text("bucket", None)?,
                prefix: text("prefix", Some(""))?.trim_matches('/').to_owned(),
            },
            "local" => Place::Local(tidy(
                &self.root.join(text("path", Some("terraform.tfstate"))?),
            )),
            _ => Place::Other,
        })
    }
}

/// Whether a template has no directive and no arithmetic, on which hcl-rs can panic.
fn is_plain(template: &str) -> bool {
    let plain = |element: &Element| match element {
        Element::Literal(_) => true,
        Element::Interpolation(part) => hcl::format::to_string(&part.expr)
            .is_ok_and(|code| !code.contains(['%', '/', '*', '+']) && !code.contains(" - ")),
        Element::Directive(_) => false,
    };
    template
        .parse::<hcl::Template>()
        .is_ok_and(|parsed| parsed.elements().iter().all(plain))
}

/// The var-files that Terraform loads by itself, in its order.
fn var_files(folder: &Path) -> impl Iterator<Item = Map<String, Value>> {
    let name = |path: &Path| {
        path.file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .trim_end_matches(".json")
            .to_owned()
    };
    let mut files = super::list(folder).unwrap_or_default().files;
    files.retain(|path| name(path) == "terraform.tfvars" || name(path).ends_with(".auto.tfvars"));
    files.sort_by_key(|path| name(path) != "terraform.tfvars");
    // One that can't be read is Terraform's to report.
    files
        .into_iter()
        .filter_map(|path| facts::load(&path, &path).ok()?.as_object().cloned())
}
