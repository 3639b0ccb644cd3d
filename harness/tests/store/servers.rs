//! The real servers behind a store.

use serde_json::Value;

use crate::support::{Daemon, Run, Sandbox, tool, tools_folder};

/// nginx as a WebDAV server of the folder `dav` in its home. `settings` go in its one location.
pub(crate) fn nginx(settings: &str) -> Option<Daemon> {
    let program = tool("nginx")?;
    Some(Daemon::start(|sandbox, port| {
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr;
            events {{ worker_connections 1024; }}
            http {{
                access_log off; client_max_body_size 0;
                client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp;
                uwsgi_temp_path tmp; scgi_temp_path tmp;
                server {{
                    listen 127.0.0.1:{port};
                    location / {{ root dav; {settings} }}
                }}
            }}"
        );
        std::fs::create_dir(sandbox.path("dav")).unwrap();
        let mut command = sandbox.command(program);
        command.args(["-e", "stderr", "-p"]).arg(sandbox.home());
        command.arg("-c").arg(sandbox.write("nginx.conf", config));
        command
    }))
}

/// Makes the bucket `cache` and a user with only the rights that the manual asks for, and then
/// turns on the checking of signatures and rights.
const PREPARE_S3: &str = r#"
import boto3, json, sys, urllib.request
def client(name):
    return boto3.client(name, endpoint_url=sys.argv[1], region_name="us-east-1",
                        aws_access_key_id="setup", aws_secret_access_key="setup")
iam = client("iam")
iam.create_user(UserName="gate")
rights = {"Effect": "Allow", "Action": ["s3:GetObject", "s3:PutObject", "s3:ListBucket"], "Resource": "*"}
policy = json.dumps({"Version": "2012-10-17", "Statement": [rights]})
iam.put_user_policy(UserName="gate", PolicyName="cache", PolicyDocument=policy)
client("s3").create_bucket(Bucket="cache")
print(json.dumps(iam.create_access_key(UserName="gate")["AccessKey"], default=str))
urllib.request.urlopen(urllib.request.Request(
    sys.argv[1] + "/moto-api/reset-auth", b"0", {"Content-Type": "text/plain"}))
"#;

/// moto as S3. `user` gets the variables of a key that may use the bucket `cache`.
pub(crate) fn moto(user: &mut Sandbox) -> Option<Daemon> {
    let program = tool("moto_server")?;
    let moto = Daemon::start(|sandbox, port| {
        let mut command = sandbox.command(program);
        command.args(["-H", "127.0.0.1", "-p", &port.to_string()]);
        command
    });
    let python = tools_folder().join("python/moto/bin/python");
    let mut prepare = moto.sandbox.command(python);
    prepare.args(["-c", PREPARE_S3, &format!("http://{}", moto.address)]);
    let key: Value = prepare.run().json();
    for (variable, field) in [
        ("AWS_ACCESS_KEY_ID", "AccessKeyId"),
        ("AWS_SECRET_ACCESS_KEY", "SecretAccessKey"),
    ] {
        user.set(variable, key[field].as_str().unwrap());
    }
    Some(moto)
}
