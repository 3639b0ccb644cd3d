//! Values, any part of which may be unknown.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::rc::Rc;

/// In a text, a stretch that is unknown. No file that we read can hold this character.
pub(crate) const HOLE: char = '\0';
/// The most that a value may weigh, in about the bytes that a full copy would take.
pub(super) const MAX_WEIGHT: usize = 8 << 20;
const MAX_DEPTH: usize = 64;
pub(super) const BASE_WEIGHT: usize = 32;
/// The smallest node of a map has room for eleven members.
const MAP_WEIGHT: usize = 512;

pub(crate) type Members = BTreeMap<Rc<str>, Value>;

#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub(crate) enum Value {
    Unknown,
    Null,
    Bool(bool),
    Number(f64),
    Text(Rc<str>),
    List(Rc<Measured<Vec<Value>>>),
    /// Sorted, and wholly known.
    Set(Rc<Measured<Vec<Value>>>),
    Map(Rc<Measured<Members>>),
}

/// A collection with what it would take to go through it, since its parts are shared.
#[derive(Debug, PartialEq, PartialOrd)]
pub(crate) struct Measured<T> {
    pub(super) items: T,
    weight: usize,
    depth: usize,
    is_known: bool,
}

/// Why an expression has no value.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Stop {
    /// Only Terraform can tell.
    Unknown,
    /// Terraform would report an error, which `try` and `can` catch.
    Invalid,
}

pub(super) type Evaluated<T = Value> = Result<T, Stop>;

impl Value {
    /// Unknown where a float would lose digits that Terraform keeps.
    pub(crate) fn number(number: f64) -> Self {
        if number.abs() < 9e15 {
            Self::Number(number + 0.0)
        } else {
            Self::Unknown
        }
    }

    pub(crate) fn text(text: &str) -> Self {
        if text.len() > MAX_WEIGHT {
            Self::Unknown
        } else {
            Self::Text(text.into())
        }
    }

    pub(crate) fn list(items: impl IntoIterator<Item = Self>) -> Self {
        let items: Vec<_> = items.into_iter().collect();
        let size = measure(items.iter(), 2 * BASE_WEIGHT);
        size.map_or(Self::Unknown, |size| Self::List(size.of(items)))
    }

    pub(crate) fn set(items: impl IntoIterator<Item = Self>) -> Self {
        let mut items: Vec<_> = items.into_iter().collect();
        let Some(size) = measure(items.iter(), 2 * BASE_WEIGHT).filter(|size| size.is_known) else {
            return Self::Unknown;
        };
        items.sort_by(Self::order);
        items.dedup();
        Self::Set(size.of(items))
    }

    pub(crate) fn map(members: impl IntoIterator<Item = (impl Into<Rc<str>>, Self)>) -> Self {
        let members: Members = members
            .into_iter()
            .map(|(key, value)| (key.into(), value))
            .collect();
        let keys: usize = members.keys().map(|key| BASE_WEIGHT + key.len()).sum();
        measure(members.values(), MAP_WEIGHT + keys)
            .map_or(Self::Unknown, |size| Self::Map(size.of(members)))
    }

    pub(crate) fn from_json(json: &serde_json::Value) -> Self {
        use serde_json::Value as Json;
        match json {
            Json::Null => Self::Null,
            Json::Bool(truth) => Self::Bool(*truth),
            Json::Number(number) => number.as_f64().map_or(Self::Unknown, Self::number),
            Json::String(text) => Self::text(text),
            Json::Array(items) => Self::list(items.iter().map(Self::from_json)),
            Json::Object(members) => Self::map(
                members
                    .iter()
                    .map(|(key, value)| (key.as_str(), Self::from_json(value))),
            ),
        }
    }

    /// No number is NaN, so the order is total.
    pub(super) fn order(&self, other: &Self) -> Ordering {
        self.partial_cmp(other).unwrap_or(Ordering::Equal)
    }

