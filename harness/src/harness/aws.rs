//! The environment of a process that runs as the mock AWS role.

use super::{Environment, Harness};
use crate::mocks::aws::{ACCESS_KEY_ID, REGION};

impl Harness {
    /// The AWS role's region and credentials as variables, as on Lambda.
    pub fn aws_variables(&self) -> Environment {
        let world = self.world();
        let mut vars = Environment::default();
        vars.set("AWS_REGION", REGION);
        vars.set("AWS_ACCESS_KEY_ID", ACCESS_KEY_ID);
        vars.set("AWS_SECRET_ACCESS_KEY", &world.aws.secret_key);
        vars.set("AWS_SESSION_TOKEN", &world.aws.session_token);
        vars
    }
}
