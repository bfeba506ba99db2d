use super::*;

#[test]
fn the_checksum_is_the_one_redis_uses() {
    assert_eq!(CHECKSUM.checksum(b"123456789"), 0xe9c6_d914_c4b8_d9ca);
}
