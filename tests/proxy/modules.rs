//! Commands that are not in our table, here Redis 8's vector sets, and ones that the servers lack.

use slotway_harness::{Backend, Cluster, Error, assert_reply};

#[test]
fn a_modules_commands_go_to_their_keys_group() {
    let cluster = Cluster::start(Backend::Redis8);
    let mut client = cluster.client();
    for (group, key) in cluster.split_keys::<3>().iter().enumerate() {
        client.expect(format!("VADD {key} VALUES 2 1 0 east"), 1);
        let replies = client.pipeline([
            "MULTI",
            &format!("vadd {key} VALUES 2 0 1 north"),
            &format!("VCARD {key}"),
            "EXEC",
        ]);
        assert_reply(&replies[3], (1, 2));
        client.expect(format!("VSIM {key} VALUES 2 0 1 COUNT 1"), ["north"]);
        cluster.primary(group).client().expect(["VCARD", key], 2);
    }
    client.expect("VCARD", Error("wrong number of arguments"));
    client.expect("VNOSUCH k", Error("ERR unknown command 'VNOSUCH', with args beginning with: 'k' "));
}

#[test]
fn a_command_that_the_servers_lack_is_unknown() {
    let cluster = Cluster::start(Backend::Redis6);
    let ([first, second], mut client) = (cluster.split_keys(), cluster.client());
    for line in
        ["EXPIRETIME k", "SSUBSCRIBE news", "FUNCTION LIST", &format!("LMPOP 2 {first} {second} LEFT")]
    {
        client.expect(line, Error("ERR unknown command"));
    }
    let replies = client.pipeline(["MULTI", "SET k v", "EXPIRETIME k", "EXEC"]);
    assert_reply(&replies[2], Error("ERR unknown command"));
    assert_reply(&replies[3], Error("EXECABORT"));
}
