//! Long strings that differ in few bytes, which Lua must tell apart by their hashes to stay fast.

use slotway_harness::*;

/// Makes keys of 300 bytes that differ only at one place, and returns the order in which a table yields them.
const WALK_SIMILAR_KEYS: &str = "
    local position, keys, order = tonumber(ARGV[1]), {}, {}
    for number = 1, 50 do
        keys[string.rep('x', position) .. string.char(number) .. string.rep('x', 299 - position)] = number
    end
    for _, number in pairs(keys) do order[#order + 1] = number end
    return order";

/// The order follows from the keys' hashes, and Redis hashes every byte.
#[test]
fn every_byte_of_a_long_string_counts_toward_its_hash_as_in_redis() {
    let servers = [Backend::Node, Backend::Redis7].map(Server::start);
    let [mut node, mut redis] = servers.each_ref().map(Server::client);
    for position in (0..12).chain(140..152).chain(288..300) {
        let walk = args!["EVAL", WALK_SIMILAR_KEYS, 0, position];
        let expected = redis.call(&walk);
        assert_eq!(expected.as_array().map(<[Value]>::len), Some(50));
        node.expect(&walk, &expected);
    }
}
