//! The sizes at which values leave their compact encodings.

/// Thresholds between encodings. Each field is the Redis setting of the same name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EncodingLimits {
    /// The most fields in a packed hash.
    pub hash_max_listpack_entries: usize,
    /// The longest field or value in a packed hash, in bytes.
    pub hash_max_listpack_value: usize,
    /// The most members in a set of integers.
    pub set_max_intset_entries: usize,
    /// The most members in a packed set.
    pub set_max_listpack_entries: usize,
    /// The longest member of a packed set, in bytes.
    pub set_max_listpack_value: usize,
    /// The most members in a packed sorted set.
    pub zset_max_listpack_entries: usize,
    /// The longest member of a packed sorted set, in bytes.
    pub zset_max_listpack_value: usize,
    /// The size of a list's chunks: elements if positive, and 4 to 64 KiB for -1 to -5.
    pub list_max_listpack_size: i64,
    /// The most entries in a stream's block, or 0 for no limit.
    pub stream_node_max_entries: usize,
    /// The most bytes in a stream's block, or 0 for no limit.
    pub stream_node_max_bytes: usize,
    /// The largest sparse HyperLogLog, in bytes.
    pub hll_sparse_max_bytes: usize,
}

impl Default for EncodingLimits {
    fn default() -> Self {
        Self {
            hash_max_listpack_entries: 512,
            hash_max_listpack_value: 64,
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            list_max_listpack_size: -2,
            stream_node_max_entries: 100,
            stream_node_max_bytes: 4096,
            hll_sparse_max_bytes: 3000,
        }
    }
}
