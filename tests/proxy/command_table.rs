//! The command table and the slot function, held against real servers.

use slotway_harness::{Backend, Client, Server, Value, args, on_backends};
use slotway_protocol::OwnedRequest;
use slotway_protocol::command::{self, Begin, Command, Find, KeyFlags, KeySpec};
use slotway_protocol::slot::key_slot;

use crate::strings;

/// Every core command and subcommand that the server has, up to those of Redis 8.2.
fn server_commands(client: &mut Client) -> Vec<Vec<Value>> {
    let fields = |entry: &Value| entry.as_array().unwrap().to_vec();
    let mut all: Vec<_> = client.call("COMMAND").as_array().unwrap().iter().map(fields).collect();
    all.retain(|entry| !strings(&entry[2]).contains(&"module".to_owned()));
    let subcommands: Vec<_> = all.iter().flat_map(|entry| entry[9].as_array().unwrap()).map(fields).collect();
    [all, subcommands].concat().into_iter().filter(|entry| since(client, &entry[0]) <= (8, 2)).collect()
}

fn since(client: &mut Client, name: &Value) -> (u8, u8) {
    let name = name.as_str().unwrap();
    let docs = client.call(["COMMAND", "DOCS", name]);
    let version = docs.field(name).and_then(|docs| docs.field("since")?.as_str()).unwrap();
    let mut numbers = version.split('.').map(|number| number.parse().unwrap());
    (numbers.next().unwrap(), numbers.next().unwrap())
}

fn in_table(entry: &[Value]) -> &'static Command {
    let name = entry[0].as_str().unwrap();
    command::all().find(|command| command.name == name).unwrap_or_else(|| panic!("the table lacks {name}"))
}

fn key_spec(spec: &Value) -> KeySpec {
    let (begin, find) = (spec.field("begin_search").unwrap(), spec.field("find_keys").unwrap());
    let detail = |part: &Value, name| part.field("spec").unwrap().field(name).cloned();
    let number = |part, name| detail(part, name).and_then(|value| value.as_integer());
    let begin = match (number(begin, "index"), detail(begin, "keyword"), number(begin, "startfrom")) {
        (Some(index), _, _) => Begin::Index(index as usize),
        (_, Some(word), Some(from)) => {
            Begin::Keyword { word: word.as_str().unwrap().to_owned().leak(), from: from as i32 }
        }
        _ => Begin::Unknown,
    };
    let find = match (number(find, "lastkey"), number(find, "keystep"), number(find, "limit")) {
        (Some(last), Some(step), Some(limit)) => {
            Find::Range { last: last as i32, step: step as usize, limit: limit as usize }
        }
        (_, Some(step), _) => Find::Counted { step: step as usize },
        _ => Find::Unknown,
    };
    let names = strings(spec.field("flags").unwrap());
    let flags = names
        .iter()
        .fold(KeyFlags::NONE, |flags, name| flags.with(KeyFlags::from_name(name.as_bytes()).unwrap()));
    KeySpec { begin, find, flags }
}

/// The table describes Redis 8.2. These commands have gained a flag since.
const LATER_FLAGS: [(&str, &str); 2] = [
    ("denyoom", "subscribe psubscribe ssubscribe"),
    (
        "loading",
        "cluster|count-failure-reports cluster|info cluster|keyslot cluster|links cluster|myid cluster|myshardid \
         cluster|nodes cluster|replicas cluster|slaves",
    ),
];

fn flags_in_8_2(entry: &[Value]) -> Vec<String> {
    let is_named = |names: &str| names.split(' ').any(|name| entry[0].as_str() == Some(name));
    let is_later = |flag: &String| LATER_FLAGS.iter().any(|(later, names)| flag == later && is_named(names));
    strings(&entry[2]).into_iter().filter(|flag| !is_later(flag)).collect()
}

#[test]
fn the_table_says_what_redis_8_says() {
    let server = Server::start(Backend::Redis8);
    let entries = server_commands(&mut server.client());
    for entry in &entries {
        let command = in_table(entry);
        let categories: Vec<_> = command.categories.names().map(|name| format!("@{name}")).collect();
        assert_eq!(entry[1].as_integer(), Some(command.arity.into()), "{}", command.name);
        assert_eq!(flags_in_8_2(entry), command.flags.names().collect::<Vec<_>>(), "{}", command.name);
        assert_eq!(strings(&entry[6]), categories, "{}", command.name);
        assert_eq!(
            entry[8].as_array().unwrap().iter().map(key_spec).collect::<Vec<_>>(),
            command.key_specs,
            "{}",
            command.name
        );
    }
    assert_eq!(entries.len(), command::all().filter(|command| command.since <= (8, 2)).count());
}

