//! Listening, dialling and the RESP client, against peers that the test plays itself.

use std::time::Duration;

use slotway_link::{Address, CallError, Connection, DialError, Listener, dial, listen};
use slotway_protocol::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const PATIENCE: Duration = Duration::from_secs(60);

async fn listening() -> (Listener, Address) {
    let listener = listen(&Address::loopback(0)).await.unwrap();
    let address = listener.local_address().into();
    (listener, address)
}

#[tokio::test]
async fn a_name_is_dialled_and_the_stream_moves_to_another_runtime() {
    let (listener, address) = listening().await;
    let mut client = dial(&Address::new("localhost", address.port()), PATIENCE).await.unwrap();
    let (detached, _) = listener.accept_detached().await;
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
        runtime.block_on(async { detached.attach().unwrap().write_all(b"hello").await.unwrap() });
    });
    let mut greeting = String::new();
    client.read_to_string(&mut greeting).await.unwrap();
    assert_eq!(greeting, "hello");
}

#[tokio::test]
async fn a_port_where_nothing_listens_is_told_apart() {
    // Bound but not listening, so that nothing else can take the port meanwhile.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let outcome = dial(&socket.local_addr().unwrap().into(), PATIENCE).await;
    assert!(matches!(outcome, Err(DialError::Refused)), "{outcome:?}");
}

#[tokio::test]
async fn an_error_reply_leaves_the_connection_usable_and_a_close_does_not() {
    let (listener, address) = listening().await;
    let mut connection = Connection::connect(&address, None, PATIENCE).await.unwrap();
    let (mut server, _) = listener.accept().await;
    server.write_all(b"-LOADING wait\r\n:1\r\n-ERR no\r\n").await.unwrap();
    assert!(connection.call(&["A"]).await.unwrap_err().has_code("LOADING"));
    let replies = connection.pipeline(&[["B"], ["C"]]).await.unwrap();
    assert_eq!(replies, [Value::Integer(1), Value::Error(b"ERR no".to_vec())]);
    drop(server);
    assert!(matches!(connection.call(&["D"]).await, Err(CallError::Broken(_))));
    assert!(!connection.is_usable());
}

#[tokio::test]
async fn a_late_reply_never_answers_the_next_call() {
    let (listener, address) = listening().await;
    let mut connection = Connection::connect(&address, None, PATIENCE).await.unwrap();
    let (mut server, _) = listener.accept().await;
    connection.set_timeout(Duration::from_millis(10));
    assert!(connection.call(&["FIRST"]).await.unwrap_err().is_timeout());
    server.write_all(b"+first\r\n").await.unwrap();
    connection.set_timeout(PATIENCE);
    assert!(matches!(connection.call(&["SECOND"]).await, Err(CallError::Broken(_))));
}

#[tokio::test]
async fn a_pipeline_longer_than_the_socket_buffers_does_not_stall() {
    let (listener, address) = listening().await;
    tokio::spawn(async move {
        let (mut reader, mut writer) = tokio::io::split(listener.accept().await.0);
        tokio::io::copy(&mut reader, &mut writer).await
    });
    let mut connection = Connection::connect(&address, None, PATIENCE).await.unwrap();
    let payload = vec![b'x'; 1 << 20];
    let replies = connection.pipeline(&vec![[&payload]; 32]).await.unwrap();
    assert!(replies == vec![Value::Array(vec![Value::bulk(&payload)]); 32]);
}
