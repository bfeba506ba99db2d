//! RESP framing, hash slots and the Redis command table.
