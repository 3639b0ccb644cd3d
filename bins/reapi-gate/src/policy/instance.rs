//! Instance names.

/// Segments that the API forbids in an instance name.
pub(crate) const RESERVED: [&str; 7] = [
    "blobs",
    "uploads",
    "compressed-blobs",
    "actions",
    "actionResults",
    "operations",
    "capabilities",
];

/// Whether `name`, which may be empty, can lead a resource name unambiguously.
pub(crate) fn is_instance(name: &str) -> bool {
    name.is_empty()
        || name
            .split('/')
            .all(|segment| !segment.is_empty() && !RESERVED.contains(&segment))
}
