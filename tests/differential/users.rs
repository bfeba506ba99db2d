//! Users with random rules, on a cluster and on Redis 8.8, whose ACL replies the proxy follows.

use fastrand::Rng;
use slotway_harness::{
    Backend, Client, Cluster, Protocol, Server, ToCommand, Value, on_backends, show_command,
};
use slotway_workload::{Generator, Options};

use crate::run::seeds;

const USERS_FOR_SEED: usize = 25;

const KEY_RULES: &str =
    "~* allkeys resetkeys ~a* ~b* ~?1 ~*list* ~*string* ~[a-b]2 %R~* %W~* %R~a* %W~b* %RW~c* %r~c?";
const CHANNEL_RULES: &str = "&* allchannels resetchannels &news* &n?ws &sport";
const COMMAND_RULES: &str = "+@all +@all allcommands -@all +@read +@write -@write -@dangerous +@string +@list -@list \
    +@set +@keyspace +@pubsub -@slow +@fast +@sortedset +@stream +@hash +@scripting +@transaction +get -get +SET -set \
    +mget -del +sort +object -object|encoding +object|encoding +xinfo|stream +select|0 -select +rename +sunionstore";
const OTHER_RULES: &str = "on >one >two <one clearselectors skip-sanitize-payload sanitize-payload";
const BAD_RULES: &str =
    "junk +nosuch -@nosuch %X~a (+get #abc <never +get| +client|nosuch -select|1 +object|freq|x";

/// Run as the user. Their keys lie in different groups.
const COMMANDS: &str = "GET a1; GET b1; SET a1 v; SET b1 v GET; SET c1 v; INCR c2; MGET a1 b1 c1; MSET a1 1 b1 2; \
    DEL a1 c1; EXISTS a1 b1; STRLEN b1; RENAME a1 b1; RENAME c1 a1; COPY b1 c1 REPLACE; RPUSH a2 1 2; RPUSH b2 3; \
    LMOVE a2 b2 LEFT RIGHT; BLPOP b2 a2 0.001; LRANGE b2 0 -1; SADD a3 m; SUNIONSTORE b3 a3 c3; SMOVE a3 c3 m; \
    SORT a2; SORT a2 STORE b2; SORT a2 BY nosort; SORT {a}2 BY {a}*; SORT {a}2 GET {a}*; OBJECT REFCOUNT c9; \
    PUBLISH news m; PUBLISH sport m; ACL WHOAMI; PING; SELECT 0; DBSIZE";
/// Run inside a script that declares the key `k`, which every user may use.
const SCRIPTED: &str = "GET {k}a1; SET {k}a1 v; SET {k}b1 v GET; DEL {k}a1 {k}c1; RPUSH {k}a2 1; LLEN {k}b2; \
    SORT {k}a2 GET {k}*; OBJECT REFCOUNT {k}c9; OBJECT ENCODING {k}c9; PUBLISH news m; PUBLISH sport m; SELECT 0; TYPE k";
/// Errors differ between the servers' versions, so only whether there was one is compared.
const SCRIPT: &str = "local reply = redis.pcall(unpack(ARGV)) \
    if type(reply) == 'table' and reply.err then return 'refused' end return reply";

fn pick<'a>(rng: &mut Rng, choices: &'a str, separator: char) -> &'a str {
    let choices = Vec::from_iter(choices.split(separator).map(str::trim));
    choices[rng.usize(..choices.len())]
}

fn permission(rng: &mut Rng, is_redis_6: bool) -> String {
    let rules = [KEY_RULES, KEY_RULES, CHANNEL_RULES, COMMAND_RULES, COMMAND_RULES, COMMAND_RULES];
    let choices = rules[rng.usize(..rules.len())];
    match pick(rng, choices, ' ') {
        rule if is_redis_6 && rule.starts_with('%') => permission(rng, is_redis_6),
        // So that the rule can match a script's keys too.
        rule if rule.contains('~') && !rule.contains("~*") && rng.bool() => rule.replace('~', "~{k}"),
        rule => rule.to_owned(),
    }
}