#[test]
fn the_table_has_all_of_redis_7() {
    let server = Server::start(Backend::Redis7);
    let entries = server_commands(&mut server.client());
    assert!(entries.iter().map(|entry| in_table(entry)).all(|command| command.since <= (7, 0)));
    assert_eq!(entries.len(), command::all().filter(|command| command.since <= (7, 0)).count());
}

/// Requests whose keys cannot be found by position.
const MOVABLE: &[&str] = &[
    "eval s 2 a b c",
    "evalsha s 1 a b",
    "eval_ro s 1 a",
    "evalsha_ro s 1 a",
    "fcall f 2 a b",
    "fcall_ro f 1 a b",
    "zunion 2 a b weights 1 2",
    "zinter 1 a withscores",
    "zdiff 2 a b",
    "zunionstore d 2 a b aggregate max",
    "zinterstore d 1 a",
    "zdiffstore d 2 a b",
    "zintercard 2 a b limit 1",
    "sintercard 2 a b limit 1",
    "lmpop 2 a b left count 2",
    "blmpop 0 2 a b right",
    "zmpop 1 a min",
    "bzmpop 0 2 a b max",
    "xread count 1 block 5 streams a b 0 0",
    "xread streams streams 0",
    "xreadgroup group streams streams noack streams a b > >",
    "sort a",
    "sort a by w* limit 0 1 get # get x* alpha store d",
    "sort a store first store last",
    "sort_ro a by w*",
    "georadius a 0 0 1 km",
    "georadius a 0 0 1 km count 1 store d",
    "georadiusbymember a m 1 km storedist d",
    "migrate h 1 a 0 10",
    "migrate h 1 '' 0 10 copy auth2 u p keys a b",
];

fn keys_are_where_the_server_finds_them(backend: Backend) {
    let server = Server::start(backend);
    let mut client = server.client();
    let mut requests: Vec<Vec<Vec<u8>>> =
        MOVABLE.iter().map(|line| slotway_protocol::inline::split(line.as_bytes()).unwrap()).collect();
    for entry in server_commands(&mut client) {
        let (command, arity) = (in_table(&entry), entry[1].as_integer().unwrap() as i32);
        if command.flags.contains(command::Flags::MOVABLE_KEYS) {
            assert!(
                requests.iter().any(|request| request[0] == command.name.as_bytes()),
                "no sample of {}",
                command.name
            );
        } else if command.key_specs.iter().any(|spec| !spec.flags.contains(KeyFlags::NOT_KEY)) {
            // PFMERGE runs without a source, but GETKEYS insists on one.
            let least = arity.unsigned_abs() as usize + usize::from(command.name == "pfmerge");
            for length in [least, least + 2, least + 4]
                .into_iter()
                .filter(|&length| command::arity_accepts(arity, length))
            {
                let words = command
                    .name
                    .split('|')
                    .map(String::from)
                    .chain((0..).map(|number| format!("arg{number}")));
                requests.push(words.take(length).map(String::into_bytes).collect());
            }
        }
    }
    for words in requests {
        let request = OwnedRequest::from_args(&words);
        let request = request.view();
        let keys: Vec<_> =
            command::resolve(&request).unwrap().keys(&request).map(|at| request.arg(at)).collect();
        client.expect([&[b"COMMAND".to_vec(), b"GETKEYS".to_vec()], &words[..]].concat(), keys);
    }
}
on_backends!(keys_are_where_the_server_finds_them: redis7 = Redis7, redis8 = Redis8);

#[test]
fn slots_are_redis_clusters() {
    let bus = slotway_harness::Port::reserve();
    let server = Server::with_flags(
        Backend::Redis7,
        &["--cluster-enabled", "yes", "--cluster-port", &bus.number().to_string()],
    );
    let mut random = fastrand::Rng::with_seed(3);
    let mut byte = || if random.bool() { b"{}"[random.usize(..2)] } else { random.u8(..) };
    let keys: Vec<Vec<u8>> = (0..5000).map(|number| (0..number % 40).map(|_| byte()).collect()).collect();
    let slots = server.client().pipeline(keys.iter().map(|key| args!["CLUSTER", "KEYSLOT", key]));
    for (key, slot) in keys.iter().zip(slots) {
        assert_eq!(slot.as_integer(), Some(key_slot(key).into()), "{}", key.escape_ascii());
    }
}
