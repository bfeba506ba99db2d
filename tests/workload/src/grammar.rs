//! The notation of the files in `families/`.
//!
//! An entry starts in the first column and goes on over indented lines. `--` starts a comment line.
//! `<name> = USUAL ! ODD` defines a name for all files; the odd form, which may be left out, is taken now
//! and then. Any other entry is a template, after optional marks such as `@rare` (see `catalogue.rs`).
//!
//! | Notation | Expands to |
//! |---|---|
//! | `word`, `` `any text` `` | That argument. Backquotes take `\xHH`, `\r` and `\n` |
//! | `<name>` | A definition, or a built-in name (see `expand.rs`) |
//! | `<3..9>` | An integer in that range, ends included |
//! | `(a \| b)` | One of them |
//! | `[a \| b]` | One of them, or nothing |
//! | `{a \| b}` | Some of them, in any order |
//! | `a..` | One to four times |
//! | `a^` | `<n>` times: the same number throughout a template |
//! | `a**` | About as many times as an encoding's limit, with no odd forms |
//! | `a&b` | Both as one argument |
//! | `;` | The end of a command |

use std::ops::RangeInclusive;

use slotway_protocol::inline;

#[derive(Debug)]
pub enum Node {
    Word(Vec<u8>),
    Name(&'static str),
    Range(RangeInclusive<i64>),
    Sequence(Vec<Node>),
    OneOf(Vec<Node>),
    Optional(Vec<Node>),
    SomeOf(Vec<Node>),
    Repeat(Box<Node>, Times),
    Join(Box<Node>, Box<Node>),
    EndOfCommand,
}

#[derive(Clone, Copy, Debug)]
pub enum Times {
    Few,
    Shared,
    Many,
}

/// The entries of a file, each with its continuation lines.
pub fn entries(mut text: &'static str) -> impl Iterator<Item = &'static str> {
    let next = move || {
        let is_end = |&at: &usize| !text[at + 1..].starts_with(' ');
        let end = text.match_indices('\n').map(|(at, _)| at).find(is_end)?;
        let entry = &text[..end];
        text = &text[end + 1..];
        Some(entry)
    };
    std::iter::from_fn(next).filter(|entry| !entry.is_empty() && !entry.starts_with("--"))
}

/// Parses `USUAL` or `USUAL ! ODD`. Panics on a mistake, quoting the place.
pub fn parse(text: &'static str) -> (Node, Option<Node>) {
    let mut parser = Parser { rest: text };
    let usual = Node::OneOf(parser.alternatives());
    let odd = parser.eat("!").then(|| Node::OneOf(parser.alternatives()));
    assert!(parser.rest.is_empty(), "unexpected {:?} in {text:?}", parser.rest);
    (usual, odd)
}

struct Parser {
    rest: &'static str,
}

impl Parser {
    fn eat(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn until(&mut self, closing: char) -> &'static str {
        let split = self.rest.split_once(closing);
        let (inside, rest) = split.unwrap_or_else(|| panic!("no {closing} in {:?}", self.rest));
        self.rest = rest;
        inside
    }

    fn alternatives(&mut self) -> Vec<Node> {
        let mut alternatives = Vec::new();
        while alternatives.is_empty() || self.eat("|") {
            alternatives.push(Node::Sequence(std::iter::from_fn(|| self.item()).collect()));
        }
        alternatives
    }

    fn group(&mut self, closing: &str) -> Vec<Node> {
        let alternatives = self.alternatives();
        assert!(self.eat(closing), "expected {closing} at {:?}", self.rest);
        alternatives
    }

    fn item(&mut self) -> Option<Node> {
        let atom = self.atom()?;
        if self.eat("&") {
            return Some(Node::Join(atom.into(), self.item().expect("something after &").into()));
        }
        let suffixes = [("..", Times::Few), ("^", Times::Shared), ("**", Times::Many)];
        Some(match suffixes.into_iter().find(|(suffix, _)| self.eat(suffix)) {
            Some((_, times)) => Node::Repeat(atom.into(), times),
            None => atom,
        })
    }

    fn atom(&mut self) -> Option<Node> {
        Some(if self.eat("(") {
            Node::OneOf(self.group(")"))
        } else if self.eat("[") {
            Node::Optional(self.group("]"))
        } else if self.eat("{") {
            Node::SomeOf(self.group("}"))
        } else if self.eat(";") {
            Node::EndOfCommand
        } else if self.eat("`") {
            Node::Word(unescape(self.until('`')))
        } else if self.eat("<") {
            let name = self.until('>');
            let range =
                name.split_once("..").and_then(|(low, high)| Some(low.parse().ok()?..=high.parse().ok()?));
            range.map_or(Node::Name(name), Node::Range)
        } else {
            let is_end = |letter: char| letter.is_whitespace() || "()[]{}|;&!^<`".contains(letter);
            let (word, rest) = self.rest.split_at(self.rest.find(is_end).unwrap_or(self.rest.len()));
            self.rest = rest;
            Node::Word(Some(word).filter(|word| !word.is_empty())?.into())
        })
    }
}

fn unescape(text: &str) -> Vec<u8> {
    let quoted = format!("\"{}\"", text.replace('"', "\\\""));
    inline::split(quoted.as_bytes()).expect("balanced quotes").remove(0)
}
