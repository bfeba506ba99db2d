use super::{for_seeds, random_integer};
use crate::value::hyperloglog::{self, Sketch};
use crate::value::listpack::{self, Encoded, Items};
use crate::value::{Blob, Item};

#[test]
fn listpack_entries_read_back_from_both_ends_at_every_size_boundary() {
    let text = vec![b'x'; 2_097_152];
    let lengths = (0..130).chain(4090..4100).chain(16_370..16_390).chain(2_097_144..2_097_149);
    let mut items: Vec<_> = lengths.map(|length| Item::Bytes(&text[..length])).collect();
    let mut rng = fastrand::Rng::with_seed(1);
    items.extend((0..2000).map(|_| Item::Integer(random_integer(&mut rng))));
    let (mut entries, mut framed) = (Vec::new(), Vec::new());
    items.iter().for_each(|&item| Encoded::new(item).append_to(&mut entries));
    listpack::frame(&[&entries], items.len(), &mut framed);
    assert!(Items::checked(&framed).unwrap().eq(items.iter().copied()));
    assert!(Items::new(&entries).rev().eq(items.into_iter().rev()));
}

#[test]
fn a_blob_has_the_encoding_name_of_its_content_until_it_is_edited() {
    let name = |text: &str| Blob::from(text.as_bytes()).encoding_name();
    assert_eq!(
        [name("-12"), name("012"), name(&"x".repeat(44)), name(&"x".repeat(45))],
        ["int", "embstr", "embstr", "raw"]
    );
    let mut blob = Blob::from(7);
    blob.padded_mut(3)[2] = b'!';
    assert_eq!((&*blob, blob.encoding_name()), (&b"7\0!"[..], "raw"));
}

#[test]
fn sparse_and_dense_sketches_agree_and_are_accurate() {
    assert_eq!(hyperloglog::self_test(), Ok(()));
}

#[test]
fn a_sketch_of_arbitrary_runs_is_an_error_or_a_count() {
    for_seeds(300, |rng| {
        let mut bytes = hyperloglog::empty();
        bytes.truncate(rng.usize(16..=18));
        bytes.extend((0..rng.usize(..6)).map(|_| rng.u8(..)));
        let is_intact = bytes == hyperloglog::empty();
        let mut sketch = Sketch::new(&mut bytes).unwrap();
        let added = sketch.add(&rng.u64(..).to_le_bytes(), rng.usize(..30));
        let counted = sketch.count_and_cache();
        assert_eq!(added.and(counted) == Ok(1), is_intact);
    });
}
