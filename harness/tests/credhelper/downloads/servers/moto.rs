//! moto, an S3 and an STS that check every signature with botocore.

use std::net::SocketAddr;

use serde_json::Value;

use super::{Daemon, client};
use crate::support::{Run, Sandbox, tool, tools_folder};

/// Makes a user and a role that may read, and an object for each argument that holds its own key.
const FILL: &str = r#"
import boto3, json, sys
def client(name):
    return boto3.client(name, endpoint_url=sys.argv[1], region_name="us-east-1",
                        aws_access_key_id="setup", aws_secret_access_key="setup")
def allow(**statement):
    return json.dumps({"Version": "2012-10-17", "Statement": [{"Effect": "Allow", **statement}]})
iam, s3 = client("iam"), client("s3")
user = iam.create_user(UserName="dev")["User"]["Arn"]
rights = allow(Action=["s3:GetObject", "sts:AssumeRole"], Resource="*")
iam.put_user_policy(UserName="dev", PolicyName="read", PolicyDocument=rights)
trust = allow(Action="sts:AssumeRole", Principal={"AWS": user})
role = iam.create_role(RoleName="reader", AssumeRolePolicyDocument=trust)["Role"]["Arn"]
iam.put_role_policy(RoleName="reader", PolicyName="read", PolicyDocument=rights)
s3.create_bucket(Bucket="tools")
for key in sys.argv[2:]:
    s3.put_object(Bucket="tools", Key=key, Body=key.encode())
print(json.dumps({
    "user": iam.create_access_key(UserName="dev")["AccessKey"],
    "role": role,
    "session": client("sts").assume_role(RoleArn=role, RoleSessionName="task")["Credentials"],
}, default=lambda time: time.isoformat()))
"#;

pub(crate) struct Moto {
    daemon: Daemon,
    /// The `user`'s key, the `role`'s ARN, and the key of a `session` of that role.
    pub(crate) made: Value,
}

impl Moto {
    /// Starts one whose private bucket `tools` has these keys.
    pub(crate) fn start(keys: &[&str]) -> Option<Self> {
        let program = tool("moto_server")?;
        let daemon = Daemon::start(|sandbox, port| {
            let mut command = sandbox.command(program);
            command.args(["-H", "127.0.0.1", "-p", &port.to_string()]);
            command
        });
        let mut fill = daemon
            .sandbox
            .command(tools_folder().join("python/moto/bin/python"));
        fill.args([
            "-X",
            "utf8",
            "-c",
            FILL,
            &format!("http://{}", daemon.address),
        ]);
        let moto = Self {
            made: fill.args(keys).run().json(),
            daemon,
        };
        moto.check_signatures(true);
        Some(moto)
    }

    /// Turns signature checks on or off. While they are on, moto refuses calls that are never
    /// signed, such as AssumeRoleWithWebIdentity.
    pub(crate) fn check_signatures(&self, on: bool) {
        let request = client()
            .build()
            .unwrap()
            .post(self.url("/moto-api/reset-auth"));
        let reply = request.body(if on { "0" } else { "inf" }).send().unwrap();
        reply.error_for_status().unwrap();
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.daemon.address
    }

    pub(crate) fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address())
    }

    /// The id and the secret of the user's key.
    pub(crate) fn user(&self) -> [&str; 2] {
        ["AccessKeyId", "SecretAccessKey"].map(|name| self.made["user"][name].as_str().unwrap())
    }

    pub(crate) fn log_in(&self, sandbox: &mut Sandbox) {
        let [id, secret] = self.user();
        sandbox
            .set("AWS_ACCESS_KEY_ID", id)
            .set("AWS_SECRET_ACCESS_KEY", secret);
    }
}
