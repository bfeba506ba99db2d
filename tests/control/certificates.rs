//! Certificates as `openssl` makes them by default.

use slotway_harness::{Backend, Output, Port, Server, run, tools};
use tempfile::TempDir;

struct Files(TempDir);

impl Files {
    /// `own`, `other` and `named` are self-signed, and `old` is of version 1 and issued by `own`.
    fn make() -> Self {
        let (folder, key) = (TempDir::new().unwrap(), "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc");
        let lines = [
            format!("req -x509 {key} -subj /CN=own -keyout own.key -out own.pem"),
            format!("req -x509 {key} -subj /CN=other -keyout other.key -out other.pem"),
            format!(
                "req -x509 {key} -subj /CN=n -keyout named.key -out named.pem -addext subjectAltName=DNS:elsewhere"
            ),
            format!("req {key} -subj /CN=old -keyout old.key -out old.csr"),
            "x509 -req -in old.csr -CA own.pem -CAkey own.key -out old.pem".into(),
        ];
        for line in lines {
            run(tools::on_path("openssl").current_dir(&folder).args(line.split(' '))).success();
        }
        let shown =
            run(tools::on_path("openssl").current_dir(&folder).args(["x509", "-text", "-in", "old.pem"]));
        shown.expect(0, "Version: 1");
        Self(folder)
    }

    /// The authority's file, the certificate's and the key's.
    fn of(&self, trusted: &str, shown: &str) -> [String; 3] {
        let names = [format!("{trusted}.pem"), format!("{shown}.pem"), format!("{shown}.key")];
        names.map(|name| self.0.path().join(name).display().to_string())
    }

    /// A server that shows `shown`, and demands a certificate that `own` vouches for.
    fn serve(&self, backend: Backend, shown: &str) -> (Server, Port) {
        let (port, [ca, certificate, key]) = (Port::reserve(), self.of("own", shown));
        let files = ["--tls-ca-cert-file", &ca, "--tls-cert-file", &certificate, "--tls-key-file", &key];
        (
            Server::with_flags(backend, &[&["--tls-port", &port.number().to_string()][..], &files].concat()),
            port,
        )
    }

    fn dial(&self, port: &Port, trusted: &str, shown: &str) -> Output {
        let [ca, certificate, key] = self.of(trusted, shown);
        let files = ["--tls-ca-file", &ca, "--tls-cert-file", &certificate, "--tls-key-file", &key];
        run(tools::slotway().args(["advise", &format!("rediss://{port}"), "--duration", "10ms"]).args(files))
    }
}

#[test]
fn a_self_signed_certificate_is_trusted_only_if_it_is_in_the_ca_file() {
    let files = Files::make();
    for backend in [Backend::Redis, Backend::Node] {
        let (_server, port) = files.serve(backend, "own");
        files.dial(&port, "own", "own").success();
        files.dial(&port, "other", "own").expect(1, "is not in the CA file");
        assert_eq!(files.dial(&port, "own", "other").code, Some(1));
    }
    let (_server, port) = files.serve(Backend::Redis, "named");
    files.dial(&port, "named", "own").expect(1, "not valid for name");
}

#[test]
fn version_1_is_shown_to_redis_and_is_otherwise_refused_by_name() {
    let files = Files::make();
    let (_redis, port) = files.serve(Backend::Redis, "own");
    files.dial(&port, "own", "old").success();
    let (_redis, port) = files.serve(Backend::Redis, "old");
    files.dial(&port, "own", "own").expect(1, "X.509 version 1");
    let (node, port) = files.serve(Backend::Node, "own");
    assert_eq!(files.dial(&port, "own", "old").code, Some(1));
    node.wait_for_log("X.509 version 1");

    let ([_, certificate, _], [_, _, key]) = (files.of("own", "old"), files.of("own", "other"));
    let flags = ["--store", "unused", "--tls-cert-file", &certificate, "--tls-key-file", &key];
    crate::support::refused_start(&flags).expect(1, "other.key: it cannot be used with the certificate in");
}
