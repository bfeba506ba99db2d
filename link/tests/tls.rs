//! TLS against a real Redis, and between link's own two ends.

use std::fs;
use std::time::Duration;

use slotway_harness::{Authority, Backend, Identity, PATIENCE, Port, Server, Value};
use slotway_link::{
    Address, CallError, ClientCertificates, ClientTls, Connection, DialError, ServerTls, TlsFiles, listen,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

fn files(trusted: &Authority, own: Option<&Identity>) -> TlsFiles {
    TlsFiles {
        ca: Some(trusted.ca_file().into()),
        certificate: own.map(|own| own.certificate.clone().into()),
        key: own.map(|own| own.key.clone().into()),
    }
}

fn client(trusted: &Authority, own: Option<&Identity>) -> ClientTls {
    ClientTls::load(files(trusted, own)).unwrap()
}

/// Answers PONG to each client that completes the handshake.
async fn serve(tls: ServerTls) -> Address {
    let listener = listen(&Address::loopback(0)).await.unwrap();
    let address = listener.local_address().into();
    tokio::spawn(async move {
        loop {
            if let Ok(mut stream) = tls.accept(listener.accept().await.0, PATIENCE).await {
                stream.write_all(b"+PONG\r\n").await.unwrap();
                stream.flush().await.unwrap();
                stream.read_to_end(&mut Vec::new()).await.unwrap();
            }
        }
    });
    address
}

async fn ping(tls: &ClientTls, address: &Address) -> Result<Value, CallError> {
    Connection::over(tls.dial(address, PATIENCE).await?, None, PATIENCE).await?.call(&["PING"]).await
}

#[tokio::test]
async fn redis_is_reached_only_with_the_right_certificates() {
    let (authority, port) = (Authority::generate(), Port::reserve());
    let own = authority.issue("own", &["127.0.0.1"]);
    let (number, ca) = (port.number().to_string(), authority.ca_file());
    let identity = ["--tls-cert-file", &own.certificate, "--tls-key-file", &own.key];
    let _server = Server::with_flags(
        Backend::Redis,
        &[identity, ["--tls-port", &number, "--tls-ca-cert-file", &ca]].concat(),
    );
    let (address, tls) = (Address::loopback(port.number()), client(&authority, Some(&own)));

    let mut connection =
        Connection::over(tls.dial(&address, PATIENCE).await.unwrap(), None, PATIENCE).await.unwrap();
    // Larger than the socket's buffers, so that its end has to be flushed.
    let large = "x".repeat(8 << 20);
    assert!(connection.call(&["ECHO", &large]).await.unwrap() == Value::bulk(&large));

    assert!(ping(&client(&authority, None), &address).await.is_err());
    let stranger = ping(&client(&Authority::generate(), Some(&own)), &address).await.unwrap_err();
    assert!(stranger.to_string().contains("UnknownIssuer"), "{stranger}");
    let misnamed = ping(&tls, &Address::new("localhost", port.number())).await.unwrap_err();
    assert!(misnamed.to_string().contains("not valid for name"), "{misnamed}");
}

#[tokio::test]
async fn a_server_asks_for_certificates_as_configured() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let (own, foreign) = (authority.issue("own", &["127.0.0.1"]), other.issue("foreign", &[]));
    for (clients, expected) in [
        (ClientCertificates::Ignored, [true, true, true]),
        (ClientCertificates::Optional, [true, true, false]),
        (ClientCertificates::Required, [true, false, false]),
    ] {
        let address = serve(ServerTls::load(files(&authority, Some(&own)), clients).unwrap()).await;
        for (shown, is_admitted) in [Some(&own), None, Some(&foreign)].into_iter().zip(expected) {
            assert_eq!(ping(&client(&authority, shown), &address).await.is_ok(), is_admitted, "{clients:?}");
        }
    }
}

#[tokio::test]
async fn reloading_takes_good_files_and_survives_bad_ones() {
    let (old, new) = (Authority::generate(), Authority::generate());
    let (own, renewed) = (old.issue("own", &["127.0.0.1"]), new.issue("own", &["127.0.0.1"]));
    let server = ServerTls::load(files(&old, Some(&own)), ClientCertificates::Ignored).unwrap();
    let (address, tls) = (serve(server.clone()).await, client(&old, None));

    fs::copy(&renewed.certificate, &own.certificate).unwrap();
    assert!(server.reload().unwrap_err().to_string().contains("cannot be used with the certificate"));
    ping(&tls, &address).await.unwrap();

    fs::copy(&renewed.key, &own.key).unwrap();
    server.reload().unwrap();
    ping(&tls, &address).await.unwrap_err();
    fs::copy(new.ca_file(), old.ca_file()).unwrap();
    tls.reload().unwrap();
    ping(&tls, &address).await.unwrap();
}

#[tokio::test]
async fn a_silent_peer_times_out_at_either_end() {
    let authority = Authority::generate();
    let own = files(&authority, Some(&authority.issue("own", &[])));
    let listener = listen(&Address::loopback(0)).await.unwrap();
    let (address, brief) = (listener.local_address().into(), Duration::from_millis(50));
    let _silent = slotway_link::dial(&address, PATIENCE).await.unwrap();
    let server = ServerTls::load(own, ClientCertificates::Ignored).unwrap();
    let error = server.accept(listener.accept().await.0, brief).await.unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::TimedOut);
    assert!(matches!(client(&authority, None).dial(&address, brief).await, Err(DialError::TimedOut)));
}

#[test]
fn faulty_files_are_named() {
    let authority = Authority::generate();
    let sound = files(&authority, Some(&authority.issue("own", &[])));
    for (faulty, cause) in [
        (TlsFiles { ca: Some("missing.pem".into()), ..sound.clone() }, "missing.pem: No such file"),
        (TlsFiles { ca: sound.key.clone(), ..sound.clone() }, "own.key: it holds no certificate"),
        (TlsFiles { key: sound.certificate.clone(), ..sound.clone() }, "own.pem: it holds no private key"),
        (TlsFiles { key: None, ..sound.clone() }, "must be given together"),
        (TlsFiles { ca: None, ..sound.clone() }, "needs a CA file"),
    ] {
        let error = ServerTls::load(faulty, ClientCertificates::Required).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}
