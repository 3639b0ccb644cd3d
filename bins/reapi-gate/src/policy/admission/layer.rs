//! The name of a job's layer: the private part of the action cache that its writes go to.

use std::fmt;

use aws_lc_rs::digest;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Map, Value};

use super::condition::find_claim;

/// The characters that give a name its structure, which are escaped inside its parts.
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'=').add(b'%');

/// A name such as `https://ci.example project_id=42 ref_path=refs/heads/fix`.
///
/// Two jobs get the same name only if they have the same issuer and the same values for the same
/// claims. A job chooses some of those values, such as its branch's name, so every part is escaped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LayerName(String);

impl LayerName {
    /// The longest `layer` claim that the gate mints or accepts.
    pub(crate) const MAX_BYTES: usize = 1024;

    /// Builds the name from the token's issuer and its `naming` claims. The error is the first of
    /// those claims that is missing, empty, a list or an object.
    pub(crate) fn from_claims<'a>(
        naming: &'a [String],
        claims: &Map<String, Value>,
    ) -> Result<Self, &'a str> {
        let escape = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
        let value = |claim: &'a str| match find_claim(claims, claim) {
            Some(Value::String(text)) if !text.is_empty() => Ok(escape(text)),
            Some(scalar @ (Value::Number(_) | Value::Bool(_))) => Ok(scalar.to_string()),
            _ => Err(claim),
        };
        let mut parts = vec![value("iss")?];
        for claim in naming {
            parts.push(format!("{}={}", escape(claim), value(claim)?));
        }
        let name = parts.join(" ");
        if name.len() <= Self::MAX_BYTES {
            return Ok(Self(name));
        }
        // No unhashed name has `=` in its first part, so the two forms can't collide.
        let hash = digest::digest(&digest::SHA256, name.as_bytes());
        Ok(Self(format!("sha256={}", hex::encode(hash))))
    }
}

impl fmt::Display for LayerName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use serde_json::json;

    use super::*;

    fn name(naming: &[&str], claims: &Value) -> Result<String, String> {
        let naming: Vec<_> = naming.iter().map(ToString::to_string).collect();
        LayerName::from_claims(&naming, claims.as_object().unwrap())
            .map(|name| name.to_string())
            .map_err(str::to_owned)
    }

    #[test]
    fn different_jobs_never_share_a_name() {
        // Values that imitate the separators, their escapes, or the following part of a name.
        let long = "x".repeat(LayerName::MAX_BYTES);
        let values = [
            "x",
            "x b=x",
            "x%20b=x",
            "x%20b%3Dx",
            "x a=x",
            " ",
            "=",
            "%",
            "%25",
            "x\n",
            "é",
            "%C3%A9",
            &long,
            &format!("{long}y"),
        ];
        let mut names = HashSet::new();
        for issuer in values {
            for a in values {
                let claims = json!({"iss": issuer, "a": a, "b": a});
                assert!(names.insert(name(&["a"], &claims).unwrap()));
                assert!(names.insert(name(&["b"], &claims).unwrap()));
                for b in values {
                    let claims = json!({"iss": issuer, "a": a, "b": b});
                    assert!(names.insert(name(&["a", "b"], &claims).unwrap()));
                }
            }
        }
        assert!(names.iter().all(|name| name.len() <= LayerName::MAX_BYTES));
    }

    #[test]
    fn only_a_single_value_names_a_layer() {
        let with = |value| name(&["a.b"], &json!({"iss": "i", "a": {"b": value}}));
        assert_eq!(with(json!(42)).unwrap(), "i a.b=42");
        assert_eq!(with(json!("42")).unwrap(), "i a.b=42");
        for value in [json!(null), json!(""), json!(["x"]), json!({})] {
            assert_eq!(with(value).unwrap_err(), "a.b");
        }
    }
}
