//! Runs every family against a subject, and reports how to repeat a difference.

use std::fmt::Write;
use std::ops::RangeInclusive;
use std::path::Path;
use std::{env, fs, iter};

use slotway_harness::{Backend, Protocol, Server};
use slotway_workload::{Generator, Options, Step, families};

use crate::comparison::{Comparison, Difference, Outcome};
use crate::side::{Feed, Side};

/// Redis notices that a blocked command's time is up only on a tick.
pub const SERVER_FLAGS: [&str; 2] = ["--hz", "250"];

const DEFAULT_SEED: u64 = 1;
const DEFAULT_EPISODES: usize = 150;
const LONGEST_PIPELINE_EPISODES: usize = 20;
const SHOWN_STEPS: usize = 12;
const SHOWN_CHARACTERS: usize = 400;

/// What is compared with what.
pub struct Trial<'a> {
    /// A server, or the proxies of a cluster.
    pub subject: Vec<String>,
    pub oracles: &'a [Backend],
    pub options: Options,
    pub follows_events: bool,
}

impl Trial<'_> {
    /// Panics with the first difference of each family and protocol, if there are any.
    pub fn run(&self) {
        self.run_except(&[]);
    }

    /// [`Self::run`] without some of the families.
    pub fn run_except(&self, left_out: &[&str]) {
        self.run_only(left_out, |_| true);
    }

    /// [`Self::run_except`] with only the episodes of which every step `is_comparable`.
    pub fn run_only(&self, left_out: &[&str], is_comparable: fn(&Step) -> bool) {
        let servers: Vec<_> =
            self.oracles.iter().map(|oracle| Server::with_flags(*oracle, &SERVER_FLAGS)).collect();
        let chosen = env::var("SLOTWAY_TEST_FAMILY").ok();
        let families: Vec<&str> = chosen.as_deref().map_or_else(
            || families().filter(|family| !left_out.contains(family)).collect(),
            |list| list.split(',').collect(),
        );
        let mut failures = 0;
        for seed in seeds() {
            for (family, protocol) in
                families.iter().flat_map(|family| [(family, Protocol::Resp2), (family, Protocol::Resp3)])
            {
                let mut comparison = self.connect(&servers, protocol);
                let generator = Generator::new(seed, family, Options { protocol, ..self.options });
                if let Err(difference) = play(&mut comparison, generator, seed, is_comparable) {
                    failures += 1;
                    eprintln!("==== {protocol:?} SLOTWAY_TEST_SEED={seed} SLOTWAY_TEST_FAMILY={family}");
                    eprintln!(
                        "{}",
                        report(&difference, &comparison.history, &format!("{family}-{seed}-{protocol:?}"))
                    );
                }
                comparison.unsubscribe();
            }
        }
        assert!(failures == 0, "{failures} runs found a difference");
    }

    fn connect(&self, servers: &[Server], protocol: Protocol) -> Comparison {
        let side =
            |name: &str, addresses: &[String]| Side::connect(name, addresses, protocol, self.follows_events);
        let oracles = self
            .oracles
            .iter()
            .zip(servers)
            .map(|(oracle, server)| side(&format!("{oracle:?}"), &[server.address()]));
        let feeds = [Feed::Messages].into_iter().chain(self.follows_events.then_some(Feed::KeyspaceEvents));
        Comparison::new(
            oracles.collect(),
            side("Slotway", &self.subject),
            feeds.collect(),
            self.options.is_cluster,
        )
    }
}

pub fn seeds() -> RangeInclusive<u64> {
    let Ok(text) = env::var("SLOTWAY_TEST_SEED") else { return DEFAULT_SEED..=DEFAULT_SEED };
    let (first, last) = text.split_once('-').unwrap_or((&text, &text));
    let number = |text: &str| text.parse().expect("SLOTWAY_TEST_SEED is a number or FIRST-LAST");
    number(first)..=number(last)
}

fn play(
    comparison: &mut Comparison,
    mut generator: Generator,
    seed: u64,
    is_comparable: fn(&Step) -> bool,
) -> Outcome {
    let episodes = env::var("SLOTWAY_TEST_EPISODES").map(|text| text.parse().expect("a number of episodes"));
    let (mut left, mut rng) = (episodes.unwrap_or(DEFAULT_EPISODES), fastrand::Rng::with_seed(seed));
    comparison.run(&generator.fill(), true)?;
    let mut source =
        iter::repeat_with(|| generator.episode()).filter(|it| it.steps.iter().all(is_comparable));
    while left > 0 {
        // About half of the episodes are pipelined.
        let is_pipelined = rng.usize(..LONGEST_PIPELINE_EPISODES / 2) == 0;
        let count = if is_pipelined { rng.usize(1..=LONGEST_PIPELINE_EPISODES).min(left) } else { 1 };
        comparison.run(&Vec::from_iter(source.by_ref().take(count)), is_pipelined)?;
        left -= count;
    }
    comparison.compare_data()
}

/// The answers, the last steps that bear on them, and the name of a file with all the steps.
fn report(difference: &Difference, history: &[Step], run_name: &str) -> String {
    let keys = difference.step.as_ref().map(Step::keys).unwrap_or_default();
    let is_relevant = |&(at, step): &(usize, &Step)| {
        at + SHOWN_STEPS / 3 >= history.len()
            || keys.is_empty()
            || step.args.iter().any(|arg| keys.contains(arg))
    };
    let relevant: Vec<_> = history.iter().enumerate().filter(is_relevant).collect();
    let mut text = String::new();
    for (at, step) in &relevant[relevant.len().saturating_sub(SHOWN_STEPS)..] {
        writeln!(text, "{:>8}  {:.SHOWN_CHARACTERS$}", at + 1, step.to_string()).unwrap();
    }
    let cause = difference.step.as_ref().map_or("the messages that followed".to_owned(), Step::to_string);
    writeln!(text, " differs: {cause:.SHOWN_CHARACTERS$}").unwrap();
    let answers = difference.answers.iter().map(|(name, answer)| (name.as_str(), answer));
    for (name, answer) in answers.chain(difference.part.iter().map(|part| ("part", part))) {
        writeln!(text, "{name:>8}: {answer:.SHOWN_CHARACTERS$}").unwrap();
    }
    let test = std::thread::current().name().unwrap_or_default().replace("::", "-");
    let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{test}-{run_name}.txt"));
    fs::write(&path, history.iter().map(|step| format!("{step}\n")).collect::<String>())
        .expect("saving the history");
    text + &format!(" history: {}", path.display())
}
