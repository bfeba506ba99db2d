//! Small histories, good and bad.

use super::Kind::{self, Cycle, Lost, Misdelivered, RanThoughRefused, Reordered, Repeated, Stale, Torn};
use super::check;
use crate::history::{Access, Action, History, Operation, Outcome, Time, Transaction, Upheaval};

/// Operations on the key `k`, separated by commas: `action [token] outcome`, one after another. One that starts
/// with `&` is in the same pipeline as the one before. `?` is unknown, `!` refused and `-` null. `end` marks the
/// healing, and `list` is what `k` holds after it.
fn history(operations: &str, list: &str) -> History {
    let mut history = History { healed_at: Time::MAX, ..History::default() };
    history.lists.insert("k".into(), list.split_whitespace().map(String::from).collect());
    let mut start = Time::ZERO;
    for (serial, text) in operations.split(", ").enumerate() {
        start += Time::from_secs(if text.starts_with('&') { 0 } else { 2 });
        let words = Vec::from_iter(text.trim_start_matches('&').split(' '));
        let action = match words[0] {
            "end" => {
                history.healed_at = start;
                continue;
            }
            "incr" => Action::Increment,
            "count" => Action::ReadCounter,
            "set" => Action::Write(words[1].into()),
            "get" => Action::ReadRegister,
            "append" => Action::Append(words[1].into()),
            "push" => Action::Push(words[1].into()),
            pop => Action::Pop { blocks: pop == "blpop" },
        };
        let outcome = match words[words.len() - 1] {
            "?" => Outcome::Unknown,
            "!" => Outcome::Refused("CLUSTERDOWN".into()),
            "-" => Outcome::Null,
            word if action == Action::ReadCounter => Outcome::Text(word.into()),
            word => word.parse().map_or_else(|_| Outcome::Text(word.into()), Outcome::Number),
        };
        let time = start..start + Time::from_secs(1);
        history.operations.push(Operation {
            client: 0,
            serial: serial as u64,
            key: "k".into(),
            action,
            time,
            outcome,
        });
    }
    history
}

fn kinds(history: &History) -> Vec<Kind> {
    check(history).counts().into_keys().collect()
}

#[track_caller]
fn assert_kinds(cases: &[(&str, &str, &[Kind])]) {
    for (operations, list, expected) in cases {
        assert_eq!(kinds(&history(operations, list)), *expected, "{operations}; leaving {list:?}");
    }
}

#[test]
fn counters() {
    assert_kinds(&[
        ("count -, incr 1, incr ?, incr !, count 2, count 1, incr 2, end, count 3", "", &[]),
        ("incr 2, &incr 1", "", &[]),
        ("incr 1, incr 1", "", &[Lost]),
        ("incr ?, &incr 2, incr 1", "", &[Lost]),
        ("incr 1, incr 2, end, count 1", "", &[Lost]),
        ("incr 1, incr !, incr 3", "", &[Repeated]),
        ("incr ?, count 2, incr ?", "", &[Repeated]),
        ("incr 1, count -, end, count 1", "", &[Stale]),
        ("incr OK", "", &[Misdelivered]),
    ]);
}

#[test]
fn registers() {
    assert_kinds(&[
        ("get -, set a OK, set b ?, get b, get a, set c OK, get b", "", &[]),
        ("set a OK, &set b OK, get a", "", &[]),
        ("set a OK, set b OK, get a", "", &[Stale]),
        ("set a OK, get -", "", &[Stale]),
        ("set a OK, set b OK, end, get a", "", &[Lost]),
        ("set a !, get a", "", &[RanThoughRefused]),
        ("set a OK, get z", "", &[Misdelivered]),
        ("get a, set a OK", "", &[Misdelivered]),
        ("set a 7", "", &[Misdelivered]),
    ]);
}

#[test]
fn logs() {
    assert_kinds(&[
        ("append a 1, append b ?, append c ?, append d !, append e 2", "a e b", &[]),
        ("append a 1, append b 2", "a", &[Lost]),
        ("append a ?", "a a", &[Repeated]),
        ("append a 2, append b 1", "b a", &[Reordered]),
        ("append a 2, &append b 1", "b a", &[Reordered]),
        ("append a 2, &append b 1", "a b", &[Misdelivered]),
        ("append a 1", "a z", &[Misdelivered]),
        ("append a !", "a", &[RanThoughRefused]),
    ]);
}

