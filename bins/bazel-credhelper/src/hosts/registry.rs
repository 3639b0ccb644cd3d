//! The names of container registries.

/// Docker Hub has several names, and a login for one is good for all.
pub(crate) const DOCKER_HUB: &str = "index.docker.io";
const DOCKER_HUB_ALIASES: [&str; 2] = ["registry-1.docker.io", "docker.io"];

/// The canonical name of a registry, given its host with an optional port.
pub(crate) fn canonical(authority: &str) -> String {
    let name = authority.to_ascii_lowercase();
    match name.strip_suffix(":443").unwrap_or(&name) {
        alias if DOCKER_HUB_ALIASES.contains(&alias) => DOCKER_HUB.to_owned(),
        other => other.to_owned(),
    }
}
