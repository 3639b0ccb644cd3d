//! Values, any part of which may be unknown.

use std::collections::BTreeMap;
use std::rc::Rc;

/// Marks an unknown part of a string, which is called a hole. No file that we read can contain this
/// character.
pub(crate) const HOLE: char = '\0';
/// The limit on a value's weight, which is roughly the bytes that a deep copy of it would take. A
/// larger value becomes unknown.
pub(super) const MAX_WEIGHT: usize = 8 << 20;
pub(super) const BASE_WEIGHT: usize = 32;
/// The minimum weight of a map. Even the smallest `BTreeMap` node has room for eleven members.
const MAP_WEIGHT: usize = 512;
const MAX_DEPTH: usize = 64;

type Members = BTreeMap<Rc<str>, Value>;

/// A Terraform value that may be partly unknown. Its `Debug` output must not change, because a hash
/// of that output is stored on disk as a backend's fingerprint.
#[derive(Clone, Debug, PartialEq, PartialOrd)]
pub(crate) enum Value {
    Unknown,
    Null,
    Bool(bool),
    /// Always an integer. Other numbers are unknown, since Terraform has more precision than an
    /// `f64`.
    Number(f64),
    Text(Rc<str>),
    /// The text of a number or bool that Terraform may or may not have converted to a string.
    Untyped(Rc<str>),
    /// A list or a tuple.
    List(Rc<Measured<Vec<Value>>>),
    /// Sorted. Its items are known, and are all strings, all numbers or all bools.
    Set(Rc<Measured<Vec<Value>>>),
    /// A map or an object.
    Map(Rc<Measured<Members>>),
}

/// A collection with its weight and depth, and whether it is fully known. These are stored because
/// collections share their parts, so computing them again could take very long.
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
    /// We can't tell what Terraform gives. That includes most errors.
    Unknown,
    /// Terraform is certain to report an error that `try` and `can` catch.
    Invalid,
}

pub(super) type Evaluated<T = Value> = Result<T, Stop>;

/// Stops the evaluation with an unknown result unless `is_exact`. Callers use it to rule out the
/// cases in which our result could differ from Terraform's.
pub(super) fn require(is_exact: bool) -> Evaluated<()> {
    is_exact.then_some(()).ok_or(Stop::Unknown)
}

/// Checks, before a result of `count` times `each` bytes is built, that it is within `MAX_WEIGHT`.
pub(super) fn room_for(count: usize, each: usize) -> Evaluated<()> {
    require(count.saturating_mul(each) <= MAX_WEIGHT)
}

impl Value {
    pub(crate) fn number(number: f64) -> Self {
        // Terraform prints a negative zero as `-0`.
        let is_negative_zero = number == 0.0 && number.is_sign_negative();
        match number.fract() == 0.0 && number.abs() < 1e15 && !is_negative_zero {
            true => Self::Number(number),
            false => Self::Unknown,
        }
    }

    pub(crate) fn text(text: &str) -> Self {
        match text.len() <= MAX_WEIGHT {
            true => Self::Text(normalized(text)),
            false => Self::Unknown,
        }
    }

    pub(crate) fn list(items: impl IntoIterator<Item = Self>) -> Self {
        let items = Vec::from_iter(items);
        measure(items, |items| items.iter().collect(), 0).map_or(Self::Unknown, Self::List)
    }

    /// Unknown unless the items are of one primitive type, since we don't know Terraform's order then.
    pub(crate) fn set(items: impl IntoIterator<Item = Self>) -> Self {
        let mut items = Vec::from_iter(items);
        let fits = |item: &Self| item.is_primitive() && item.is_known() && item.is_like(&items[0]);
        if !items.iter().all(fits) {
            return Self::Unknown;
        }
        items.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
        items.dedup();
        measure(items, |items| items.iter().collect(), 0).map_or(Self::Unknown, Self::Set)
    }