#[test]
fn queues() {
    assert_kinds(&[
        ("pop -, push a 1, push b 2, push c ?, push d 3, pop a, pop ?, pop d", "c", &[]),
        ("push a 1, push b 2, pop ?", "", &[Lost]),
        ("pop ?, push a 1", "", &[Lost]),
        ("push a 1, pop !, blpop -", "", &[Lost]),
        ("push a 1, pop a, pop a", "", &[Repeated]),
        ("push a 1, pop a", "a", &[Repeated]),
        ("push a 1, push b 2, pop b, pop a", "", &[Reordered]),
        ("push a 1, pop z", "a", &[Misdelivered]),
    ]);
}

#[test]
fn transactions_and_moves() {
    let with = |other: &str, mut history: History| {
        history.lists.insert("other".into(), other.split_whitespace().map(String::from).collect());
        history
    };
    let pair = || vec![["k", "other"].map(String::from)];
    let twins = |other| History { twins: pair(), ..with(other, history("append a 1, append b ?", "a b")) };
    assert_eq!([kinds(&twins("a b")), kinds(&twins("a"))], [vec![], vec![Torn]]);
    let moved = |other| History { conveyors: pair(), ..with(other, history("push a 1, push b 2", "b")) };
    assert_eq!(["a", "a b", ""].map(|other| kinds(&moved(other))), [vec![], vec![Repeated], vec![Lost]]);
}

#[test]
fn only_an_unplanned_failover_of_its_key_at_its_time_excuses_a_stale_read() {
    let during = |operations, key: &str, from_seconds, is_planned| {
        let time = Time::from_secs(from_seconds)..Time::MAX;
        kinds(&History {
            upheavals: vec![Upheaval { key: key.into(), time, is_planned }],
            ..history(operations, "")
        })
    };
    assert_eq!(during("set a OK, get -", "k", 0, false), []);
    assert_eq!(during("set a OK, get -", "k", 0, true), [Stale]);
    assert_eq!(during("set a OK, get -", "k", 9, false), [Stale]);
    assert_eq!(during("set a OK, get -", "other", 0, false), [Stale]);
    assert_eq!(during("set a OK, end, get -", "k", 0, false), [Lost]);
}

/// Transactions on the lists `x` and `y`, separated by commas. `x+a` appends and `x=ab` reads. They overlap, except that
/// those after a `then` begin later.
fn transactions(text: &str, [x, y]: [&str; 2]) -> History {
    let (letters, mut start) = (|text: &str| Vec::from_iter(text.chars().map(String::from)), Time::ZERO);
    let transaction = |text: &str| {
        start += Time::from_secs(if text.starts_with("then") { 2 } else { 0 });
        let access = |word: &str| match word.split_once('+') {
            Some((key, token)) => Some((key.into(), Access::Append(token.into()))),
            None => word.split_once('=').map(|(key, seen)| (key.into(), Access::Read(letters(seen)))),
        };
        let outcome = match text.chars().last() {
            Some('?') => Outcome::Unknown,
            Some('!') => Outcome::Refused(String::new()),
            _ => Outcome::Null,
        };
        let accesses = text.split(' ').filter_map(access).collect();
        Transaction { accesses, time: start..start + Time::from_secs(1), outcome }
    };
    let lists = [("x".into(), letters(x)), ("y".into(), letters(y))].into();
    History { transactions: text.split(", ").map(transaction).collect(), lists, ..History::default() }
}

#[test]
fn transactions_have_one_order() {
    let cases: [(_, _, &[Kind]); 14] = [
        ("x+a y+b, x=a y=b, x= y=, x+c x=ac y+d", ["ac", "bd"], &[]),
        ("x+a y+b ?, x+c y+d !, then x= y=, then x=a", ["a", "b"], &[]),
        ("x+a y+b ?", ["", ""], &[]),
        ("x+a y+b, x+c y+d", ["ac", "db"], &[Cycle]),
        ("x+a y+b, x=a y=", ["a", "b"], &[Cycle]),
        ("x= y+a, y= x+b", ["b", "a"], &[Cycle]),
        ("x= x+a, x= x+b", ["ab", ""], &[Cycle]),
        ("x+a, then y+b, then x=", ["a", "b"], &[Cycle]),
        ("x+a y+b ?", ["a", ""], &[Torn]),
        ("x+a y+b", ["", ""], &[Lost]),
        ("x+a y+b !", ["a", "b"], &[RanThoughRefused]),
        ("x+a y+b", ["aa", "b"], &[Repeated]),
        ("x+a x=", ["a", ""], &[Stale]),
        ("x+a ?, x=a y+b", ["", "b"], &[Stale]),
    ];
    for (text, lists, expected) in cases {
        assert_eq!(kinds(&transactions(text, lists)), expected, "{text}");
    }
}