    fn size(&self) -> Measured<()> {
        let (weight, depth, is_known) = match self {
            Self::List(of) | Self::Set(of) => (of.weight, of.depth, of.is_known),
            Self::Map(of) => (of.weight, of.depth, of.is_known),
            Self::Text(text) => (BASE_WEIGHT + text.len(), 0, !text.contains(HOLE)),
            other => (BASE_WEIGHT, 0, *other != Self::Unknown),
        };
        Measured {
            items: (),
            weight,
            depth,
            is_known,
        }
    }

    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::Text(text) => BASE_WEIGHT + text.len(),
            other => other.size().weight,
        }
    }

    pub(crate) fn is_known(&self) -> bool {
        self.size().is_known
    }

    /// What stops an operation that can't take this value.
    pub(super) fn unfit<T>(&self) -> Evaluated<T> {
        match self {
            Self::Unknown => Err(Stop::Unknown),
            Self::Text(text) if text.contains(HOLE) => Err(Stop::Unknown),
            _ => Err(Stop::Invalid),
        }
    }

    /// As text, with a [`HOLE`] for whatever is unknown. `None` for null and collections.
    pub(crate) fn to_pattern(&self) -> Option<Rc<str>> {
        match self {
            Self::Unknown => Some(HOLE.to_string().into()),
            Self::Bool(truth) => Some(truth.to_string().into()),
            Self::Number(number) => Some(number.to_string().into()),
            Self::Text(text) => Some(text.clone()),
            _ => None,
        }
    }

    pub(super) fn pattern(&self) -> Evaluated<Rc<str>> {
        self.to_pattern().ok_or(Stop::Invalid)
    }

    pub(super) fn known_text(&self) -> Evaluated<Rc<str>> {
        Some(self.pattern()?)
            .filter(|text| !text.contains(HOLE))
            .ok_or(Stop::Unknown)
    }

    pub(crate) fn to_number(&self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Text(text) => text.parse().ok().filter(|number: &f64| number.is_finite()),
            _ => None,
        }
    }

    pub(super) fn amount(&self) -> Evaluated<f64> {
        self.to_number().map_or_else(|| self.unfit(), Ok)
    }

    /// A whole number that isn't negative.
    pub(super) fn count(&self) -> Evaluated<usize> {
        let whole = Some(self.amount()?).filter(|number| number.fract() == 0.0 && *number >= 0.0);
        whole.map(|number| number as usize).ok_or(Stop::Invalid)
    }

    pub(crate) fn is_true(&self) -> bool {
        self.truth() == Ok(true)
    }

    pub(super) fn truth(&self) -> Evaluated<bool> {
        match self {
            Self::Bool(truth) => Ok(*truth),
            Self::Text(text) if let Ok(truth) = text.parse() => Ok(truth),
            other => other.unfit(),
        }
    }

    pub(super) fn items(&self) -> Evaluated<&[Self]> {
        match self {
            Self::List(of) | Self::Set(of) => Ok(&of.items),
            other => other.unfit(),
        }
    }

    pub(super) fn members(&self) -> Evaluated<&Members> {
        match self {
            Self::Map(of) => Ok(&of.items),
            other => other.unfit(),
        }
    }

    /// A map's member: null if it has none, and unknown if the map is.
    pub(crate) fn get(&self, key: &str) -> Self {
        match self.members() {
            Ok(members) => members.get(key).cloned().unwrap_or(Self::Null),
            Err(Stop::Unknown) => Self::Unknown,
            Err(Stop::Invalid) => Self::Null,
        }
    }

    /// The keys and values that `for` and `for_each` go through.
    pub(crate) fn entries(&self) -> Option<Vec<(Self, Self)>> {
        let numbered = |(index, item): (usize, &Self)| (Self::Number(index as f64), item.clone());
        match self {
            Self::List(of) => Some(of.items.iter().enumerate().map(numbered).collect()),
            Self::Set(of) => Some(
                of.items
                    .iter()
                    .map(|item| (item.clone(), item.clone()))
                    .collect(),
            ),
            Self::Map(of) => Some(
                of.items
                    .iter()
                    .map(|(key, value)| (Self::Text(key.clone()), value.clone()))
                    .collect(),
            ),
            _ => None,
        }
    }

    /// What is known of a value that is this one or `other`.
    pub(crate) fn or(&self, other: &Self) -> Self {
        match (self, other) {
            _ if self == other => self.clone(),
            (Self::Text(one), Self::Text(other)) => {
                let start = shared(one.chars(), other.chars());
                let end = shared(one[start..].chars().rev(), other[start..].chars().rev());
                Self::text(&format!(
                    "{}{HOLE}{}",
                    &one[..start],
                    &one[one.len() - end..]
                ))
            }
            (Self::Map(one), Self::Map(other)) if one.items.keys().eq(other.items.keys()) => {
                let pairs = one.items.iter().zip(other.items.values());
                Self::map(pairs.map(|((key, one), other)| (key.clone(), one.or(other))))
            }
            _ => Self::Unknown,
        }
    }
}

impl Measured<()> {
    fn of<T>(self, items: T) -> Rc<Measured<T>> {
        Rc::new(Measured {
            items,
            weight: self.weight,
            depth: self.depth,
            is_known: self.is_known,
        })
    }
}

/// `None` past the bounds.
fn measure<'a>(items: impl Iterator<Item = &'a Value>, weight: usize) -> Option<Measured<()>> {
    let mut total = Measured {
        items: (),
        weight,
        depth: 1,
        is_known: true,
    };
    for size in items.map(Value::size) {
        total.weight += size.weight;
        total.depth = total.depth.max(size.depth + 1);
        total.is_known &= size.is_known;
        if total.weight > MAX_WEIGHT || total.depth > MAX_DEPTH {
            return None;
        }
    }
    Some(total)
}

/// How many bytes two texts start with alike.
fn shared(one: impl Iterator<Item = char>, other: impl Iterator<Item = char>) -> usize {
    one.zip(other)
        .take_while(|(a, b)| a == b)
        .map(|(a, _)| a.len_utf8())
        .sum()
}

/// Whether some filling of their holes makes two texts the same.
pub(crate) fn could_be_equal(one: &str, other: &str) -> bool {
    fn ends(text: &str) -> Option<(&str, &str)> {
        Some((text.split_once(HOLE)?.0, text.rsplit_once(HOLE)?.1))
    }
    match (ends(one), ends(other)) {
        (None, None) => one == other,
        (None, Some(_)) => could_be_equal(other, one),
        (Some((start, end)), None) => {
            let middle = other
                .strip_prefix(start)
                .and_then(|rest| rest.strip_suffix(end));
            let mut pieces = one[start.len()..one.len() - end.len()].split(HOLE);
            middle
                .and_then(|middle| {
                    pieces.try_fold(middle, |rest, piece| Some(rest.split_once(piece)?.1))
                })
                .is_some()
        }
        (Some((a, y)), Some((b, z))) => {
            (a.starts_with(b) || b.starts_with(a)) && (y.ends_with(z) || z.ends_with(y))
        }
    }
}