    pub(crate) fn map(members: impl IntoIterator<Item = (impl Into<Rc<str>>, Self)>) -> Self {
        let members = Members::from_iter(members.into_iter().map(|(key, it)| (key.into(), it)));
        let keys: usize = members.keys().map(|key| BASE_WEIGHT + key.len()).sum();
        let extra = MAP_WEIGHT - 2 * BASE_WEIGHT + keys;
        measure(members, |map| map.values().collect(), extra).map_or(Self::Unknown, Self::Map)
    }

    pub(crate) fn from_json(json: &serde_json::Value) -> Self {
        use serde_json::Value as Json;
        let member = |(key, value): (&String, _)| (normalized(key), Self::from_json(value));
        match json {
            Json::Null => Self::Null,
            Json::Bool(truth) => Self::Bool(*truth),
            Json::Number(number) => Self::number(number.as_i64().map_or(f64::NAN, |n| n as f64)),
            Json::String(text) => Self::text(text),
            Json::Array(items) => Self::list(items.iter().map(Self::from_json)),
            Json::Object(members) => Self::map(members.iter().map(member)),
        }
    }

    pub(crate) fn weight(&self) -> usize {
        match self {
            Self::List(of) | Self::Set(of) => of.weight,
            Self::Map(of) => of.weight,
            Self::Text(text) => BASE_WEIGHT + text.len(),
            _ => BASE_WEIGHT,
        }
    }

    /// How many levels of collections it has.
    pub(super) fn depth(&self) -> usize {
        match self {
            Self::List(of) | Self::Set(of) => of.depth,
            Self::Map(of) => of.depth,
            _ => 0,
        }
    }

    pub(crate) fn is_known(&self) -> bool {
        match self {
            Self::List(of) | Self::Set(of) => of.is_known,
            Self::Map(of) => of.is_known,
            Self::Text(text) => !text.contains(HOLE),
            other => !matches!(other, Self::Unknown | Self::Untyped(_)),
        }
    }

    pub(super) fn is_primitive(&self) -> bool {
        self.depth() == 0 && !matches!(self, Self::Null | Self::Unknown)
    }

