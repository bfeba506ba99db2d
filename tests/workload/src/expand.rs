//! Turns a template into commands.
//!
//! | Built-in name | Expands to |
//! |---|---|
//! | `<string>`, `<hash>`, … | A key of that kind, or now and then one of the wrong type |
//! | `<key>` | A key of any kind |
//! | `<same>`, `<kin>` | The template's first key again; another key of its kind |
//! | `<scratch>` | A key that the template must delete |
//! | `<prefix>` | The start of a key, the same throughout a template |
//! | `<n>` | The number of times that `^` repeats |
//! | `<tick>`, `<recent>` | A number that grows with each use; one that it had not long ago |
//! | `<filler>` | Text of a length near some encoding's limit |
//! | `<protocol>` | The protocol that the test speaks |
//! | `<last-dump>` | See [`LAST_DUMP`] |
//! | `<episode>`, `<scripted>` | Another template; another, with each command passed through a script |
//! | `<rival>`, `<subscriber>`, `<silent>`, `<pause>` | Nothing, but they set a field of the [`Step`] |

use crate::catalogue::{CATALOGUE, Mark, Template};
use crate::grammar::{Node, Times};
use crate::keys::{self, KINDS};
use crate::{Connection, Generator, LAST_DUMP, Step, mutate};

const ODD_PERCENT: u8 = 4;
const WRONG_TYPE_PERCENT: u8 = 4;
const MUTATION_PERCENT: u8 = 8;
const WRONG_ARITY_PERCENT: u8 = 2;
const MANY: [usize; 8] = [60, 101, 127, 128, 129, 129, 200, 513];
const FILLER_BYTES: [usize; 10] = [21, 23, 44, 45, 63, 64, 65, 65, 300, 8300];
const WRAPPERS: [&str; 3] = [
    "return redis.call(unpack(ARGV))",
    "return redis.pcall(unpack(ARGV))",
    "redis.setresp(3) return redis.call(unpack(ARGV))",
];

/// The steps of `template`. If there is a `pin`, all its keys start with that.
pub fn expand(generator: &mut Generator, template: &Template, pin: Option<String>) -> Vec<Step> {
    let (rng, layout) = (&mut generator.rng, generator.options.layout);
    let is_pinned = template.is(Mark::Slot) && (generator.options.needs_one_slot || rng.u8(..4) == 0);
    let pin = pin.or_else(|| layout.pin(rng).filter(|_| is_pinned));
    let mut expansion = Expansion {
        prefix: pin.clone().unwrap_or_else(|| layout.prefix(rng)),
        shared_count: rng.usize(1..=3),
        allows_odd: true,
        pin,
        generator,
        first_key: None,
        wrong_key: None,
        steps: Vec::new(),
        step: Step::default(),
    };
    expansion.node(&template.body);
    expansion.finish(template)
}