fn rules(rng: &mut Rng, is_redis_6: bool) -> String {
    let rule = |rng: &mut Rng| match rng.u8(..30) {
        0 => pick(rng, BAD_RULES, ' ').to_owned(),
        1..4 => pick(rng, OTHER_RULES, ' ').to_owned(),
        4..7 if !is_redis_6 => format!("({})", [(); 4].map(|()| permission(rng, false)).join(" ")),
        _ => permission(rng, is_redis_6),
    };
    Vec::from_iter((0..rng.usize(1..5)).map(|_| rule(rng))).join(" ")
}

/// A connection to each side.
struct Pair {
    clients: [Client; 2],
    context: String,
}

impl Pair {
    /// Sends a pipeline to both, and returns the replies, which must be the same.
    #[track_caller]
    fn compare(&mut self, commands: &[impl ToCommand]) -> Vec<Value> {
        let [ours, theirs] =
            self.clients.each_mut().map(|it| it.pipeline(commands.iter().map(ToCommand::to_command)));
        for ((command, ours), theirs) in commands.iter().zip(&ours).zip(&theirs) {
            assert_eq!(ours, theirs, "{} differs; {}", show_command(&command.to_command()), self.context);
        }
        ours
    }
}

fn random_rules_allow_the_same(backend: Backend) {
    let (cluster, oracle) = (Cluster::start(backend), Server::start(Backend::Redis8));
    let is_redis_6 = backend == Backend::Redis6;
    let (mut allowed, mut refused, mut ran_in_script, mut refused_in_script) = (0, 0, 0, 0);
    for (seed, turn) in seeds().flat_map(|seed| (0..USERS_FOR_SEED).map(move |turn| (seed, turn))) {
        let mut rng = Rng::with_seed(seed * 1000 + turn as u64);
        let protocol = if rng.bool() { Protocol::Resp3 } else { Protocol::Resp2 };
        let [mut admin, mut user] = [(); 2].map(|()| Pair {
            clients: [cluster.client(), oracle.client()].map(|client| client.speaking(protocol)),
            context: format!("seed {seed}, turn {turn}"),
        });
        admin.compare(&["ACL DELUSER u nobody", "ACL SETUSER u on >secret"]);
        for _ in 0..4 {
            admin.compare(&[format!("ACL SETUSER u {}", rules(&mut rng, is_redis_6))]);
        }
        admin.compare(&["ACL SETUSER u +multi +exec +eval", "ACL SETUSER u ~k"]);
        let described = admin.compare(&["ACL GETUSER u", "ACL GETUSER nobody", "ACL USERS", "ACL LIST"]);
        user.context = format!("{}: {:?}", user.context, described[3]);
        admin.context.clone_from(&user.context);

        let mut generator = Generator::new(rng.u64(..), "mixed", Options::default());
        let steps = (0..40).flat_map(|_| generator.episode().steps).filter(|step| !step.keys().is_empty());
        // Redis checks no key at all of a PFMERGE without sources. The proxy does.
        let steps =
            steps.filter(|step| step.args.len() > 2 || !step.args[0].eq_ignore_ascii_case(b"pfmerge"));
        let tries = steps.map(|step| ["ACL DRYRUN u".to_command(), step.args].concat());
        admin.compare(&Vec::from_iter(tries));

        user.compare(&["AUTH u wrong", "AUTH u secret"]);
        for _ in 0..12 {
            let mut commands = vec![];
            for _ in 0..3 {
                commands.push(match rng.u8(..3) {
                    0 => format!("EVAL \"{SCRIPT}\" 1 k {}", pick(&mut rng, SCRIPTED, ';')),
                    _ => pick(&mut rng, COMMANDS, ';').to_owned(),
                });
            }
            if rng.u8(..3) == 0 {
                commands = [vec!["MULTI".to_owned()], commands, vec!["EXEC".to_owned()]].concat();
            }
            for (command, reply) in commands.iter().zip(user.compare(&commands)) {
                *match (command.starts_with("EVAL"), reply.as_error()) {
                    (_, Some(_)) => &mut refused,
                    (true, None) if reply.as_str() == Some("refused") => &mut refused_in_script,
                    (true, None) => &mut ran_in_script,
                    (false, None) => &mut allowed,
                } += 1;
            }
        }
    }
    let counts = [allowed, refused, ran_in_script, refused_in_script];
    assert!(counts.iter().all(|&count| count > 20), "the rules were too one-sided: {counts:?}");
}
on_backends!(random_rules_allow_the_same: redis = Redis, redis6 = Redis6, redis8 = Redis8, node = Node);
