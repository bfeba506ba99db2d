//! The ways into the node's parsers for `fuzz/`. Each says whether its input was accepted, and panics if what
//! was accepted is unsound.

use slotway_protocol::OwnedRequest;

use crate::persistence::{Manifest, read_commands};
use crate::rdb::{self, Reader, Record};
use crate::value::{EncodingLimits, Value};
use crate::{acl, config};

/// What was accepted must be readable once it has been written again, or the next start would fail.
fn assert_can_be_saved(value: &Value) {
    let written = rdb::dump(value);
    let read = rdb::restore(&written, &EncodingLimits::default()).expect("a value was saved unreadably");
    assert_eq!(rdb::dump(&read).len(), written.len(), "a value changed when it was saved");
}

pub fn rdb_file(file: &[u8]) -> bool {
    let Ok(mut reader) = Reader::new(file, EncodingLimits::default()) else { return false };
    loop {
        match reader.next_record() {
            Ok(Some(Record::Key { value, .. })) => assert_can_be_saved(&value),
            Ok(Some(_)) => {}
            Ok(None) => return true,
            Err(_) => return false,
        }
    }
}

/// `content` is given a valid footer, as anyone who sends RESTORE can do.
pub fn dump_payload(content: &[u8]) -> bool {
    let payload = rdb::with_footer(content);
    let value = rdb::restore(&payload, &EncodingLimits::default()).inspect(assert_can_be_saved);
    value.is_ok() || rdb::restore_functions(&payload).is_ok()
}

/// The commands in `file`, and where it would be cut off. They are not run.
pub fn append_only_file(file: &[u8], step_bytes: usize) -> (Vec<OwnedRequest>, Result<u64, String>) {
    let (mut commands, mut in_transaction) = (Vec::new(), false);
    let end = read_commands(file, 0, step_bytes, |request, _| {
        commands.push(request.to_owned());
        in_transaction = request.arg_is(0, "multi") || (in_transaction && !request.arg_is(0, "exec"));
        Ok(in_transaction)
    });
    (commands, end)
}

pub fn manifest(text: &[u8]) -> bool {
    let Ok(manifest) = Manifest::parse(text) else { return false };
    assert_eq!(Manifest::parse(&manifest.text()), Ok(manifest));
    true
}

/// No file that `text` names is opened.
pub fn configuration(text: &[u8]) -> bool {
    let Ok(mut startup) = config::read_without_includes(text) else { return false };
    startup.config.acl_file.clear();
    acl::check_users(&startup.config, &startup.users).is_ok()
}
