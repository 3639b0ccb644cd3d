//! The archive from `scripts/package`, and its programs in a root folder with no distribution.

use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::Command;

use hallpass_harness::{CellOptions, Harness, Identity};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;

use crate::support::{
    Authority, Ran, Run, Sandbox, harness, in_loopback_namespace, repository, skip, tool, wrapped,
};

const PROGRAMS: [&str; 8] = [
    "bazel-credhelper",
    "docker-credential-gcp-auth",
    "gcp-auth",
    "gh-oidc-exchange",
    "hallpass-harness",
    "reapi-gate",
    "tfo",
    "tfo-plan",
];
/// Two host names: one that only the DNS server knows, and one that only `/etc/hosts` knows.
const IN_DNS: &str = "dns.hallpass.test";
const IN_HOSTS: &str = "hosts.hallpass.test";

/// Unpacks the archive as the sandbox's `archive/`.
fn unpack(sandbox: &Sandbox) -> Option<()> {
    let archive = std::env::var_os("HALLPASS_TEST_ARCHIVE");
    let archive = archive.or_else(|| skip("an archive in HALLPASS_TEST_ARCHIVE"))?;
    std::fs::create_dir(sandbox.path("archive")).unwrap();
    let mut tar = sandbox.line("tar -C archive --strip-components=1 -xzf");
    tar.arg(archive).run().success();
    Some(())
}

/// `line`, with the sandbox's folder `root` and `/dev` as the whole file system.
fn rooted(sandbox: &Sandbox, root: &str, line: &str) -> Command {
    let enter = r#"mkdir -p "$0/dev"; mount --rbind /dev "$0/dev"; exec unshare --root "$0" "$@""#;
    let wrapper = ["unshare", "--mount", "sh", "-ec", enter, root];
    wrapped(&wrapper, &sandbox.line(line))
}

#[test]
fn the_archive_has_every_program_with_its_checksum_and_its_manual() {
    let sandbox = Sandbox::empty();
    let Some(()) = unpack(&sandbox) else { return };
    let sums = sandbox.read("archive/SHA256SUMS");
    for program in PROGRAMS {
        let path = sandbox.path("archive/bin").join(program);
        let sum = <sha2::Sha256 as sha2::Digest>::digest(std::fs::read(path).unwrap());
        assert!(sums.contains(&format!("{}  bin/{program}\n", hex::encode(sum))));
        let page = sandbox.read(format!("archive/share/man/man1/{program}.1"));
        assert!(page.contains(".SH SYNOPSIS"), "{page}");
    }
    assert!(sandbox.path("archive/docs/README.md").exists());
}

#[test]
fn each_program_runs_with_no_shared_library_and_can_load_anywhere() {
    let sandbox = Sandbox::empty();
    if !in_loopback_namespace() || tool("readelf").and_then(|_| unpack(&sandbox)).is_none() {
        return;
    }
    for program in PROGRAMS {
        let version = rooted(&sandbox, "archive", &format!("/bin/{program} --version"));
        assert!(version.run().line().ends_with(env!("CARGO_PKG_VERSION")));
        let headers = sandbox.line(&format!("readelf -lW archive/bin/{program}"));
        let headers = headers.run().line();
        assert!(headers.contains("type is DYN"), "{headers}");
        assert!(headers.contains("GNU_RELRO"), "{headers}");
    }
}

/// Answers on loopback that [`IN_DNS`] is 127.0.0.1, and that no other name exists.
fn serve_names() {
    let socket = UdpSocket::bind("127.0.0.1:53").unwrap();
    let label = |part: &str| [&[part.len() as u8], part.as_bytes()].concat();
    let known: Vec<u8> = IN_DNS.split('.').chain([""]).flat_map(label).collect();
    std::thread::spawn(move || {
        let mut buffer = [0; 512];
        while let Ok((length, asker)) = socket.recv_from(&mut buffer) {
            // A header of 12 bytes, then the name, its type and its class.
            let mut reply = buffer[..length].to_vec();
            let kind = buffer[12..length].strip_prefix(known.as_slice());
            // A final answer, with the code for "no such name" unless it is known.
            reply[2..4].copy_from_slice(&[0x85, if kind.is_some() { 0x80 } else { 0x83 }]);
            if kind == Some(&[0, 1, 0, 1]) {
                reply[7] = 1;
                reply.extend([0xc0, 12, 0, 1, 0, 1, 0, 0, 0, 60, 0, 4, 127, 0, 0, 1]);
            }
            socket.send_to(&reply, asker).unwrap();
        }
    });
}

/// The Dockerfile's last stage as the sandbox's `image/`, from the archive and a test's authority.
struct Image {
    runtime: Runtime,
    authority: Authority,
    sandbox: Sandbox,
    harness: Harness,
}

