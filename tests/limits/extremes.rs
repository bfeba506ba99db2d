//! Every data command with numbers at the edges of their types. A debug build also checks for overflow.

use fastrand::Rng;
use slotway_harness::{Backend, Client, Cluster, Server, show_command};
use slotway_protocol::command::Flags;
use slotway_workload::{DATA_FAMILIES, Generator, Layout, Options, Step, Version};

const EPISODES: usize = 800;
/// None is an offset or a count that is allowed and takes hundreds of megabytes.
const NUMBERS: [&str; 16] = [
    "0",
    "-1",
    "-0",
    "4294967296",
    "-4294967297",
    "4611686018427387904",
    "-4611686018427387904",
    "9223372036854775806",
    "9223372036854775807",
    "-9223372036854775807",
    "-9223372036854775808",
    "18446744073709551615",
    "18446744073709551615-18446744073709551615",
    "1.7976931348623157e308",
    "4.9e-324",
    "-inf",
];

fn is_numeric(argument: &[u8]) -> bool {
    !argument.is_empty() && argument.iter().all(|byte| byte.is_ascii_digit() || b"-.".contains(byte))
}

fn every_command_is_answered(client: &mut Client, options: Options) {
    let seed = std::env::var("SLOTWAY_TEST_SEED").map_or(1, |seed| seed.parse().expect("one seed"));
    let mut rng = Rng::with_seed(seed);
    for family in DATA_FAMILIES.into_iter().chain(["scan"]) {
        let mut generator = Generator::new(seed, family, Options { version: Version::Redis72, ..options });
        generator.play(client, 0);
        let may_wait = |step: &Step| step.command().is_some_and(|it| it.flags.contains(Flags::BLOCKING));
        for mut step in (0..EPISODES).flat_map(|_| generator.episode().steps).filter(|step| !may_wait(step)) {
            for argument in step.args.iter_mut().filter(|argument| is_numeric(argument)) {
                if rng.u8(..3) == 0 {
                    *argument = rng.choice(NUMBERS).unwrap().into();
                }
            }
            let reply = client.try_call(&step.args).map(|reply| format!("{reply:?}"));
            let is_answered = reply.as_ref().is_ok_and(|reply| !reply.contains("CLUSTERDOWN"));
            assert!(is_answered, "{} gave {reply:?}", show_command(&step.args));
        }
    }
}

#[test]
fn a_node_survives_them_and_can_load_what_they_left() {
    let node = Server::with_flags(Backend::Node, &["--appendonly", "yes"]);
    let mut client = node.client();
    every_command_is_answered(&mut client, Options::default());
    client.ok("SET last v");
    client.ok("SAVE");
    for flags in [&["--appendonly", "yes"][..], &[]] {
        node.restart_with(flags);
        node.client().expect("GET last", "v");
    }
}

#[test]
fn a_proxy_survives_them_on_spread_keys() {
    let cluster = Cluster::start(Backend::Node);
    let options = Options { layout: Layout::Spread, is_cluster: true, ..Options::default() };
    every_command_is_answered(&mut cluster.client(), options);
}