    /// Whether both are strings, both are lists, and so on.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        std::mem::discriminant(self) == std::mem::discriminant(other)
    }

    /// As text, with a [`HOLE`] for whatever is unknown. `None` for null and collections.
    pub(crate) fn to_pattern(&self) -> Option<Rc<str>> {
        match self {
            Self::Unknown => Some(HOLE.to_string().into()),
            Self::Bool(truth) => Some(truth.to_string().into()),
            Self::Number(number) => Some(number.to_string().into()),
            Self::Text(text) | Self::Untyped(text) => Some(text.clone()),
            _ => None,
        }
    }

    pub(super) fn pattern(&self) -> Evaluated<Rc<str>> {
        self.to_pattern().ok_or(Stop::Unknown)
    }

    pub(super) fn known_text(&self) -> Evaluated<Rc<str>> {
        let text = self.pattern()?;
        require(!text.contains(HOLE)).map(|()| text)
    }

    /// A number, or a string of digits as one.
    pub(crate) fn to_number(&self) -> Option<f64> {
        let text = self.to_pattern().filter(|text| text.len() < 16)?;
        let number = text.parse::<i64>().ok()?;
        (number != 0 || !text.starts_with('-')).then_some(number as f64)
    }

    pub(super) fn amount(&self) -> Evaluated<f64> {
        self.to_number().ok_or(Stop::Unknown)
    }

    /// A number that isn't negative.
    pub(super) fn count(&self) -> Evaluated<usize> {
        usize::try_from(self.amount()? as i64).map_err(|_| Stop::Unknown)
    }

    pub(crate) fn is_true(&self) -> bool {
        self.truth() == Ok(true)
    }

    pub(super) fn truth(&self) -> Evaluated<bool> {
        self.pattern()?.parse().map_err(|_| Stop::Unknown)
    }

    /// The items of a list or a set.
    pub(super) fn items(&self) -> Evaluated<&[Self]> {
        match self {
            Self::List(of) | Self::Set(of) => Ok(&of.items),
            _ => Err(Stop::Unknown),
        }
    }

    pub(super) fn members(&self) -> Evaluated<&Members> {
        match self {
            Self::Map(of) => Ok(&of.items),
            _ => Err(Stop::Unknown),
        }
    }

    /// A map's member: null if it has none, and unknown if the map is.
    pub(crate) fn get(&self, key: &str) -> Self {
        match self {
            Self::Map(of) => of.items.get(key).cloned().unwrap_or(Self::Null),
            Self::Unknown => Self::Unknown,
            _ => Self::Null,
        }
    }

    /// The keys and values that `for` and `for_each` go through.
    pub(crate) fn entries(&self) -> Option<Vec<(Self, Self)>> {
        let keys: Vec<_> = match self {
            Self::List(of) => Vec::from_iter((0..of.items.len()).map(|n| Self::Number(n as f64))),
            Self::Set(of) => of.items.clone(),
            Self::Map(of) => of.items.keys().cloned().map(Self::Text).collect(),
            _ => return None,
        };
        Some(keys.into_iter().zip(self.children()).collect())
    }

    /// A collection's items or members. Any other value has none.
    pub(super) fn children(&self) -> Vec<Self> {
        match self {
            Self::Map(of) => of.items.values().cloned().collect(),
            other => other.items().unwrap_or_default().to_vec(),
        }
    }

    /// A collection of the same kind and with the same keys, holding `children`.
    pub(super) fn with_children(&self, children: impl IntoIterator<Item = Self>) -> Self {
        match self {
            Self::Map(of) => Self::map(of.items.keys().cloned().zip(children)),
            Self::Set(_) => Self::set(children),
            _ => Self::list(children),
        }
    }

    /// What is known of a value that is either this one or `other`.
    pub(crate) fn or(&self, other: &Self) -> Self {
        match (self, other) {
            _ if self == other => self.clone(),
            (Self::Text(one), Self::Text(other)) => {
                let (start, rest) = one.split_at(shared(one.chars(), other.chars()));
                let end = shared(rest.chars().rev(), other[start.len()..].chars().rev());
                Self::text(&format!("{start}{HOLE}{}", &rest[rest.len() - end..]))
            }
            (Self::Map(one), Self::Map(other)) if one.items.keys().eq(other.items.keys()) => {
                let pairs = one.items.values().zip(other.items.values());
                self.with_children(pairs.map(|(one, other)| one.or(other)))
            }
            _ => Self::Unknown,
        }
    }
}

/// Terraform keeps every string in Unicode's composed form, NFC.
fn normalized(text: &str) -> Rc<str> {
    let composer = icu_normalizer::ComposingNormalizerBorrowed::new_nfc();
    composer.normalize(text).into()
}

/// Wraps a collection with its total weight and its depth. `None` if either is over its limit.
fn measure<T>(items: T, parts: fn(&T) -> Vec<&Value>, extra: usize) -> Option<Rc<Measured<T>>> {
    let (mut weight, mut depth, mut is_known) = (2 * BASE_WEIGHT + extra, 1, true);
    for part in parts(&items) {
        weight += part.weight();
        depth = depth.max(part.depth() + 1);
        require(weight <= MAX_WEIGHT && depth <= MAX_DEPTH).ok()?;
        is_known &= part.is_known();
    }
    Some(Rc::new(Measured {
        items,
        weight,
        depth,
        is_known,
    }))
}

/// How many bytes two texts have in common at their start.
fn shared(one: impl Iterator<Item = char>, other: impl Iterator<Item = char>) -> usize {
    let alike = one.zip(other).take_while(|(a, b)| a == b);
    alike.map(|(a, _)| a.len_utf8()).sum()
}

/// Whether two strings could be equal, for some values of their unknown parts.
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
                .and_then(|it| it.strip_suffix(end));
            let mut pieces = one[start.len()..one.len() - end.len()].split(HOLE);
            let mut fits =
                |text| pieces.try_fold(text, |rest: &str, it| Some(rest.split_once(it)?.1));
            middle.is_some_and(|middle| fits(middle).is_some())
        }
        (Some((a, y)), Some((b, z))) => {
            (a.starts_with(b) || b.starts_with(a)) && (y.ends_with(z) || z.ends_with(y))
        }
    }
}
