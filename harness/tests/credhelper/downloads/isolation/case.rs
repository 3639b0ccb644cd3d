//! What is true of one random machine. The helper's answers are checked against this.

use fastrand::Rng;

/// A credential.
pub(super) struct Marker {
    pub(super) name: &'static str,
    /// A text that is in this credential and in no other.
    pub(super) text: String,
    /// The hosts of the service that it is for.
    pub(super) hosts: Vec<&'static str>,
    /// What a URI's path must contain, for a credential that is for only a part of a host.
    pub(super) path: &'static str,
}

#[derive(Default)]
pub(super) struct Case {
    pub(super) markers: Vec<Marker>,
    /// Hosts and paths that this set-up makes likely places for a leak.
    pub(super) suspects: Vec<(&'static str, &'static str)>,
    /// The random parts of the set-up, for a failure's message.
    pub(super) description: String,
}

impl Case {
    /// Adds a credential for `hosts`, and returns its text.
    pub(super) fn mark(&mut self, name: &'static str, hosts: &[&'static str]) -> String {
        let text = format!("marker-{}-end", name.replace(' ', "-"));
        self.mark_text(name, &text, hosts);
        text
    }

    pub(super) fn mark_text(&mut self, name: &'static str, text: &str, hosts: &[&'static str]) {
        self.markers.push(Marker {
            name,
            text: text.to_owned(),
            hosts: hosts.to_vec(),
            path: "",
        });
    }
}

pub(super) fn pick<T: Copy>(rng: &mut Rng, from: &[T]) -> T {
    from[rng.usize(..from.len())]
}