impl Image {
    fn start() -> Option<Self> {
        if !in_loopback_namespace() {
            return None;
        }
        let harness = harness();
        harness.start_cell(&CellOptions::default()).unwrap();
        let mut sandbox = Sandbox::new(&harness, Identity::GithubMain);
        unpack(&sandbox)?;
        let authority = Authority::new(&sandbox, "ca");

        let dockerfile = std::fs::read_to_string(repository().join("Dockerfile")).unwrap();
        let (_, stage) = dockerfile.split_once("\nFROM scratch\n").unwrap();
        for line in stage.lines() {
            if let Some(copy) = line.strip_prefix("COPY --from=build ") {
                let (sources, folder) = copy.rsplit_once(' ').unwrap();
                for source in sources.split(' ') {
                    Self::copy(&sandbox, source, folder);
                }
            } else if let Some(variable) = line.strip_prefix("ENV ") {
                let (name, value) = variable.split_once('=').unwrap();
                sandbox.set(name, format!("{value}:{}", sandbox.var(name)));
            }
        }
        // These are the files that a container gets from its host. On desktops, `nsswitch.conf`
        // lists sources that are shared libraries.
        sandbox.write("image/etc/resolv.conf", "nameserver 127.0.0.1\n");
        sandbox.write("image/etc/hosts", format!("127.0.0.1 {IN_HOSTS}\n"));
        let sources = "hosts: resolve [UNAVAIL=return] files dns\n";
        sandbox.write("image/etc/nsswitch.conf", sources);
        sandbox
            .unset("HTTPS_PROXY")
            .unset("HALLPASS_HOME")
            .unset("HOME");
        serve_names();
        Some(Self {
            runtime: Runtime::new().unwrap(),
            authority,
            sandbox,
            harness,
        })
    }

    fn copy(sandbox: &Sandbox, source: &str, folder: &str) {
        let ours = match source.strip_prefix("/src/target/ship/release/") {
            Some(program) => format!("archive/bin/{program}"),
            None if source == "/etc/ssl/certs/ca-certificates.crt" => "ca.pem".to_owned(),
            None => panic!("the build stage has no {source}"),
        };
        let folder = sandbox.path(format!("image{folder}"));
        std::fs::create_dir_all(&folder).unwrap();
        let copy = folder.join(Path::new(source).file_name().unwrap());
        std::fs::rename(sandbox.path(ours), copy).unwrap();
    }

    /// Starts a TLS server in front of `server`, with a certificate from `authority`. Returns its
    /// `HOST:PORT`.
    fn front(&self, authority: &Authority, host: &str, server: SocketAddr) -> String {
        let listener = self.runtime.block_on(TcpListener::bind("127.0.0.1:0"));
        let (listener, tls) = (listener.unwrap(), authority.acceptor(host, false).unwrap());
        let port = listener.local_addr().unwrap().port();
        self.runtime.spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                let caller = tls.accept(caller);
                tokio::spawn(async move {
                    let mut server = TcpStream::connect(server).await?;
                    tokio::io::copy_bidirectional(&mut caller.await?, &mut server).await
                });
            }
        });
        format!("{host}:{port}")
    }

    /// Checks that `run` reaches `server` by a name in DNS and by one in `/etc/hosts`, and that it
    /// fails for an unknown name or an untrusted certificate.
    fn assert_reaches(&self, server: SocketAddr, run: impl Fn(&str) -> Ran) {
        for host in [IN_DNS, IN_HOSTS] {
            run(&self.front(&self.authority, host, server)).success();
        }
        let stranger = Authority::new(&self.sandbox, "stranger");
        for (authority, host, cause) in [
            (&stranger, IN_DNS, "UnknownIssuer"),
            (&self.authority, "none.hallpass.test", "not known"),
        ] {
            let ran = run(&self.front(authority, host, server));
            let said = ran.to_string();
            assert!(ran.code == Some(1) && said.contains(cause), "{said}");
        }
    }
}

#[test]
fn the_images_helper_resolves_names_and_finds_the_trust_roots() {
    let Some(image) = Image::start() else { return };
    image.assert_reaches(image.harness.address(), |address| {
        let line = format!("bazel-credhelper explain-uri grpcs://{address}");
        let mut command = rooted(&image.sandbox, "image", &line);
        command
            .env("GF_REAPI_EXCHANGE_URL", format!("https://{address}"))
            .run()
    });
}

#[test]
fn the_images_gate_resolves_names_and_finds_the_trust_roots() {
    let Some(image) = Image::start() else { return };
    let sandbox = &image.sandbox;
    let backend = sandbox.var("HALLPASS_HARNESS_BACKEND");
    let backend = backend.strip_prefix("grpc://").unwrap().parse().unwrap();
    rooted(sandbox, "image", "reapi-gate keygen --output key.pem")
        .run()
        .success();
    image.assert_reaches(backend, |address| {
        let config = format!(
            "tenants.spoke-web.upstream = 'grpcs://{address}'\n\
             exchange = {{ issuer = 'https://cache.example.com', signing_key = 'key.pem' }}"
        );
        sandbox.write("image/gate.toml", config);
        rooted(
            sandbox,
            "image",
            "reapi-gate check --config gate.toml --probe",
        )
        .run()
    });
}