struct Expansion<'a> {
    generator: &'a mut Generator,
    pin: Option<String>,
    prefix: String,
    shared_count: usize,
    allows_odd: bool,
    first_key: Option<(&'static str, Vec<u8>)>,
    /// The kind that it stands in for, and the key.
    wrong_key: Option<(&'static str, Vec<u8>)>,
    steps: Vec<Step>,
    step: Step,
}

impl Expansion<'_> {
    fn finish(mut self, template: &Template) -> Vec<Step> {
        self.end_command();
        let is_mutable = ![Mark::Fixed, Mark::Slot, Mark::Refused].iter().any(|mark| template.is(*mark));
        if self.steps.len() == 1 && is_mutable && self.chance(MUTATION_PERCENT) {
            mutate::mutate(&mut self.generator.rng, &mut self.steps[0]);
        }
        if !template.is(Mark::Refused) && self.chance(WRONG_ARITY_PERCENT) {
            let rng = &mut self.generator.rng;
            let model = &self.steps[rng.usize(..self.steps.len())];
            self.steps.extend(mutate::wrong_arity(rng, model));
        }
        if let Some((kind, key)) = self.wrong_key {
            self.steps.insert(0, Step::new(keys::wrong_type(&mut self.generator.rng, kind, &key)));
            self.steps.extend(["TYPE", "DEL"].map(|name| Step::new(vec![name.into(), key.clone()])));
        }
        self.steps
    }

    fn node(&mut self, node: &Node) {
        let rng = &mut self.generator.rng;
        match node {
            Node::Word(word) => self.push(word.clone()),
            Node::Name(name) => self.name(name),
            Node::Range(range) => self.step.args.push(rng.i64(range.clone()).to_string().into()),
            Node::Sequence(nodes) => nodes.iter().for_each(|node| self.node(node)),
            Node::Optional(_) if rng.bool() => {}
            Node::OneOf(nodes) | Node::Optional(nodes) => {
                let chosen = &nodes[rng.usize(..nodes.len())];
                self.node(chosen);
            }
            Node::SomeOf(nodes) => {
                let mut chosen: Vec<_> = nodes.iter().filter(|_| rng.u8(..5) < 2).collect();
                rng.shuffle(&mut chosen);
                chosen.into_iter().for_each(|node| self.node(node));
            }
            Node::Repeat(node, times) => self.repeat(node, *times),
            Node::Join(left, right) => {
                let start = self.step.args.len();
                self.node(left);
                self.node(right);
                let joined = self.step.args.split_off(start).concat();
                self.push(joined);
            }
            Node::EndOfCommand => self.end_command(),
        }
    }

    fn repeat(&mut self, node: &Node, times: Times) {
        let allowed_odd = self.allows_odd;
        let count = match times {
            Times::Few => self.generator.rng.usize(1..=4),
            Times::Shared => self.shared_count,
            Times::Many => {
                self.allows_odd = false;
                self.pick(&MANY)
            }
        };
        (0..count).for_each(|_| self.node(node));
        self.allows_odd = allowed_odd;
    }

    fn name(&mut self, name: &'static str) {
        if let Some((usual, odd)) = CATALOGUE.definitions.get(name) {
            let odd = odd.as_ref().filter(|_| self.allows_odd && self.chance(ODD_PERCENT));
            return self.node(odd.unwrap_or(usual));
        }
        match name {
            "rival" => self.step.connection = Connection::Rival,
            "subscriber" => self.step.connection = Connection::Subscriber,
            "silent" => self.step.is_silent = true,
            "pause" => self.step.follows_pause = true,
            "episode" | "scripted" => self.nest(name == "scripted"),
            _ => {
                let word = self.built_in_word(name);
                self.push(word);
            }
        }
    }

    fn built_in_word(&mut self, name: &'static str) -> Vec<u8> {
        let first_key = || self.first_key.clone().expect("an earlier key in the template");
        match name {
            "same" => first_key().1,
            "kin" => self.key(first_key().0),
            "key" => {
                let kind = self.pick(&KINDS);
                self.key(kind)
            }
            "scratch" => format!("{}scratch", self.prefix).into(),
            "prefix" => self.prefix.clone().into(),
            "n" => self.shared_count.to_string().into(),
            "tick" => {
                self.generator.tick += 1;
                self.generator.tick.to_string().into()
            }
            "recent" => {
                let reach = self.pick(&[4, 16, 64, 256]);
                self.generator.tick.saturating_sub(self.generator.rng.u64(..reach)).to_string().into()
            }
            "filler" => vec![self.pick(b"xyz"); self.pick(&FILLER_BYTES)],
            "protocol" => self.generator.options.protocol.number().to_string().into(),
            "last-dump" => LAST_DUMP.to_vec(),
            kind if KINDS.contains(&kind) => self.key_or_wrong_type(kind),
            _ => panic!("<{name}> is not defined"),
        }
    }

    fn key_or_wrong_type(&mut self, kind: &'static str) -> Vec<u8> {
        if self.wrong_key.is_some() || !self.chance(WRONG_TYPE_PERCENT) {
            return self.key(kind);
        }
        let key = format!("{}wrong", self.key_prefix()).into_bytes();
        self.first_key.get_or_insert((kind, key.clone()));
        self.wrong_key = Some((kind, key.clone()));
        key
    }

    fn key(&mut self, kind: &'static str) -> Vec<u8> {
        let prefix = self.key_prefix();
        let key = self.generator.options.layout.key(&mut self.generator.rng, &prefix, kind);
        self.first_key.get_or_insert((kind, key.clone()));
        key
    }

    fn key_prefix(&mut self) -> String {
        self.pin.clone().unwrap_or_else(|| self.generator.options.layout.prefix(&mut self.generator.rng))
    }

    fn nest(&mut self, is_scripted: bool) {
        self.end_command();
        let template = self.generator.nested_template(is_scripted);
        for mut step in expand(self.generator, template, self.pin.clone()) {
            let keys = step.keys();
            if is_scripted && !keys.is_empty() {
                let call = ["EVAL", self.pick(&WRAPPERS), &keys.len().to_string()].map(Vec::from);
                step.inner_start = call.len() + keys.len();
                step.args.splice(..0, call.into_iter().chain(keys));
            }
            self.steps.push(step);
        }
    }

    fn push(&mut self, word: Vec<u8>) {
        self.step.args.push(word);
    }

    fn end_command(&mut self) {
        if !self.step.args.is_empty() {
            self.steps.push(std::mem::take(&mut self.step));
        }
    }

    fn chance(&mut self, percent: u8) -> bool {
        self.generator.rng.u8(..100) < percent
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.generator.rng.usize(..choices.len())]
    }
}
